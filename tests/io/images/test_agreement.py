"""Files that do not belong together, by their headers."""

import dicoms
import nibabel
import numpy as np
import pytest

import fem_sibia
from fem_sibia import InputError, PlanSettings
from fem_sibia.cli import main
from fem_sibia.imaging.image import Image
from fem_sibia.io.images import agreement
from fem_sibia.io.images.dicom.series import Series
from fem_sibia.io.images.volumes import write_image
from fem_sibia.io.runs.folder import RunFolder

SCAN = Image(np.ones((6, 6, 6)), np.eye(4))
GTV = {"GTV": dicoms.ball(np.full(3, 2.5), 2, 1)}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dicoms.write_series(tmp_path / "t1", SCAN)
    dicoms.write_rtstruct(tmp_path / "rs", GTV)
    return tmp_path


@pytest.mark.parametrize(("flag", "modality"), [("ct", "CT"), ("pet", "PT"), ("barrier", "MR")])
def test_another_patients_series_is_refused_unless_the_flag_is_given(
    folder, capsys, flag, modality
):
    dicoms.write_series(folder / "other", SCAN, Modality=modality, PatientID="Y-0815")
    words = ["plan", "t1", "--seg", "rs", f"--{flag}", "other", "-o", "out"]
    assert main(words) == 1
    said = capsys.readouterr().err
    assert "different patient IDs" in said and "--same-patient" in said and "0815" not in said
    inputs = {"scan": "t1", flag: "other"}
    settings = PlanSettings(same_patient=True)
    with RunFolder("out", command="plan", settings=settings, inputs=inputs) as run:
        assert run.record(metrics={})["settings"]["same_patient"]


@pytest.mark.parametrize("command", ["plan t1 --seg t1/rs", "mesh t1 --seg t1/rs"])
def test_another_patients_structures_are_refused_even_in_the_scans_folder(folder, capsys, command):
    dicoms.write_rtstruct(folder / "t1/rs", GTV, PatientID="Y-0815")
    assert main([*command.split(), "-o", "out"]) == 1
    assert "different patient IDs" in capsys.readouterr().err


def test_an_empty_id_fits_any_and_a_key_names_one_of_a_folders_patients(folder):
    dicoms.write_series(folder / "blank", SCAN, PatientID="", PatientName="Anonymous")
    agreement.require_one_patient([folder / "t1", folder / "blank", folder / "rs"])
    other = dicoms.write_series(folder / "other", SCAN, PatientID="Y-0815")
    keyed = folder.with_name(f"{folder.name}@{Series.at(other).volumes[0].key}")
    with pytest.raises(InputError, match="different patient IDs"):
        agreement.require_one_patient([keyed, folder / "rs"])


def test_an_image_without_an_orientation_goes_only_with_its_like(folder):
    write_image("stated.nii", SCAN)
    nibabel.Nifti1Image(SCAN.data, None).to_filename("bare.nii")
    nibabel.AnalyzeImage(SCAN.data, None).to_filename("bare.hdr")
    agreement.require_one_convention([folder / "bare.nii", folder / "bare.hdr"])
    with pytest.raises(InputError, match="bare.nii does not state .* mirrored against .*stated"):
        fem_sibia.plan("stated.nii", "out", seg="bare.nii")
    with pytest.raises(InputError, match="bare.hdr does not state .* mirrored against stated"):
        fem_sibia.register("bare.hdr", "stated.nii", "out")
    with pytest.raises(InputError, match="left cannot be told from right"):
        fem_sibia.plan("bare.hdr", "out", seg="bare.nii")

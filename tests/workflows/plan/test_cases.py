import json

import dicoms
import numpy as np
import pytest

from fem_sibia.errors import InputError
from fem_sibia.imaging.image import Image
from fem_sibia.io.images.dicom.series import Series
from fem_sibia.io.images.labels import read_lesion
from fem_sibia.io.images.volumes import write_image
from fem_sibia.io.runs.hashes import hashes_of
from fem_sibia.workflows.plan.cases import find_cases

SCAN = Image(np.ones((4, 4, 5)), np.eye(4))
GTV = {"GTV": dicoms.ball(np.ones(3), 2, 1)[:1]}


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / f"{name}.nii.gz").touch()


def cases(folder, roi=()):
    return find_cases(folder, folder / "out", roi)


def download(folder, descriptions, drawn_on, **values):
    """As from an archive: each series and each structure set in a folder."""
    for n, words in enumerate(descriptions):
        own = {"SeriesInstanceUID": f"1.{n}", "Modality": "CT" if words == "ct" else "MR"}
        dicoms.write_series(folder / f"{n}-scan", SCAN, description=words, **own, **values)
    for n in drawn_on:
        dicoms.write_rtstruct(folder / f"{n}-rtstruct/1-1.dcm", GTV, series=f"1.{n}", **values)


@pytest.mark.parametrize(
    ("descriptions", "drawn_on", "scan", "seg"),
    [
        (["t1", "t2"], [0, 1], 0, 0),
        (["t2_flair_mpr", "3D sag"], [1], 1, 1),
        (["t1 pre", "t1 post"], [1], 1, 1),
        (["t1", "ax flair"], [1], 1, 1),
        (["ct", "flair mpr", "mprage"], [0], 2, 0),
    ],
)
def test_the_series_that_the_structures_refer_to_wins(tmp_path, descriptions, drawn_on, scan, seg):
    download(tmp_path / "patient/study", descriptions, drawn_on)
    (case,) = cases(tmp_path)
    assert (Series.at(case.scan).uid, case.seg.parent.name) == (f"1.{scan}", f"{seg}-rtstruct")


def test_what_is_left_in_doubt_is_listed_and_roi_decides(tmp_path):
    download(tmp_path / "a", ["t1 pre", "t1 post"], [0, 1])
    download(tmp_path / "b", ["t1"], [0])
    dicoms.write_rtstruct(tmp_path / "b/organs", {"Lens": GTV["GTV"]}, series="1.0")
    dicoms.write_rtstruct(tmp_path / "b/earlier plan", GTV, series="1.0", Manufacturer="fem-sibia")
    download(tmp_path / "c", ["ct"], [0])
    a, b, c = cases(tmp_path)
    assert "'t1 pre'" in a.failure and "2 structure sets" in b.failure and "only CT" in c.failure
    assert cases(tmp_path, ("GTV",))[1].seg.name == "1-1.dcm"


def test_a_series_in_two_folders_is_passed_on_whole(tmp_path):
    for z in range(5):
        dicoms.write(tmp_path / f"patient/{z // 3}/deep/{z}", dicoms.image_file(SCAN, z))
    dicoms.write_rtstruct(tmp_path / "patient/rs", GTV)
    assert Series.at(cases(tmp_path)[0].scan).grid.matches(SCAN.grid)


def test_patients_and_visits_in_groups(tmp_path):
    for name in ("x", "y"):
        download(tmp_path / f"manifest/VS/{name}/study", ["t1"], [0], PatientID=name)
    for n in (1, 2):
        download(tmp_path / f"z/visit{n}", ["t1"], [0], StudyInstanceUID=f"2.{n}")
    touch(
        tmp_path, *(f"brats/{x}_{kind}" for x in ("HGG/a/a", "LGG/b/b") for kind in ("t1", "seg"))
    )
    touch(tmp_path, "bids/sub-1/anat/sub-1_T1w", "bids/sub-1/anat/sub-1_label-L_mask")
    (tmp_path / "manifest/up").symlink_to("..")
    found = cases(tmp_path)
    assert [x.failure for x in found] == [None] * 7
    names = "bids_sub-1 brats_HGG_a brats_LGG_b manifest_VS_x manifest_VS_y z_visit1 z_visit2"
    assert [x.name for x in found] == names.split()


def test_patients_with_one_id_are_told_apart_but_not_a_patients_contrasts(tmp_path):
    for name in ("group/a", "group/b", "one/t1", "one/t2"):
        folder, words = tmp_path / name, "t2" if name.endswith("t2") else "t1"
        uid = Series.at(dicoms.write_series(folder, SCAN, description=words)).uid
        dicoms.write_rtstruct(folder / "rs", GTV, series=uid)
    found = [(x.name, x.seg.parent.name) for x in cases(tmp_path)]
    assert found == [("group_a", "a"), ("group_b", "b"), ("one", "t1")]


def session(root, scans, masks):
    touch(root, *(f"sub-1/anat/sub-1_{x}" for x in scans.split()))
    touch(root, *(f"derivatives/tumors/sub-1/anat/sub-1_{x}" for x in masks.split()))
    return root / "derivatives/tumors/sub-1/anat"


@pytest.mark.parametrize(
    ("scans", "masks"),
    [
        ("run-2_T1w run-1_T1w", "run-02_label-lesion_mask"),
        ("run-2_FLAIR run-1_FLAIR run-1_T1w", "run-2_label-lesion_mask"),
        ("ce-gad_T1w T1w", "ce-gad_desc-tumor_mask"),
        ("T1w ce-gad_T1w part-phase_T1w FLAIR", "label-tumor_mask label-WM_mask label-edema_mask"),
        ("T1w", "space-orig_label-lesion_roi space-MNI152NLin2009cAsym_label-lesion_roi"),
        ("FLAIR T1w", "space-FLAIR_desc-lesion_mask"),
        ("T1w", "desc-manual_mask desc-brain_mask desc-aseg_dseg"),
        ("T1w", "desc-nnunet_dseg desc-aparcaseg_dseg"),
    ],
)
def test_bids_entities_choose_the_first_of_each(tmp_path, scans, masks):
    session(tmp_path, scans, masks)
    (case,) = cases(tmp_path)
    assert [x.name for x in (case.scan, case.seg)] == [
        f"sub-1_{x.split()[0]}.nii.gz" for x in (scans, masks)
    ]


@pytest.mark.parametrize(
    ("scans", "masks", "cause"),
    [
        ("T1w", "label-WM_mask", "label-WM_mask.nii.gz: not of a tumor"),
        ("T1w", "desc-hippocampus_mask", "not of a tumor"),
        ("run-1_T1w run-2_T1w", "label-lesion_mask", "run-1_T1w.nii.gz or sub-1_run-2_T1w"),
        ("run-1_T1w FLAIR", "run-2_label-lesion_mask", "no scan of the run"),
        ("T1w", "space-MNI_label-lesion_mask", "and the space"),
        ("T1w", "desc-rater1_label-tumor_mask desc-rater2_label-tumor_mask", "rater1.* and .*r2"),
    ],
)
def test_bids_entities_that_do_not_fit(tmp_path, scans, masks, cause):
    session(tmp_path, scans, masks)
    with pytest.raises(InputError, match=cause):
        raise InputError(cases(tmp_path)[0].failure)


def test_a_mask_goes_with_the_source_in_its_sidecar_or_the_scan_of_its_space(tmp_path):
    own = session(tmp_path / "a", "run-1_T1w run-2_T1w", "label-lesion_mask")
    sources = {"Sources": ["bids:raw:sub-1/anat/sub-1_run-2_T1w.nii.gz"]}
    (own / "sub-1_label-lesion_mask.json").write_text(json.dumps(sources))
    session(tmp_path / "b", "T1w", "space-MNI_label-lesion_mask space-MNI_desc-preproc_T1w")
    found = [x.scan.name.split("_")[1] for x in cases(tmp_path)]
    assert found == ["run-2", "space-MNI"]


def test_a_mask_that_names_no_run_goes_with_the_scan_on_its_grid(tmp_path):
    for name, size in {"run-1_T1w": 1, "run-2_T1w": 2, "space-SRI24_label-tumor_mask": 2}.items():
        image = Image(SCAN.data, np.diag([size, 1, 1, 1.0]))
        write_image(tmp_path / f"sub-1/anat/sub-1_{name}.nii", image)
    assert cases(tmp_path)[0].scan.name == "sub-1_run-2_T1w.nii"


@pytest.mark.parametrize("place", ["sub-1/anat/sub-1_dseg.tsv", "dseg.tsv"])
def test_the_table_of_a_dseg_names_its_labels(tmp_path, place):
    labels = np.arange(80).reshape(4, 4, 5) // 16
    path = session(tmp_path, "T1w", "") / "sub-1_dseg.nii.gz"
    write_image(path, Image(labels, np.eye(4)), labels=True)
    table = tmp_path / "derivatives/tumors" / place

    def write(*names):
        table.write_text("index\tname\n" + "".join(f"{n}\t{x}\n" for n, x in enumerate(names, 1)))

    write("Peritumoral edema", "White matter", "Resection cavity", "GD-enhancing tumor")
    lesion, before = read_lesion(cases(tmp_path)[0].seg), hashes_of([path])
    assert np.array_equal(lesion.tumor.data, np.isin(labels, (1, 4)))
    assert np.array_equal(lesion.core.data + 2 * lesion.cavity.data, (labels > 2) * (5 - labels))
    write("GM", "WM", "CSF", "Bone")
    assert "not of a tumor" in cases(tmp_path)[0].failure and hashes_of([path]) != before
    with pytest.raises(InputError, match="names no tumor"):
        read_lesion(path)


@pytest.mark.parametrize(
    ("files", "scan", "later"),
    [
        ("tumor_seg gm_pbmap wm_pbmap t1c_bet_mask t1c_warped recurrence_preop", "", [5]),
        ("segm t1_gm t1_wm t1_csf FET segm_rec", "", [5]),
        ("a_seg a_t1 a_recurrence_seg a_recurrence_t1 rec_brain_mask gm wm", "a_t1", [2]),
        ("seg_preop t1 seg_recurrence follow_up_seg", "t1", [3, 2]),
        ("tumor flair recurrence_t1 recurrence_seg", "flair", [3]),
        ("rec_01_seg rec_01_t1", "rec_01_t1", []),
    ],
)
def test_recurrences_and_tissue_maps_are_found(tmp_path, files, scan, later):
    folder, files = tmp_path / "collection/patient", files.split()
    touch(folder, *files)
    (case,) = cases(tmp_path)
    paths = [folder / f"{name}.nii.gz" for name in files]
    assert case.scan == (folder / f"{scan}.nii.gz" if scan else folder)
    assert (case.seg, case.recurrences) == (paths[0], [paths[n] for n in later])


def test_recurrences_in_bids_in_a_structure_set_and_as_predict_gbm_leaves_them(tmp_path):
    masks = "rec-a_label-tumor_mask desc-recurrence_label-tumor_mask space-MNI_desc-relapse_mask"
    session(tmp_path / "a", "T1w", masks)
    dicoms.write_series(tmp_path / "b/t1", SCAN)
    names = "GTV", "GTV recurrence", "PTV recurrence", "Rectum"
    dicoms.write_rtstruct(tmp_path / "b/rs", dict.fromkeys(names, GTV["GTV"]))
    touch(
        tmp_path / "c/d/ses-preop", "tumor_segmentation/tumor_seg", "tissue_segmentation/gm_pbmap"
    )
    touch(tmp_path / "c/d/ses-followup", "tumor_segmentation/tumor_seg")
    touch(tmp_path / "c/d/ses-followup", "longitudinal/recurrence_preop")
    a, b, c = cases(tmp_path, ("GTV",))
    assert [x.name[6:-7] for x in (a.seg, *a.recurrences)] == masks.split()[:2]
    assert (b.recurrences, b.recurrence_roi) == ([b.seg], ("GTV recurrence",))
    assert not cases(tmp_path, ("gtv recurrence",))[1].recurrences
    assert (c.name, c.scan.name, len(c.recurrences)) == ("c_d", "tissue_segmentation", 1)

import shutil

import nibabel
import numpy as np
import pytest
from nibabel import orientations

from fem_sibia.errors import InputError
from fem_sibia.io.images import subjects

AFFINE = np.array([[8.0, 0, 0, -90], [0, 8, 0, -100], [0, 0, 8, -70], [0, 0, 0, 1]])
NAMES = ("gm", "wm", "csf", "tumor")


def save(path, data, affine=AFFINE, axes="RAS"):
    path.parent.mkdir(exist_ok=True)
    change = orientations.ornt_transform(*map(orientations.axcodes2ornt, ("RAS", axes)))
    nibabel.save(nibabel.Nifti1Image(np.float32(data), affine).as_reoriented(change), path)


@pytest.fixture
def maps():
    """Nested shells of 1.4 litres, with a tumor off centre."""
    index = np.moveaxis(np.indices((22, 24, 21)), 0, -1)
    radius = np.linalg.norm(index - (10, 12, 10), axis=-1)
    wm, tissue, brain = (np.clip(r - radius, 0, 1) for r in (6.7, 8.6, 9.2))
    tumor = np.clip(2.5 - np.linalg.norm(index - (13, 13, 9), axis=-1), 0, 1)
    healthy = (x * (1 - tumor) for x in (tissue - wm, wm, brain - tissue))
    return dict(zip(NAMES, (*healthy, tumor), strict=True))


@pytest.fixture
def case(tmp_path, maps):
    for name, values in maps.items():
        save(tmp_path / "José 1" / f"{name}.nii.gz", values)
    return tmp_path / "José 1"


def assert_reads_as(path, maps):
    anatomy = subjects.read_patient(path).anatomy
    assert anatomy.tissues.data.dtype == anatomy.tumor.data.dtype == np.float32
    found = np.concatenate([anatomy.tissues.data, anatomy.tumor.data[..., None]], axis=-1)
    assert np.allclose(found, np.stack([maps[name] for name in NAMES], axis=-1), atol=2e-4)
    assert np.allclose(anatomy.tissues.affine, AFFINE)


def test_a_clean_folder(case, maps, caplog):
    assert_reads_as(case, maps)
    assert not caplog.records
    listing = subjects.list_patient(case)
    assert listing.files == [case / f"{name}.nii.gz" for name in NAMES]
    assert listing.grid.shape == maps["gm"].shape


@pytest.mark.parametrize("scales", [(100,) * 4, (255,) * 4, (255, 100, 1, 1), (1.06,) * 3 + (1,)])
def test_other_scales_are_undone_and_named(case, maps, scales, caplog):
    whole = sum(maps.values()) > 0.999
    maps = {name: values * whole for name, values in maps.items()}
    for name, scale in zip(NAMES, scales, strict=True):
        save(case / f"{name}.nii.gz", maps[name] * scale)
    assert_reads_as(case, maps)
    assert ("divided by" if scales[0] > 2 else "sum to more than 1") in caplog.text


def test_maps_in_different_orientations(case, maps):
    for name, axes in (("wm", "LPS"), ("csf", "LIA"), ("tumor", "SRP")):
        save(case / f"{name}.nii.gz", maps[name], axes=axes)
    assert_reads_as(case, maps)


def test_nan_and_negative_backgrounds(case, maps):
    save(case / "gm.nii.gz", np.where(maps["gm"] > 0, maps["gm"], np.nan))
    save(case / "wm.nii.gz", np.where(maps["wm"] > 0, maps["wm"], -1))
    assert_reads_as(case, maps)


def test_tissue_under_the_tumor_is_thinned(case, maps):
    room = 1 - maps["tumor"]
    for name in NAMES[:3]:
        whole = np.divide(maps[name], room, out=np.full_like(room, 1 / 3), where=room > 0)
        save(case / f"{name}.nii.gz", whole)
    assert_reads_as(case, maps)


def test_one_label_image(tmp_path, maps):
    winner = np.argmax([1 - sum(maps.values()), *maps.values()], axis=0)
    save(tmp_path / "glia.nii", np.array([0, 5, 6, 8, 4])[winner])
    assert_reads_as(tmp_path / "glia.nii", {n: winner == k for k, n in enumerate(NAMES, 1)})
    with pytest.raises(InputError, match="healthy"):
        subjects.read_atlas(tmp_path / "glia.nii")
    save(tmp_path / "fast.nii", np.array([0, 2, 3, 1, 3])[winner])
    with pytest.raises(InputError, match="tumor is empty"):
        subjects.read_patient(tmp_path / "fast.nii")


@pytest.mark.parametrize(
    ("name", "source", "factor", "shift", "message"),
    [
        ("tumor", "tumor", 0, 0, "tumor.nii.gz: the tumor is empty"),
        ("tumor", "tumor", 1, 400, "tumor.nii.gz: by its header, 100% of it lies outside"),
        ("wm", "wm", 0, 0, "wm.nii.gz: the map is empty"),
        ("wm", "wm", 900, 0, "wm.nii.gz: values up to 900"),
        ("csf", "gm", 1, 0, "three different tissues"),
    ],
)
def test_bad_maps_are_refused(case, maps, name, source, factor, shift, message):
    affine = AFFINE.copy()
    affine[0, 3] += shift
    save(case / f"{name}.nii.gz", factor * maps[source], affine)
    with pytest.raises(InputError, match=message):
        subjects.read_patient(case)


def test_implausible_volumes(case, maps, caplog):
    save(case / "gm.nii.gz", 0.2 * maps["gm"])
    save(case / "wm.nii.gz", maps["wm"] + 0.8 * maps["gm"])
    subjects.read_patient(case)
    assert "wm measures" in caplog.text
    for name in NAMES:
        save(case / f"{name}.nii.gz", maps[name], np.diag([10.5, 10.5, 10.5, 1]))
    with pytest.raises(InputError, match=r"3\.\d litres"):
        subjects.read_patient(case)


def test_missing_files_are_named(case):
    for name in ("tumor", "wm"):
        (case / f"{name}.nii.gz").unlink()
        with pytest.raises(InputError, match=f"no image called {name}"):
            subjects.list_patient(case)
    with pytest.raises(InputError, match="no such file"):
        subjects.read_atlas(case / "absent")


@pytest.mark.parametrize(
    ("prefix", "t1", "others"),
    [
        ("Brats18_2013_2_1_", "t1", ["t1ce", "t2", "flair"]),
        ("BraTS2021_00000_", "t1", ["t1ce", "t2", "flair"]),
        ("BraTS-GLI-00005-100-", "t1n", ["t1c", "t2w", "t2f"]),
        ("", "T1", []),
    ],
)
def test_case_folders(tmp_path, case, maps, prefix, t1, others):
    folder = tmp_path / "case"
    for kind in (t1, *others):
        save(folder / f"{prefix}{kind}.nii.gz", 500 * sum(maps.values()))
    save(folder / f"{prefix}seg.nii.gz", 2 * (maps["tumor"] > 0.5), axes="LPS")
    (folder / f"._{prefix}seg.nii.gz").write_bytes(b"what macOS leaves in archives")
    scans = subjects.find_scans(folder)
    assert [file.name for file in scans] == [f"{prefix}{t1}.nii.gz", f"{prefix}seg.nii.gz"]
    assert subjects.list_patient(folder).files == list(scans)
    assert np.array_equal(subjects.read_scans(*scans)[1].tumor.data, maps["tumor"] > 0.5)

    for name in NAMES[:3]:
        shutil.copy(case / f"{name}.nii.gz", folder)
    assert subjects.find_scans(folder) is None
    assert subjects.read_patient(folder).files[3] == scans[1]


def test_two_cases_in_a_folder_or_a_tumor_beside_the_brain(tmp_path, maps):
    beside = np.zeros_like(maps["gm"])
    beside[:2, :2, :2] = 1
    save(tmp_path / "a_t1.nii", sum(maps.values()))
    save(tmp_path / "a_seg.nii", beside)
    with pytest.raises(InputError, match="outside the brain"):
        subjects.read_scans(*subjects.find_scans(tmp_path))
    save(tmp_path / "b_t1.nii", sum(maps.values()))
    with pytest.raises(InputError, match=r"both a_t1\.nii and b_t1\.nii"):
        subjects.find_scans(tmp_path)


def test_the_default_atlas_has_its_tissues_at_their_mni_coordinates(caplog):
    anatomy = subjects.read_atlas(None).anatomy
    caudate, centrum_semiovale, ventricle = (13, 12, 10), (27, -10, 35), (-6, 4, 18)
    found = anatomy.tissues.sample(np.float32([caudate, centrum_semiovale, ventricle]))
    assert np.all(np.diag(found) > 0.85)
    assert anatomy.brain().data.max() < 1 + 1e-6
    assert subjects.list_atlas(None).grid.matches(anatomy.tissues.grid)
    assert not caplog.records


def test_the_two_forms_of_sri24_agree(data, caplog):
    maps = subjects.read_atlas(data / "sri24").anatomy.tissues.cropped()
    labels = subjects.read_atlas(data / "sri24" / "tissues.nii.gz").anatomy.tissues
    sure = maps.data > 0.9
    assert labels.resampled(maps.grid).data[sure].mean() > 0.9
    assert not caplog.records


def test_labels_choose_from_the_segmentation_and_not_from_the_mask(case, maps):
    whole, core = maps["tumor"] > 0, maps["tumor"] == 1
    save(case / "tumor.nii.gz", whole)
    save(case / "seg.nii.gz", 2 * whole - core)
    assert np.array_equal(subjects.read_patient(case).anatomy.tumor.data, whole)
    found = subjects.read_patient(case, labels="tumor=1")
    assert np.array_equal(found.anatomy.tumor.data, core)
    assert found.files == subjects.list_patient(case, labelled=True).files


def test_a_tumor_partly_outside_the_brain_is_warned_of(case, maps, caplog):
    brain, shifted = sum(maps.values()), np.roll(maps["tumor"] > 0.5, 5, axis=0)
    save(case / "t1.nii.gz", 500 * brain)
    save(case / "tumor.nii.gz", shifted)
    subjects.read_scans(case / "t1.nii.gz", case / "tumor.nii.gz")
    subjects.read_patient(case)
    first, second = caplog.messages
    assert f"{np.mean(brain[shifted] == 0):.0%} of the tumor lies outside the brain" in first
    assert "% of the tumor lies outside the brain" in second


def test_a_tumor_that_forms_the_brains_surface_is_not_warned_of(case, maps, caplog):
    brain = sum(maps.values())
    tumor = np.roll(maps["tumor"] > 0, 4, axis=0) & (brain > 0)
    for name in NAMES[:3]:
        save(case / f"{name}.nii.gz", (maps[name] + (name == "wm") * maps["tumor"]) * ~tumor)
    save(case / "tumor.nii.gz", tumor)
    subjects.read_patient(case)
    assert not caplog.records


def test_a_tumor_cut_off_by_the_field_of_view_is_refused(tmp_path, maps):
    tumor = maps["tumor"] > 0
    save(tmp_path / "t1.nii", 500 * sum(maps.values())[:15])
    save(tmp_path / "seg.nii", tumor)
    with pytest.raises(
        InputError, match=f"{tumor[15:].sum() / tumor.sum():.0%} of it lies outside"
    ):
        subjects.read_scans(tmp_path / "t1.nii", tmp_path / "seg.nii")


def test_a_tumor_from_another_grid_has_to_lie_in_the_brain(tmp_path, maps):
    save(tmp_path / "t1.nii", 500 * sum(maps.values()))
    save(tmp_path / "seg.nii", maps["tumor"] > 0.5, AFFINE + np.outer([39, 0, 0, 0], [0, 0, 0, 1]))
    with pytest.raises(InputError, match="% of the tumor lies outside the brain"):
        subjects.read_scans(tmp_path / "t1.nii", tmp_path / "seg.nii")


@pytest.mark.parametrize("name", ["glioma_msd001", "glioma_du7294", "glioma_thick_slices"])
def test_real_tumors_lie_inside_their_brains(data, name, caplog):
    subjects.read_scans(data / name / "t1.nii.gz", data / name / "seg.nii.gz")
    if not subjects.find_scans(data / name):
        subjects.read_patient(data / name)
        subjects.read_patient(data / name, labels="tumor=2")
    assert "outside" not in caplog.text


def test_the_default_atlas_has_a_name_and_no_atlas_has_an_empty_one(case, monkeypatch):
    assert subjects.list_atlas("template:mni152").files == subjects.list_atlas(None).files
    monkeypatch.chdir(case)
    for name, cause in (("", "is empty"), ("template:mni", "no atlas is called")):
        with pytest.raises(InputError, match=cause):
            subjects.read_atlas(name)

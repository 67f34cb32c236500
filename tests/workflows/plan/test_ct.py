import shutil
import subprocess

import dicoms
import numpy as np
import pydicom
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

import fem_sibia
from fem_sibia import InputError, PlanSettings, SolverError
from fem_sibia.imaging import pyramid
from fem_sibia.imaging.anatomy import T1_CONTRAST
from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.io.images.dicom.ct import open_ct, read_ct
from fem_sibia.io.images.scans import read_scan
from fem_sibia.io.images.subjects import read_atlas
from fem_sibia.io.images.volumes import read_image, write_image
from fem_sibia.io.runs.folder import open_run
from fem_sibia.registration import cranium
from fem_sibia.workflows.plan import scan as first
from fem_sibia.workflows.plan.ct import MATRIX, PlanningCT
from fem_sibia.workflows.plan.steps import Extras

CENTRE = np.array([30.0, 10, 30])
MOTION = np.eye(4)
MOTION[:3, :3] = Rotation.from_rotvec([12, -5, 7.5], degrees=True).as_matrix()
MOTION[:3, 3] = 12, -16, -400
SLICES = [*range(0, 30, 2), *range(30, 66), *range(66, 80, 2)]


@pytest.fixture(scope="module")
def head():
    """The default atlas, twisted as a brain is: a stripped T1, Hounsfield units, and tissues."""
    tissues = pyramid.binned(read_atlas(None).anatomy.tissues.cropped(), 2.0)
    tissues = pyramid.padded(tissues, 14.0)
    points = tissues.grid.points()
    points[..., 0] += 4 * np.sin(points[..., 1] / 20)
    tissues = tissues.with_data(tissues.sample(points))
    inside = tissues.data.sum(axis=3) > 0.5
    away = ndimage.distance_transform_edt(~inside, 2)
    units = np.select([inside, away < 7, away < 12], [tissues.data @ [40, 30, 5], 1000, 40], -1000)
    t1 = 100 * inside * (tissues.data @ T1_CONTRAST)
    return tissues.with_data(t1), tissues.with_data(units), tissues


@pytest.fixture(scope="module")
def folder(head, tmp_path_factory):
    """With a CT whose gantry is tilted, and whose slices are 2.5 or 5 mm apart."""
    folder, affine = tmp_path_factory.mktemp("ct"), np.diag([-2.0, -2, 2.5, 1])
    affine[:3, :2] = Rotation.from_euler("x", 8, degrees=True).apply(affine[:3, :2].T).T
    affine[:3, 3] = transform(MOTION, [0, -18, 8]) - affine[:3, :3] @ [50, 60, 40]
    ct = Image(head[1].data + 1000, MOTION @ head[1].affine).resampled(Grid((100, 120, 80), affine))
    ct = ct.with_data(ct.data + np.random.default_rng(0).uniform(0, 9, ct.grid.shape))
    values = {"Modality": "CT", "SOPClassUID": pydicom.uid.CTImageStorage}
    values |= {
        "RescaleIntercept": -1014,
        "FrameOfReferenceUID": "1.9.1",
        "SeriesInstanceUID": "1.9.2",
    }
    for z in SLICES:
        dicoms.write(folder / f"ct/{z}", dicoms.image_file(ct, z, **values))
    write_image(folder / "t1.nii", head[0])
    ball = dicoms.ball(transform(MOTION, CENTRE), 12, 2)
    dicoms.write_rtstruct(
        folder / "rs", {"GTV": ball}, "1.9.1", "1.9.2", FrameOfReferenceUID="1.9.1"
    )
    return folder


@pytest.fixture(scope="module")
def planned(folder, head):
    """From tissue maps as PredictGBM names them."""
    for c, name in enumerate(("gm", "wm", "csf")):
        write_image(folder / f"maps/{name}_pbmap.nii", head[2].with_data(head[2].data[..., c]))
    ball = np.linalg.norm(head[0].grid.points() - CENTRE, axis=3) < 14
    write_image(seg := folder / "maps/tumor_seg.nii", head[0].with_data(ball), labels=True)
    given = {
        "seg": seg,
        "ct": folder / "ct",
        "settings": PlanSettings(resolution=8, estimate=False),
    }
    fem_sibia.plan(folder / "maps", folder / "out", **given)
    # A recurrence that turns up later does not outdate the plan.
    shutil.copy(seg, folder / "maps/recurrence_preop.nii")
    return fem_sibia.plan(folder / "maps", folder / "out", resume=True, **given)


def test_the_motion_is_found_and_the_report_shows_no_more_than_the_skull(planned, head):
    brain = transform(head[0].affine, np.argwhere(head[0].data))
    matrix = open_run(planned.folder / "scan").record[MATRIX]
    assert np.linalg.norm(transform(matrix - MOTION, brain), axis=1).max() < 1
    assert planned.metrics["ct_turn_deg"] == pytest.approx(15, abs=0.5)
    assert planned.metrics["ct_confirmed"] > 0.8
    assert not any("CT" in x or "slices" in x for x in planned.warnings)
    page = (planned.folder / "report.html").read_text()
    assert "are on the planning CT" in page and 'alt="Planning CT"' in page
    shown = read_image(planned.folder / "scan" / first.CT)
    away = ndimage.distance_transform_edt(head[0].resampled(shown.grid).data < 1e-3, 2)
    assert shown.data[(away > 2) & (away < 6)].mean() > 0.9 and not shown.data[away > 10].any()


def test_the_rtstruct_lies_on_the_cts_slices_and_has_the_names_of_tg_263(planned, folder):
    written = pydicom.dcmread(path := planned.folder / "rtstruct.dcm")
    pairs = zip(written.StructureSetROISequence, written.RTROIObservationsSequence, strict=True)
    kinds = {roi.ROIName: seen.RTROIInterpretedType for roi, seen in pairs}
    organs = "Brainstem OpticChiasm Hippocampus_L Hippocampus_R Brain^Ventricles Cerebellum"
    expected = {"GTV": "GTV", "CTV": "CTV", "CTV^model": "CTV", "PTV": "PTV"}
    assert kinds.items() > (expected | dict.fromkeys(organs.split(), "ORGAN")).items()
    assert {x.ReferencedFrameOfReferenceUID for x in written.StructureSetROISequence} == {"1.9.1"}
    images = {x.SOPInstanceUID: x for x in map(pydicom.dcmread, (folder / "ct").iterdir())}
    radii = []
    for contour in written.ROIContourSequence[list(kinds).index("GTV")].ContourSequence:
        image = images[contour.ContourImageSequence[0].ReferencedSOPInstanceUID]
        points = np.reshape(contour.ContourData, (-1, 3)).astype(float)
        normal = np.cross(*np.reshape(image.ImageOrientationPatient, (2, 3)).astype(float))
        assert abs((points - np.float64(image.ImagePositionPatient)) @ normal).max() < 0.01
        radii += [*np.linalg.norm(points * [-1, -1, 1] - transform(MOTION, CENTRE), axis=1)]
    assert np.mean(radii) == pytest.approx(14, abs=0.3) and np.std(radii) < 0.7
    if not shutil.which("dciodvfy"):
        pytest.skip("needs dciodvfy, of dicom3tools")
    said = subprocess.run(["dciodvfy", path], capture_output=True, text=True).stderr
    assert "RTStructureSet" in said and "Error" not in said


def test_structures_that_were_drawn_on_the_ct_are_brought_to_the_scan(folder, monkeypatch):
    monkeypatch.setattr(cranium, "place", lambda *_: MOTION)
    given = folder / "t1.nii", folder / "rs", Extras(ct=folder / "ct")
    tumor = read_image(
        first.prepare(*given, folder / "a", PlanSettings(), None).folder / first.TUMOR
    )
    centre = transform(tumor.affine, ndimage.center_of_mass(tumor.data))
    assert np.linalg.norm(centre - CENTRE) < 0.5
    assert tumor.data.sum() * 8 == pytest.approx(4 / 3 * np.pi * 12**3, rel=0.05)


@pytest.mark.parametrize(
    ("shift", "cause"), [(12, "lies in its bone or air"), (4, "match the scan's in only")]
)
def test_a_shifted_brain_is_an_error(folder, head, monkeypatch, shift, cause):
    monkeypatch.setattr(cranium, "place", lambda *_: MOTION)
    ct, none = PlanningCT.read(folder / "ct"), head[0].with_data(0 * head[0].data)
    with pytest.raises(SolverError, match=cause):
        ct.checked(MOTION + np.outer([0, shift, 0, 0], [0, 0, 0, 1]), head[0], none)


@pytest.mark.slow
def test_bright_fluid_confirms_an_alignment_and_a_blank_ct_does_not(folder, head):
    ct, none = PlanningCT.read(folder / "ct"), head[0].with_data(0 * head[0].data)
    t2 = none.with_data(head[2].data @ [60, 40, 200] * (head[0].data > 0))
    assert ct.checked(MOTION, t2, none)["ct_confirmed"] > 0.8
    noise = np.random.default_rng(0).normal(35, 3, ct.image.grid.shape)
    blank = ct.image.with_data(np.where(abs(ct.image.data - 20) < 40, noise, ct.image.data))
    with pytest.raises(SolverError, match="match the scan's in only"):
        PlanningCT(ct.path, blank).checked(MOTION, head[0], none)


@pytest.mark.slow
def test_a_mirror_image_is_named(folder, head, tmp_path):
    write_image(tmp_path / "ct.nii", head[1].with_data(head[1].data[::-1]))
    ct, none = PlanningCT.read(tmp_path / "ct.nii"), head[0].with_data(0 * head[0].data)
    with pytest.raises(SolverError, match="its mirror image fits"):
        ct.checked(ct.placed(folder / "t1.nii", head[0]), head[0], none)


def test_missing_slices_through_the_tumor_stop_the_first_step(folder, monkeypatch, tmp_path):
    monkeypatch.setattr(cranium, "place", lambda *_: MOTION)
    for z in set(SLICES) - set(range(44, 54)):
        dicoms.write(tmp_path / f"ct/{z}", pydicom.dcmread(folder / f"ct/{z}"))
    given = folder / "t1.nii", folder / "rs", Extras(ct=tmp_path / "ct")
    with pytest.raises(InputError, match="has no slices through .* of the lesion"):
        first.prepare(*given, tmp_path / "out", PlanSettings(), None)


@pytest.mark.slow
@pytest.mark.parametrize("visit", ["2020-01-07", "2020-05-20"], ids=["T1", "with contrast agent"])
def test_a_real_ct_takes_its_patient_and_no_mirror_image_or_stranger(data, visit, caplog):
    ct, scan = PlanningCT.read(data / "proteas/ct"), data / "proteas" / visit / "t1.nii.gz"
    brain, labels = read_scan(scan), read_image(scan.with_name("seg.nii.gz"))
    lesion = labels.with_data(labels.data > 0)
    assert ct.checked(matrix := ct.placed(scan, brain), brain, lesion)["ct_confirmed"] > 0.7
    assert not caplog.text
    with pytest.raises(SolverError, match="match the scan's in only"):
        ct.checked(matrix + np.outer([0, 0, 3, 0], [0, 0, 0, 1]), brain, lesion)
    mirrored = PlanningCT(ct.path, ct.image.with_data(ct.image.data[::-1]))
    with pytest.raises(SolverError, match="its mirror image fits"):
        mirrored.checked(mirrored.placed(scan, brain), brain, lesion)
    stranger = read_scan(other := data / "sri24/t1.nii.gz")
    with pytest.raises(SolverError, match="match the scan's in only"):
        ct.checked(ct.placed(other, stranger), stranger, lesion.with_data(0 * lesion.data))


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({}, "has the modality MR"),
        ({"Modality": "CT", "FrameOfReferenceUID": ""}, "has no FrameOfReferenceUID"),
        ({"Modality": "CT"}, "at their Hounsfield units"),
    ],
)
def test_what_is_no_planning_ct(folder, tmp_path, values, cause):
    dicoms.write_series(tmp_path / "ct", Image(np.ones((4, 4, 5)), np.eye(4)), **values)
    with pytest.raises(InputError, match=cause):
        read_ct(open_ct(tmp_path / "ct"))
    with pytest.raises(InputError, match="t1.nii is not DICOM"):
        first.inputs(folder / "t1.nii", folder / "rs", PlanSettings(), folder / "t1.nii")


@pytest.mark.slow
def test_the_inversion_alone_is_given_the_necrosis(folder, head, tmp_path):
    radius = np.linalg.norm(head[0].grid.points() - CENTRE, axis=3)
    labels = np.select([radius < 6, radius < 11, radius < 16], [1, 4, 2])
    write_image(seg := tmp_path / "seg.nii", head[0].with_data(labels), labels=True)
    settings = PlanSettings(resolution=8, estimate=False, scheme="brats2021")
    out = fem_sibia.plan(folder / "t1.nii", tmp_path / "out", seg=seg, settings=settings).folder
    assert np.array_equal(read_image(out / "scan" / first.SEG).data == first.CORE, radius < 11)
    read = open_run(out / "couple").record["inputs"]["patient"][1]["path"]
    assert np.array_equal(read_image(read).data == 3, radius < 6)
    assert fem_sibia.plan(folder / "t1.nii", out, seg=seg, settings=settings, resume=True).metrics

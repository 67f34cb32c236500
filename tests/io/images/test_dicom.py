import shutil
import subprocess
import sys

import dicoms
import highdicom
import numpy as np
import pydicom
import pytest
import SimpleITK
from scipy.spatial.transform import Rotation

from fem_sibia.errors import InputError
from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.io.images.dicom.rtstruct import Roi, write_rtstruct
from fem_sibia.io.images.dicom.series import Series
from fem_sibia.io.images.labels import read_lesion
from fem_sibia.io.images.segments import Segments
from fem_sibia.io.images.volumes import read_image, read_labels

AFFINE = np.eye(4)
AFFINE[:3, :3] = Rotation.from_euler("xz", (15, 170), degrees=True).as_matrix() * [0.8, 1.0, 2.0]
AFFINE[:3, 3] = -AFFINE[:3, :3] @ [25, 20, 10]
GRID = Grid((50, 40, 21), AFFINE)
SCAN = Image(np.random.default_rng(0).integers(-20, 900, GRID.shape) / 2, AFFINE)
RADIUS = np.linalg.norm(GRID.points(), axis=-1)


@pytest.fixture
def series(tmp_path):
    return dicoms.write_series(tmp_path / "scan", SCAN)


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


def assert_is(path, image):
    found = read_image(path)
    assert np.array_equal(found.data, image.data) and found.grid.matches(image.grid)


@pytest.mark.parametrize("options", [{}, {"enhanced": True}, {"rle": True}], ids=str)
@pytest.mark.parametrize("tilt", [0, 0.4])
def test_an_oblique_series_in_any_order(tmp_path, options, tilt):
    shear = np.eye(4)
    shear[1, 2] = tilt
    image = Image(SCAN.data, AFFINE @ shear)
    folder = dicoms.write_series(tmp_path / "a" / "b", image, **options)
    (folder / "notes.txt").write_text("not DICOM")
    assert_is(tmp_path, image)
    assert_is(folder / "t1000", image)


def test_itk_reads_the_same_and_its_jpeg_2000_is_read(series, tmp_path):
    reader = SimpleITK.ImageSeriesReader()
    reader.SetFileNames(reader.GetGDCMSeriesFileNames(str(series)))
    theirs, ours = reader.Execute(), read_image(series)
    assert np.array_equal(SimpleITK.GetArrayFromImage(theirs).T, ours.data)
    corner = theirs.TransformIndexToPhysicalPoint((49, 39, 20))
    assert ours.grid.corners()[-1] * [-1, -1, 1] == pytest.approx(corner, abs=1e-3)
    for path in series.iterdir():
        made = pydicom.dcmread(path)
        SimpleITK.WriteImage(
            SimpleITK.GetImageFromArray(made.pixel_array), tmp_path / "a.dcm", True
        )
        packed = pydicom.dcmread(tmp_path / "a.dcm")
        assert packed.file_meta.TransferSyntaxUID.is_compressed
        made["PixelData"] = packed["PixelData"]
        made.file_meta.TransferSyntaxUID = packed.file_meta.TransferSyntaxUID
        made.save_as(path)
    assert_is(series, SCAN)


def test_several_series_are_listed_and_a_file_chooses_one(series):
    other = SCAN.with_data(SCAN.data + 1)
    dicoms.write_series(series, other, description="flair")
    shutil.copy(series / "flair003", series / "copy")
    with pytest.raises(InputError, match=r"2 series.*'flair' \(21 slices\).*'t1' \(21 slices\)"):
        read_image(series)
    assert_is(series / "flair007", other)


@pytest.mark.parametrize(("kept", "cause"), [(0, "a slice is missing"), (3000, "cannot be read")])
def test_a_missing_or_cut_off_slice_is_an_error(series, kept, cause):
    middle = Series.at(series).slices[9][0].path
    middle.write_bytes(middle.read_bytes()[:kept])
    with pytest.raises(InputError, match=cause):
        read_image(series)


def test_the_missing_extra_is_named(series, monkeypatch):
    monkeypatch.setitem(sys.modules, "pydicom", None)
    with pytest.raises(InputError, match=r"fem-sibia\[dicom\]"):
        read_image(series)


@pytest.mark.parametrize(("axis", "step"), [(2, 1.0), (2, 3.0), (0, 1.5)])
def test_contours_of_another_series_are_placed_by_their_coordinates(series, tmp_path, axis, step):
    shell = dicoms.ball(np.zeros(3), 15, step, axis) + dicoms.ball(np.zeros(3), 6, step, axis)
    path = dicoms.write_rtstruct(
        tmp_path / "rs.dcm", {"skin": shell[:1], "TV 1": shell + shell[4:5]}
    )
    found = read_lesion(path, roi=["tv 1"], scan=series, needed="enhancing").enhancing
    assert dice(found.data > 0, (RADIUS < 15) & (RADIUS > 6)) > 0.97
    alone = read_lesion(path, roi=["TV 1"], needed="enhancing").enhancing
    assert alone.data.sum() == pytest.approx(4 / 3 * np.pi * (15**3 - 6**3), rel=0.05)
    with pytest.raises(InputError, match="1 'skin', 2 'TV 1'; choose the tumor's with --roi"):
        read_lesion(path, scan=series)


def test_planes_without_a_contour_stay_empty(series, tmp_path):
    discs = [transform(AFFINE, dicoms.circle((25, 20, z), 8.3)) for z in (2, 3, 4, 9, 10)]
    found = read_lesion(dicoms.write_rtstruct(tmp_path / "rs.dcm", {"a": discs}), scan=series)
    disc = np.hypot(*(np.indices(GRID.shape[:2]).T - [25, 20]).T) < 8.3
    assert np.array_equal(found.tumor.data, disc[..., None] & np.isin(range(21), (2, 3, 4, 9, 10)))


def test_structures_serve_as_a_label_image(tmp_path):
    balls = {name: dicoms.ball(np.zeros(3), radius, 1) for name, radius in (("a", 4), ("b", 9))}
    labels = read_labels(dicoms.write_rtstruct(tmp_path / "rs.dcm", balls))
    assert labels.sample([(0, 0, 0), (0, 7, 0), (0, 11, 0)], nearest=True).tolist() == [1, 2, 0]


def test_another_frame_of_reference_is_refused(series, tmp_path):
    path = dicoms.write_rtstruct(
        tmp_path / "rs.dcm", {"GTV": dicoms.ball(np.zeros(3), 9, 2)}, "9.9"
    )
    with pytest.raises(InputError, match="another frame of reference"):
        read_lesion(path, scan=series)


@pytest.mark.parametrize("kind", ["BINARY", "FRACTIONAL", "LABELMAP"])
def test_a_seg_of_highdicom(series, tmp_path, kind):
    sources = [pydicom.dcmread(own[0].path) for own in Series.at(series).slices]
    labels = np.select([RADIUS < 5, RADIUS < 12], [1, 2]).astype("u1")
    labels[..., 7] = 0
    tissue = pydicom.sr.codedict.codes.SCT.Tissue
    segments = [
        highdicom.seg.SegmentDescription(n, name, tissue, tissue, "MANUAL")
        for n, name in enumerate(["Necrosis", "Edema"], 1)
    ]
    uids = highdicom.UID(), 1, highdicom.UID(), 1
    highdicom.seg.Segmentation(sources, labels.T, kind, segments, *uids, *"abcd").save_as(
        tmp_path / "a"
    )
    lesion = read_lesion(tmp_path / "a", scan=series)
    assert np.array_equal(2 * lesion.tumor.data - lesion.core.data, labels)


def test_our_rtstruct_keeps_holes_and_islands_and_is_valid(series, tmp_path):
    mask = (RADIUS < 15) & (np.random.default_rng(0).random(GRID.shape) < 0.9) & (RADIUS > 8) | (
        RADIUS < 4
    )
    masks = {"tumor": RADIUS < 4, "margin": mask, "empty": RADIUS < 0}
    drawn = [(Roi(name, "CTV", (0, 0, 255)), Image(x, GRID.affine)) for name, x in masks.items()]
    write_rtstruct(path := tmp_path / "rs.dcm", Series.at(series), drawn)
    assert np.array_equal(dicoms.rasterised(path, "margin", GRID), mask)
    (drawn,) = Segments.of(path, series).chosen(["margin"]).members
    assert np.array_equal(drawn.mask(), mask)
    written = pydicom.dcmread(path)
    slices = {pydicom.dcmread(file).SOPInstanceUID for file in series.iterdir()}
    contours = written.ROIContourSequence[1].ContourSequence
    assert {x.ContourImageSequence[0].ReferencedSOPInstanceUID for x in contours} < slices
    assert (written.ApprovalStatus, written.PatientID) == ("UNAPPROVED", "X-4711")
    if not shutil.which("dciodvfy"):
        pytest.skip("needs dciodvfy, of dicom3tools")
    said = subprocess.run(["dciodvfy", path], capture_output=True, text=True).stderr
    assert "RTStructureSet" in said and "Error" not in said


def test_a_clinics_contours_enclose_their_own_volume(data):
    case = data / "dicom_vs001"
    tumor = read_lesion(case / "rtstruct.dcm", roi=["TV"], scan=case / "t1").tumor
    contours = pydicom.dcmread(case / "rtstruct.dcm").ROIContourSequence[0].ContourSequence
    polygons = [np.reshape(x.ContourData, (-1, 3)).astype(float) for x in contours]
    area = sum(abs(np.cross(x, np.roll(x, 1, axis=0)).sum(axis=0)[2]) / 2 for x in polygons)
    assert tumor.data.sum() * tumor.grid.voxel_volume == pytest.approx(1.5 * area, rel=0.02)

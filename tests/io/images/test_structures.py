import dicoms
import numpy as np
import pydicom
import pytest

from fem_sibia.errors import InputError
from fem_sibia.imaging import contours
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.io.images.labels import read_lesion
from fem_sibia.io.images.volumes import write_image

AFFINE = np.eye(4)
AFFINE[:3, 3] = -30
GRID = Grid((61, 61, 61), AFFINE)
ORIGIN, BALL_ML = np.zeros(3), 4 / 3 * np.pi * 2**3
SMALL = dicoms.ball(ORIGIN, 5, 2)


def millilitres(lesion):
    return lesion.tumor.data.sum() * lesion.tumor.grid.voxel_volume / 1000


def filled(polygons, **options):
    return contours.sections(polygons, GRID, "GTV", **options).filled(GRID, "GTV")


def blank_slices(mask):
    used = np.flatnonzero(mask.any(axis=(0, 1)))
    return np.ptp(used) + 1 - len(used)


def squares(heights):
    corners = np.array([[-25.0, -25], [25, -25], [25, 25], [-25, 25]])
    return [np.insert(corners, 2, z, axis=1) for z in heights]


@pytest.mark.parametrize("seed", range(24))
def test_a_ball_on_planes_at_any_distances_and_in_any_order(seed):
    random = np.random.default_rng(seed)
    gaps = [
        random.uniform(0.4, 4, 99),
        random.choice([0.5, 1, 1.25, 2.5, 3], 99),
        np.repeat(random.choice([0.625, 1, 2, 4], 11), random.integers(1, 9, 11)).repeat(2),
    ][seed % 3]
    heights = np.cumsum([random.uniform(-22, -20), *gaps, *[2] * 20])
    axis, others = (2, squares(heights)) if seed % 2 else (seed // 2 % 3, [])
    polygons = dicoms.ball(ORIGIN, 20, heights, axis)
    mask = filled(polygons, others=others)
    truth = np.linalg.norm(GRID.points(), axis=-1) < 20
    assert mask.sum() / 1000 == pytest.approx(BALL_ML, rel=0.03)
    assert (mask != truth).sum() < 0.04 * truth.sum()
    assert not blank_slices(np.moveaxis(mask, axis, 2))
    mixed = [polygons[n] for n in random.permutation(len(polygons))]
    mixed = [np.roll(x, random.integers(99), axis=0)[:: random.choice([1, -1])] for x in mixed]
    assert (filled(mixed, others=others) != mask).sum() <= 2


@pytest.mark.parametrize(
    "heights",
    [np.r_[-19.5:0:3, -0.5:20:3], np.r_[-19.5:0:1, 2.5:20:1], np.r_[-19.5:-7:1.25, -7:20:2.5]],
    ids=["one narrow gap", "one wide gap", "two thicknesses"],
)
def test_uneven_planes_in_a_file(tmp_path, heights):
    path = dicoms.write_rtstruct(tmp_path / "rs", {"GTV": dicoms.ball(ORIGIN, 20, heights)})
    assert millilitres(read_lesion(path)) == pytest.approx(BALL_ML, rel=0.02)


@pytest.mark.parametrize(("centre", "off"), [(25, 0.1), (25, -0.8), (0, 0.1)])
def test_an_island_or_a_hole_a_little_off_its_plane(centre, off):
    ball = dicoms.ball(ORIGIN, 20, np.r_[-18:20:3])
    on, beside = (filled([*ball, dicoms.circle((centre, 0, z), 3.3)]) for z in (0, off))
    assert np.array_equal(on, beside) and on[30 + centre, 30, 30] == bool(centre)


@pytest.mark.parametrize("apart", [3, 5, 14])
def test_two_tumors_one_above_the_other_stay_apart(apart, caplog):
    two = [dicoms.ball(np.array([0, 0, z * (6 + apart / 2)]), 6, 1) for z in (-1, 1)]
    assert np.array_equal(filled(two[0] + two[1]), filled(two[0]) | filled(two[1]))
    assert not caplog.text


@pytest.mark.parametrize("planes", [np.r_[-8:10:2], np.r_[-9:10:4], [0]])
def test_foci_side_by_side_keep_their_own_planes(planes):
    first = dicoms.ball(np.array([-14, 0, 0]), 12, 2)
    second = dicoms.ball(np.array([14, 0, 0]), 10, planes)
    both = filled(first + second)
    assert np.array_equal(both[:30], filled(first)[:30]) and not blank_slices(both[30:])
    assert both[30:].sum() == pytest.approx(4189 if len(planes) > 1 else 628, rel=0.1)


def test_a_slice_that_was_skipped_is_an_error():
    heights = np.r_[-19:20:2]
    with pytest.raises(InputError, match="not drawn over 4 mm .* interpolate"):
        filled(dicoms.ball(ORIGIN, 20, np.delete(heights, 9)), others=squares(heights))


def test_a_structure_that_is_drawn_on_only_some_slices_is_blended():
    heights = np.r_[-19:0:2, 3:20:2]
    assert not blank_slices(filled(dicoms.ball(ORIGIN, 20, heights), on_grid=True))


@pytest.mark.parametrize("kind", ["CLOSED_PLANAR", "CLOSEDPLANAR_XOR"])
def test_contours_that_overlap_in_part_are_joined_unless_they_say_otherwise(tmp_path, caplog, kind):
    two = [dicoms.circle((x, 0, z), 10) for x in (-5, 5) for z in range(5)]
    hole = [dicoms.circle((-10, 0, z), 2) for z in range(5)]
    path = dicoms.write_rtstruct(tmp_path / "rs", {"GTV": two + hole}, kind=kind)
    found = read_lesion(path).tumor.sample([(0, 0, 2), (10, 0, 2), (-10, 0, 2)], nearest=True)
    assert found.tolist() == [kind == "CLOSED_PLANAR", 1, 0]
    assert ("overlap in part" in caplog.text) == (kind == "CLOSED_PLANAR")


def test_a_copy_that_begins_elsewhere_does_not_cancel_its_twin():
    assert np.array_equal(filled([*SMALL, np.roll(SMALL[2], 7, axis=0)[::-1]]), filled(SMALL))


def test_contours_in_crossing_planes_are_refused():
    with pytest.raises(InputError, match="not lie in parallel planes"):
        filled(SMALL + dicoms.ball(ORIGIN, 5, 2, axis=0))


@pytest.mark.parametrize("kind", ["rtstruct", "seg"])
def test_structures_beyond_the_scan_are_checked_as_a_mask_is(tmp_path, kind):
    path, ball = tmp_path / "drawn", np.linalg.norm(GRID.points(), axis=-1) < 10
    if kind == "seg":
        dicoms.write_seg(path, Image(ball, AFFINE), range(21, 40))
    else:
        dicoms.write_rtstruct(path, {"GTV": dicoms.ball(ORIGIN, 10, 2)})
    for count in (41, 36):
        write_image(tmp_path / f"{count}.nii", Image(np.ones((61, 61, count)), AFFINE))
    assert read_lesion(path, scan=tmp_path / "41.nii").tumor.grid.shape == (61, 61, 41)
    with pytest.raises(InputError, match=r"1\d% of it lies outside"):
        read_lesion(path, scan=tmp_path / "36.nii")


def test_an_open_contour_is_not_left_out(tmp_path):
    made = pydicom.dcmread(path := dicoms.write_rtstruct(tmp_path / "rs", {"GTV": SMALL}))
    made.ROIContourSequence[0].ContourSequence[0].ContourGeometricType = "OPEN_PLANAR"
    with pytest.raises(InputError, match="1 of its contours are not closed"):
        read_lesion(dicoms.write(path, made))


@pytest.mark.parametrize("roi", [[], ["GTV"], ["GTV", "Edema"]])
def test_a_tumor_that_is_listed_but_not_drawn(tmp_path, roi):
    path = dicoms.write_rtstruct(tmp_path / "rs", {"GTV": [], "Brainstem": SMALL, "Edema": SMALL})
    with pytest.raises(InputError, match="'GTV' is listed, but has no contours"):
        read_lesion(path, roi=roi)


def test_a_segment_that_is_listed_but_not_drawn(tmp_path):
    mask = Image(np.ones((8, 8, 3)), AFFINE)
    path = dicoms.write_seg(tmp_path / "seg", mask, range(3), ("Brainstem", "GTV"))
    with pytest.raises(InputError, match="'GTV' is listed, but has no contours"):
        read_lesion(path)


@pytest.mark.parametrize("name", ["Brainstem", "BODY", "PTV_60", "Brain-GTV", "Auge li"])
def test_a_lone_structure_that_is_not_called_a_tumor_has_to_be_chosen(tmp_path, name):
    path = dicoms.write_rtstruct(tmp_path / "rs", {name: SMALL})
    with pytest.raises(InputError, match="choose the tumor's with --roi"):
        read_lesion(path)
    assert millilitres(read_lesion(path, roi=[name])) == pytest.approx(0.52, rel=0.1)


@pytest.mark.parametrize("names", [["Segment_1"], ["GTVp", "Lens"], ["Meningioma"]])
def test_a_lone_structure_that_may_be_the_tumor_is_warned_of(tmp_path, caplog, names):
    path = dicoms.write_rtstruct(tmp_path / "rs", {x: SMALL * (x == names[0]) for x in names})
    assert millilitres(read_lesion(path)) == pytest.approx(0.52, rel=0.1)
    assert "is taken for the tumor" in caplog.text


def test_a_contour_of_over_64_kb_in_explicit_vr(tmp_path):
    angles = np.linspace(0, 2 * np.pi, 3000, endpoint=False)
    long = [np.c_[20 * np.cos(angles), 20 * np.sin(angles), 0 * angles + z] for z in (0, 2)]
    with pytest.warns(UserWarning, match="exceeds the size of 64 kByte"):
        path = dicoms.write_rtstruct(tmp_path / "rs", {"BODY": long, "GTV": SMALL})
    assert pydicom.dcmread(path).ROIContourSequence[0].ContourSequence[0]["ContourData"].VR == "UN"
    assert millilitres(read_lesion(path, roi=["GTV"])) == pytest.approx(0.52, rel=0.1)
    assert millilitres(read_lesion(path, roi=["BODY"])) == pytest.approx(1.6 * np.pi, rel=0.02)


def test_a_damaged_structure_matters_only_if_it_is_chosen(tmp_path):
    path = dicoms.write_rtstruct(tmp_path / "rs", {"BODY": [SMALL[0] * 1e5], "GTV": SMALL})
    assert millilitres(read_lesion(path, roi=["GTV"])) == pytest.approx(0.52, rel=0.1)
    with pytest.raises(InputError, match="a contour has the coordinate"):
        read_lesion(path, roi=["BODY"])


def test_a_contour_that_is_cut_off_and_a_number_that_is_shared(tmp_path):
    path = dicoms.write_rtstruct(tmp_path / "rs", {"GTV": SMALL, "BODY": squares([0, 2])})
    made = pydicom.dcmread(path)
    made.ROIContourSequence[0].ContourSequence[2].NumberOfContourPoints = 200
    with pytest.raises(InputError, match="cut off after 120 of its 200 points"):
        read_lesion(dicoms.write(path, made), roi=["GTV"])
    made.StructureSetROISequence[1].ROINumber = 1
    with pytest.raises(InputError, match="several of its structures one number"):
        read_lesion(dicoms.write(path, made), roi=["BODY"])


def column(step):
    affine = np.diag([1, 1, step, 1.0])
    affine[2, 3] = -41.2345
    return Image(np.pad(np.ones((6, 6, 120)), ((1, 1), (1, 1), (0, 0))), affine)


@pytest.mark.parametrize("step", [0.625, 0.9766])
@pytest.mark.parametrize("stated", ["SpacingBetweenSlices", "SliceThickness", None])
def test_a_seg_on_slices_of_an_odd_spacing(tmp_path, step, stated):
    measures = {"SliceThickness": None} | ({stated: f"{step:.2f}"} if stated else {})
    found = read_lesion(dicoms.write_seg(tmp_path / "seg", column(step), range(120), **measures))
    assert not blank_slices(found.tumor.data)
    assert millilitres(found) == pytest.approx(36 * 120 * step / 1000, rel=1e-3)


@pytest.mark.parametrize(
    ("slices", "measures", "count"),
    [
        (range(0, 40, 2), {"SpacingBetweenSlices": 1}, 20),
        (range(0, 40, 2), {}, 39),  # whose thickness is not their spacing
        ([*range(10), *range(12, 20)], {}, 18),
        ([*range(10), *range(10, 40, 3)], {}, 39),
    ],
)
def test_a_seg_that_leaves_slices_out(tmp_path, slices, measures, count):
    found = read_lesion(dicoms.write_seg(tmp_path / "seg", column(1), slices, **measures))
    assert found.tumor.data.sum() / 36 == pytest.approx(count, abs=not measures)

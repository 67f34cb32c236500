"""Histories of balls: a core within oedema, in a brain that needs no alignment."""

from pathlib import Path

import dicoms
import numpy as np
import pytest
from nibabel.affines import from_matvec
from rtdoses import of_plans, write_rtdose
from scipy.spatial.transform import Rotation

from fem_sibia import ForecastSettings, InputError
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.io.courses import ListedTreatment
from fem_sibia.io.images.volumes import write_image
from fem_sibia.io.visits import Diary, ListedVisit
from fem_sibia.workflows.forecast import doses, history, scans, therapy

GRID = Grid((50, 50, 50), from_matvec(2 * np.eye(3), [-49, -49, -49]))
OTHER = Grid((42, 42, 42), from_matvec(2.5 * np.eye(3), [-50, -52, -51]))
SURGERY = ListedTreatment("line 2", "surgery", 3, 3)


def away(grid=GRID, centre=(0, 0, 0)):
    """Distances that make a ball an egg, so that turning it shows."""
    return np.linalg.norm((grid.points() - centre) * [0.8, 1, 1.25], axis=3)


def visit(day, whole, core=0, cavity=0, scan=Path("t1.nii"), shift=0.0):
    """Of these radii. `shift` moves its head along x in the same header."""
    radius = away(centre=(shift, 0, 0))
    inner = [radius < cavity, radius < (core or whole), radius < whole]
    labels = Image(np.select(inner, [4, 1, 2]).astype(np.uint8), GRID.affine)
    listed = ListedVisit(f"day {day}", day, scan, Path(f"seg_{day}.nii"))
    warp = Image(0 * GRID.points() + [shift, 0, 0], GRID.affine)
    return scans.Seen(listed, Image(np.ones(GRID.shape), GRID.affine), labels, core > 0, warp)


def check(seen, *treatments, has_unit=True):
    diary = Diary([x.listed for x in seen], list(treatments), None, has_unit)
    history.check(diary, found := scans.in_last(seen))
    return found


@pytest.mark.parametrize(
    ("visits", "treatments", "cause"),
    [
        ([(0, 15), (6, 21), (12, 27)], [], "mm a year; give dates, or days and not months"),
        ([(0, 15), (12, 19), (24, 23)], [], "not months"),
        ([(0, 5), (37, 46)], [], "check both visits' dates and labels"),
        ([(0, 24, 0, 14), (60, 26, 14)], [], "cavity of 1. mL turns into tumor"),
        ([(0, 24, 0, 10), (60, 28, 0, 18)], [], "cavity grows"),
        ([(0, 24, 0, 14), (60, 26, 0, 14)], [SURGERY], "cavity before the first surgery"),
        ([(0, 15), (60, 0)], [], "no visit after the first shows tumor"),
    ],
)
def test_impossible_histories(visits, treatments, cause):
    with pytest.raises(InputError, match=cause):
        check([visit(*x) for x in visits], *treatments, has_unit=False)


@pytest.mark.parametrize(
    ("visits", "treatments", "warning"),
    [
        ([(0, 15), (10, 17)], [], ""),
        ([(0, 22), (49, 32)], [], ""),
        ([(0, 20, 10), (60, 24), (120, 28, 16)], [], ""),
        ([(0, 24, 12), (60, 24, 0, 12)], [SURGERY], ""),
        ([(0, 24, 12), (60, 12)], [ListedTreatment("", "chemotherapy", 5, 50)], ""),
        ([(0, 24, 12), (60, 24, 0, 12)], [], "surgery is assumed"),
        ([(0, 0), (60, 8), (120, 12)], [], "the tumor appears"),
        ([(0, 12), (60, 8), (120, 0)], [], "allows for a recurrence"),
    ],
)
def test_histories_that_clinics_have(visits, treatments, warning, caplog):
    check([visit(*x) for x in visits], *treatments, has_unit=False)
    assert warning in caplog.text and bool(warning) == bool(caplog.text)


def test_fast_growth_between_dates_is_believed():
    assert check([visit(0, 15), visit(12, 22)])[1].millilitres == pytest.approx(44.6, rel=0.03)


def test_one_segmentation_for_two_visits():
    seen = [visit(0, 15), visit(60, 15)]
    listed = [ListedVisit(f"line {n}", 60 * n, Path("t1.nii"), Path("seg.nii")) for n in (0, 1)]
    with pytest.raises(InputError, match="same segmentation"):
        history.check(Diary(listed, [], None), scans.in_last(seen))


@pytest.mark.parametrize(
    ("later", "choice", "cause"),
    [
        ([1, 3, 2], {"labels": "core=1+3,oedema=2"}, None),
        ([0, 0, 0], {"labels": "core=1+3,oedema=2"}, None),
        ([1, 4, 2], {"labels": "core=1+3,oedema=2"}, "label 4, which .*0.nii lacks"),
        ([1, 4, 2], {"labels": "core=1+3+4,oedema=2"}, None),
        ([1, 4, 2], {}, "label 4 is to be a cavity, but surrounds the core"),
        ([4, 3, 2], {}, None),
    ],
)
def test_one_choice_of_labels_must_fit_all_visits(tmp_path, later, choice, cause):
    for n, numbers in enumerate([[1, 3, 2], later]):
        labels = np.select([away() < x for x in (8, 14, 22)], numbers)
        write_image(tmp_path / f"{n}.nii", Image(labels, GRID.affine), labels=True)
    (tmp_path / "v.csv").write_text("day,t1,seg\n0,0.nii,0.nii\n60,1.nii,1.nii")
    (tmp_path / "t.csv").write_text("kind,start\nsurgery,3")
    given = tmp_path / "v.csv", tmp_path / "t.csv", ForecastSettings(**choice)
    if cause is None:
        assert len(history.read(*given).visits) == 2
    else:
        with pytest.raises(InputError, match=cause):
            history.read(*given)


def test_a_core_may_go_and_leave_oedema(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    seen = [visit(0, 24, 12), visit(60, 13)]
    write_image("seg_0.nii", seen[0].labels, labels=True)
    write_image("seg_60.nii", seen[1].labels.with_data(2 * seen[1].labels.data), labels=True)
    assert check(seen)[1].millilitres == pytest.approx(9.2, rel=0.05)
    write_image("seg_60.nii", seen[1].labels, labels=True)
    with pytest.raises(InputError, match="oedema go while the core stays"):
        check(seen)


def test_a_visit_with_no_tumor_does_not_widen_the_mesh():
    found = check([visit(0, 12), visit(60, 0), visit(120, 8)])
    assert found[1].millilitres == 0 and max(found[1].scan.image.grid.shape) < 30
    assert therapy.last_shown(found, 100) is found[0]


def dose(grid=GRID, centre=(0, 0, 0), radius=24, gray=60):
    return Image(gray / (1 + (away(grid, centre) / radius) ** 12), grid.affine)


def shaped(seen, margin=12):
    """A dose that covers a visit's core and a margin, on a grid that no visit has."""
    from scipy import ndimage

    distance = ndimage.distance_transform_edt(seen.labels.data != 1, 2)
    return Image(60 / (1 + (distance / margin) ** 8), GRID.affine).resampled(OTHER)


def course(path, start=10, fractions=30, ct=None):
    return ListedTreatment(f"line {start}", "radiotherapy", start, start + 20, fractions, path, ct)


def delivered(seen, *courses):
    """The middle of each dose in the last visit."""
    diary = Diary([x.listed for x in seen], list(courses), None)
    doses.check_files(diary)
    return [
        np.average(x.grid.points().reshape(-1, 3), 0, x.data.ravel() ** 4)
        for x in doses.delivered(diary, seen, scans.in_last(seen)).values()
    ]


@pytest.fixture
def seen(tmp_path):
    """Two visits on one grid, with the head 9 mm further right in the first."""
    for name in "ab":
        write_image(tmp_path / f"{name}.nii", Image(np.ones(GRID.shape), GRID.affine))
    return [visit(0, 16, 10, 0, tmp_path / "a.nii", 9), visit(90, 18, 12, 0, tmp_path / "b.nii")]


@pytest.mark.parametrize("n", [0, 1])
def test_a_dose_that_is_shaped_around_a_visit_s_core_is_in_its_space(seen, tmp_path, n):
    path = write_rtdose(tmp_path / "dose.dcm", shaped(seen[n]))
    assert delivered(seen, course(path))[0] == pytest.approx([0, 0, 0], abs=0.5)


@pytest.mark.parametrize(
    ("turn", "shift"), [(0, [0, 4, 0]), (0, [4.5, 0, 0]), (10, [5, -15, 20]), (90, [0, 0, 0])]
)
def test_a_dose_in_an_unknown_space_is_refused(seen, tmp_path, turn, shift):
    motion = from_matvec(Rotation.from_euler("y", turn, degrees=True).as_matrix(), shift)
    write_image(tmp_path / "dose.nii", Image(shaped(seen[1], 8).data, motion @ OTHER.affine))
    with pytest.raises(InputError, match="not known to lie in any visit's space; name its plann"):
        delivered(seen, course(tmp_path / "dose.nii"))


def test_a_grid_that_two_visits_share_needs_the_visit_named(seen, tmp_path):
    write_image(path := tmp_path / "dose.nii", dose(centre=(9, 5, 0)))
    with pytest.raises(InputError, match="several visits that lie differently"):
        delivered(seen, course(path))
    named = course(path, ct=tmp_path / "a.nii")
    assert delivered(seen, named)[0] == pytest.approx([0, 5, 0], abs=0.5)
    seen[0] = visit(0, 16, 10, 0, tmp_path / "a.nii", 1)
    assert delivered(seen, course(path))[0] == pytest.approx([8, 5, 0], abs=0.5)


def test_a_frame_of_reference_tells_the_visit(tmp_path):
    blank = Image(np.ones((4, 4, 6)), np.eye(4))
    a, b = (dicoms.write_series(tmp_path / x, blank, FrameOfReferenceUID=x) for x in ("1.1", "1.2"))
    seen = [visit(0, 16, 10, 0, a, 9), visit(90, 18, 12, 0, b)]
    for frame, x in ("1.1", -4), ("1.2", 5):
        path = write_rtdose(tmp_path / "dose", dose(OTHER, (5, 5, 0)), FrameOfReferenceUID=frame)
        assert delivered(seen, course(path))[0] == pytest.approx([x, 5, 0], abs=0.5)
    with pytest.raises(InputError, match="not in the frame of reference of any visit"):
        delivered(seen, course(write_rtdose(tmp_path / "dose", dose(OTHER))))


def test_a_dose_that_misses_the_tumor_is_refused_unless_it_came_first(seen, tmp_path):
    write_image(path := tmp_path / "dose.nii", dose(centre=(0, 27, 0)))
    with pytest.raises(InputError, match="gives the tumor only"):
        delivered(seen, course(path, ct=tmp_path / "b.nii"))
    assert delivered(seen, course(path, -200, ct=tmp_path / "b.nii"))[0][1] > 20


@pytest.mark.parametrize(
    ("second", "start", "plans", "cause"),
    [
        (dose(), 40, (), "the same dose"),
        (dose(OTHER), 400, (), "the same dose"),
        (dose(radius=16, gray=14), 10, (), "same target at the same time"),
        (dose(radius=20, gray=50), 40, (), "add up to 110 Gy"),
        (dose(radius=16, gray=14), 40, ("1.2",), "the same plan"),
        (dose(radius=16, gray=14), 40, ("1.3",), None),
    ],
)
def test_no_dose_counts_twice(seen, tmp_path, second, start, plans, cause):
    one = write_rtdose(tmp_path / "1.dcm", dose(), **of_plans("1.1", "1.2"))
    two = write_rtdose(tmp_path / "2.dcm", second, **of_plans(*plans))
    courses = course(one, ct=tmp_path / "b.nii"), course(two, start, 10, tmp_path / "b.nii")
    if cause is None:
        assert len(delivered(seen, *courses)) == 2
    else:
        with pytest.raises(InputError, match=cause):
            delivered(seen, *courses)

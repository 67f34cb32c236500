"""Dose images: the space that each lies in, and its way from there to the last visit's brain."""

import logging
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError, SibiaError
from fem_sibia.geodesic.plans import straight_distance
from fem_sibia.growth.longitudinal import Visit
from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.imaging.pyramid import binned, padded
from fem_sibia.io.courses import ListedTreatment, require_counted_once
from fem_sibia.io.images.dicom.files import is_dicom
from fem_sibia.io.images.dicom.series import Series
from fem_sibia.io.images.dose import Dose, read_dose
from fem_sibia.io.images.headers import read_header
from fem_sibia.io.visits import Diary
from fem_sibia.workflows.forecast.scans import Seen
from fem_sibia.workflows.forecast.therapy import gross_tumor, last_shown
from fem_sibia.workflows.plan.ct import PlanningCT
from fem_sibia.workflows.plan.scan import CAVITY, CORE, OEDEMA

logger = logging.getLogger(__name__)

_APART = 3.0
"""Millimetres by which two visits may differ in where they put a dose, and still be one space."""
_OFF_CENTRE, _CONFORMITY, _WIDEST_MARGIN = 0.08, 0.9, 35.0
"""A dose conforms to a target if its 80% isodose is the target plus one margin of at most so many
millimetres: with this Dice, and with the two centres within this share of the isodose's radius."""
_LEAST_COVER = 0.5
"""Of its peak, the least mean dose in a target. Radiosurgery prescribes half of the peak."""
_REMEDY = (
    "name its planning CT in the column ct, or name there the t1 of the visit in whose space it is"
)


def check_files(diary: Diary) -> None:
    """Refuse what the doses and the headers show to be wrong, before any visit is aligned."""
    doses = {
        x: read_dose(x.dose, x.fractions) for x in diary.treatments if isinstance(x.dose, Path)
    }
    for first, second in combinations(doses, 2):
        if doses[first].plans & doses[second].plans:
            raise InputError(
                f"{first.place} and {second.place} name doses of the same plan, which would count "
                "twice; give each line the dose of its own plan, or give one line with their sum"
            )
    for course, dose in doses.items():
        scans = [course.ct] if course.ct else [x.scan for x in diary.visits]
        frames = [_frame_of(scan) for scan in scans]
        if course.ct and _named_visit(course, diary) is None:
            _read_ct(course, course.ct)
        elif course.ct:
            continue  # a planning system keeps the CT's frame when it resamples a dose
        if dose.frame and all(frames) and dose.frame not in frames:
            other = course.ct or "any visit"
            raise InputError(
                f"{course.place}: {course.dose} is not in the frame of reference of {other}; "
                + _REMEDY
            )


def delivered(diary: Diary, seen: Sequence[Seen], visits: Sequence[Visit]) -> dict[Path, Image]:
    """The dose images on the last visit's brain, where `visits` has the lesions of `seen`."""
    doses, grid = {}, seen[-1].scan.grid
    for course in diary.treatments:
        if isinstance(course.dose, Path):
            visit, dose = _placed(course, read_dose(course.dose, course.fractions), diary, seen)
            logger.info("the dose is read in the space of day %g", visit.listed.day)
            doses[course.dose] = binned(carried := visit.carried(dose, grid), 2.0)
            _require_hit(course, carried, float(dose.data.max()), visits)
    require_counted_once(diary.treatments, doses)
    return doses


def _placed(
    course: ListedTreatment, dose: Dose, diary: Diary, seen: Sequence[Seen]
) -> tuple[Seen, Image]:
    """A visit, and the dose in its world."""
    if (named := _named_visit(course, diary)) is not None:
        return seen[named], dose.image
    # The planning scan is usually the last one before the course.
    nearest = sorted(seen, key=lambda x: (x.listed.day > course.start, _wait(x, course)))
    if course.ct:
        visit = min(seen, key=lambda x: _wait(x, course))
        to_ct = _aligned_with_ct(course, course.ct, visit)
        return visit, Image(dose.image.data, np.linalg.solve(to_ct, dose.image.affine))
    headers = {x: read_header(x.listed.scan) for x in nearest}
    fitting = [x for x in nearest if dose.frame and headers[x].frame == dose.frame]
    fitting = fitting or [x for x in nearest if headers[x].grid.matches(dose.image.grid)]
    if fitting and _are_one_space(fitting, dose.image, seen[-1].scan.grid):
        return fitting[0], dose.image
    if conforming := next((x for x in fitting or nearest if _conforms(dose.image, x)), None):
        return conforming, dose.image
    cause = "fits the headers of several visits that lie differently"
    cause = cause if fitting else "is not known to lie in any visit's space"
    raise InputError(f"{course.place}: {course.dose} {cause}; {_REMEDY}")


def _wait(visit: Seen, course: ListedTreatment) -> float:
    return abs(visit.listed.day - course.start)


def _named_visit(course: ListedTreatment, diary: Diary) -> int | None:
    scans = [x.scan.resolve() for x in diary.visits]
    return scans.index(own) if course.ct and (own := course.ct.resolve()) in scans else None


def _frame_of(scan: Path) -> str | None:
    return Series.at(scan).header.get("FrameOfReferenceUID") if is_dicom(scan) else None


def _read_ct(course: ListedTreatment, path: Path) -> PlanningCT:
    try:
        return PlanningCT.read(path)
    except InputError as error:
        raise InputError(f"{course.place}: {str(error).partition(';')[0]}; {_REMEDY}") from None


def _aligned_with_ct(course: ListedTreatment, path: Path, visit: Seen) -> NDArray:
    """The rigid motion from the visit's world to the CT's."""
    ct = _read_ct(course, path)
    try:
        matrix = ct.placed(visit.listed.scan, visit.scan)
        ct.checked(matrix, visit.scan, visit.lesion)
    except SibiaError as error:
        raise InputError(
            f"{course.place}: {str(error).partition(';')[0]}; check that it is this patient's "
            f"planning CT, or resample the dose onto {visit.listed.scan}"
        ) from None
    return matrix


def _are_one_space(visits: Sequence[Seen], dose: Image, grid: Grid) -> bool:
    """Whether all these visits take the high dose to the same place on the last visit's `grid`."""
    coarse = binned(Image(np.zeros(grid.shape, np.float32), grid.affine), 2.0).grid
    high = visits[0].carried(dose, coarse).data > 0.5 * dose.data.max()
    points = coarse.points()[high]
    shifts = [x.warp.sample(points) if x.warp else 0 * points for x in visits]
    return not high.any() or all(
        np.linalg.norm(x - shifts[0], axis=1).mean() <= _APART for x in shifts
    )


def _conforms(dose: Image, visit: Seen) -> bool:
    """Whether the dose, by its coordinates, is shaped around that visit's lesion.

    A dose in another space does not do that by chance, so this proves the space where the headers
    do not.
    """
    for labels in (CORE, CAVITY), (CORE, OEDEMA, CAVITY):
        target = padded(visit.part(*labels).cropped(), _WIDEST_MARGIN)
        high = dose.resampled(target.grid).data >= 0.8 * dose.data.max()
        if not (high.any() and target.data.any()):
            continue
        away = straight_distance(target.with_data(target.data > 0), _WIDEST_MARGIN)
        margin = np.quantile(away, high.mean(), method="lower")
        widened = away <= margin
        dice = 2 * (high & widened).sum() / (high.sum() + widened.sum())
        centres = transform(target.affine, [np.argwhere(x).mean(axis=0) for x in (high, widened)])
        radius = np.cbrt(0.75 / np.pi * high.sum() * target.grid.voxel_volume)
        is_centred = np.linalg.norm(centres[0] - centres[1]) <= _OFF_CENTRE * radius
        if np.isfinite(margin) and dice >= _CONFORMITY and is_centred:
            return True
    return False


def _require_hit(
    course: ListedTreatment, dose: Image, peak: float, visits: Sequence[Visit]
) -> None:
    """Some focus of the visit before the course, or of the one after it, must be its target."""
    from scipy import ndimage

    if course.end < 0:  # The lesion that it was aimed at may be gone by the first visit.
        return
    means = [0.0]
    for visit in (
        last_shown(visits, course.start),
        *[x for x in visits if x.day > course.start][:1],
    ):
        target = gross_tumor(visit)
        foci, count = ndimage.label(target.data >= 0.5)
        means += list(ndimage.mean(dose.resampled(target.grid).data, foci, range(1, count + 1)))
    if max(means) < _LEAST_COVER * peak:
        raise InputError(
            f"{course.place}: {course.dose} gives the tumor only {max(means):.1f} of its "
            f"{peak:.1f} Gy; leave it out if it was aimed at another lesion, or else {_REMEDY}"
        )

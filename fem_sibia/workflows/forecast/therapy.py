"""The treatments of a table, as cavities and doses in the last visit's brain."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from fem_sibia.errors import InputError
from fem_sibia.geodesic.plans import straight_distance
from fem_sibia.geodesic.targets import Expansion
from fem_sibia.growth.course import Visit
from fem_sibia.growth.habitat import Brain
from fem_sibia.growth.treatment import Treatment
from fem_sibia.imaging import background
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.imaging.masks import union
from fem_sibia.imaging.pyramid import binned, padded
from fem_sibia.io.images.dose import read_dose
from fem_sibia.io.images.headers import read_header
from fem_sibia.io.visits import Diary, ListedTreatment
from fem_sibia.settings.plan import PlanSettings
from fem_sibia.workflows.forecast.scans import Seen
from fem_sibia.workflows.plan.scan import CAVITY, CORE

logger = logging.getLogger(__name__)

_PENUMBRA = 3.0
"""Millimetres."""
_SHRUNK = 0.9


def dose_of(course: ListedTreatment, diary: Diary) -> tuple[Image, int]:
    """Its image, and the visit in whose space that lies: by its frame or grid, or by the date."""
    assert isinstance(course.dose, Path)
    dose, frame = read_dose(course.dose, course.fractions)
    headers = [read_header(visit.scan) for visit in diary.visits]
    fitting = [n for n, x in enumerate(headers) if frame and x.frame == frame]
    if frame and not fitting and all(x.frame for x in headers):
        raise InputError(
            f"{course.place}: {course.dose} is in the frame of reference of no visit; resample it "
            "onto the scan that it was planned on"
        )
    fitting = fitting or [n for n, x in enumerate(headers) if x.grid.matches(dose.grid)]
    fitting = fitting or list(range(len(headers)))
    return dose, max(
        (n for n in fitting if diary.visits[n].day <= course.start), default=fitting[0]
    )


def delivered(diary: Diary, seen: Sequence[Seen], grid: Grid) -> dict[Path, Image]:
    """The dose images, on the last visit's brain."""
    doses = {}
    for course in diary.treatments:
        if isinstance(course.dose, Path):
            dose, n = dose_of(course, diary)
            target = seen[n].part(CORE, CAVITY)
            mean = np.average(dose.resampled(target.grid).data, weights=target.data + 1e-9)
            if mean < 0.25 * dose.data.max():
                raise InputError(
                    f"{course.place}: {course.dose} gives the tumor of {seen[n].listed.seg} only "
                    f"{mean:.1f} Gy; resample it onto the scan of that visit"
                )
            logger.info("the dose is read in the space of day %g", diary.visits[n].day)
            doses[course.dose] = binned(seen[n].carried(dose, grid), 2.0)
    return doses


def treatments_of(
    listed: Sequence[ListedTreatment],
    visits: Sequence[Visit],
    doses: dict[Path, Image],
    brain: Brain,
) -> tuple[Treatment, ...]:
    """What lies after the last of these `visits` is planned on that one."""
    found = list(_cavities(sorted(x.start for x in listed if x.kind == "surgery"), visits))
    for course in listed:
        if course.kind == "chemotherapy":
            found.append(Treatment(course.kind, course.start, course.end + 1))
        elif course.kind == "radiotherapy":
            if isinstance(course.dose, Path):
                dose = doses[course.dose]
            else:
                latest = max(
                    (x for x in visits if x.day <= course.start), default=visits[0], key=_day
                )
                cut = [x.image for x in found if x.kind == "surgery" and x.start <= course.start]
                dose = _by_guideline(union(_gross(latest), *cut[-1:]), brain, course.dose or 0)
            found.append(Treatment(course.kind, course.start, course.end, dose, course.fractions))
    return tuple(found)


def _day(visit: Visit) -> float:
    return visit.day


def _channel(visit: Visit, channel: int) -> Image:
    return visit.scan.image.with_data(np.ascontiguousarray(visit.scan.image.data[..., channel]))


def _gross(visit: Visit) -> Image:
    """Its cavity and its core; or with neither, all of the tumor."""
    data = visit.scan.image.data
    inner = data[..., 1:].sum(axis=3)
    return visit.scan.image.with_data(inner if inner.max() >= 0.5 else data[..., 0].copy())


def _cavities(surgeries: list[float], visits: Sequence[Visit]) -> Iterator[Treatment]:
    """Each visit's cavity is there from the visit before it, or from a surgery between the two."""
    before = None
    for visit in visits:
        # A scan on the day of surgery came before it, unless it shows a cavity.
        due = [x for x in surgeries if x < visit.day or (x == visit.day and visit.scan.has_cavity)]
        surgeries, cavity = surgeries[len(due) :], _channel(visit, 2)
        day = -1.0 if before is None else min(due[0], visit.day - 0.01) if due else before.day
        if before and due and not visit.scan.has_cavity:
            cavity = _gross(before)
            cavity.data[_channel(visit, 0).resampled(cavity.grid).data > 0] = 0
        if cavity.data.any() or (before and before.scan.has_cavity):
            yield Treatment("surgery", day, day, cavity)
        before = visit
    for day in surgeries[:1]:
        yield Treatment("surgery", day, day, _gross(visits[-1]))


def _by_guideline(gross: Image | None, brain: Brain, gray: float) -> Image:
    """That dose in the PTV of `plan`, falling off beyond it."""
    assert gross
    usual, voxel = PlanSettings(), min(brain.levels)
    box = brain.box(voxel, gross.grid.corners(), usual.ctv_mm)
    gtv = Image(background.filled(gross.resampled(box.grid).data >= 0.5), box.grid.affine)
    room, none = brain.tissue(box, 1)[..., :2].sum(axis=3) > 0.25, np.zeros(box.grid.shape, bool)
    ctv = Expansion.of(gtv, room | gtv.data, none, none, usual.ctv_mm).by(usual.ctv_mm)
    # The edge of the field lies a penumbra's two deviations outside the PTV.
    field = padded(binned(gtv.with_data(ctv), 2.0), usual.ptv_mm + 5 * _PENUMBRA)
    away = straight_distance(field.with_data(field.data >= 0.5), usual.ptv_mm + 2 * _PENUMBRA)
    return field.with_data(gray * np.isfinite(away).astype(np.float32)).blurred(_PENUMBRA)


def warn_of_surprises(listed: Sequence[ListedTreatment], visits: Sequence[Visit]) -> None:
    for before, after in zip(visits, visits[1:], strict=False):
        kinds = {x.kind for x in listed if x.start <= after.day and x.end >= before.day}
        span = f"from day {before.day:g} to day {after.day:g}"
        if after.scan.has_cavity and not before.scan.has_cavity and "surgery" not in kinds:
            logger.warning("a cavity appears %s; surgery is assumed at the start of that", span)
        elif "surgery" in kinds and not (after.scan.has_cavity or before.scan.has_cavity):
            logger.warning("no cavity follows the surgery %s; the core that went is taken", span)
        elif after.millilitres < _SHRUNK * before.millilitres and not kinds:
            logger.warning(
                "the tumor shrinks from %.1f to %.1f mL %s, with no treatment stated; the model "
                "cannot do that, so its rates are too low. List what was given in --treatments",
                *(before.millilitres, after.millilitres, span),
            )

"""The treatments of a table, as cavities and doses in the last visit's brain."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from fem_sibia.geodesic.plans import straight_distance
from fem_sibia.geodesic.targets import Expansion
from fem_sibia.growth.brain import Brain
from fem_sibia.growth.longitudinal import Visit
from fem_sibia.growth.treatment import Treatment
from fem_sibia.imaging import background
from fem_sibia.imaging.image import Image
from fem_sibia.imaging.masks import union
from fem_sibia.imaging.pyramid import binned, padded
from fem_sibia.io.courses import ListedTreatment
from fem_sibia.settings.plan import PlanSettings

_PENUMBRA = 3.0
"""Millimetres."""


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
                latest = last_shown(visits, course.start)
                cut = [x.image for x in found if x.kind == "surgery" and x.start <= course.start]
                dose = _by_guideline(union(gross_tumor(latest), *cut[-1:]), brain, course.dose or 0)
            found.append(Treatment(course.kind, course.start, course.end, dose, course.fractions))
    return tuple(found)


def last_shown(visits: Sequence[Visit], day: float) -> Visit:
    """The latest visit up to that day that shows a lesion, or else the first that does."""
    shown = [x for x in visits if x.scan.image.data.any()]
    return next((x for x in reversed(shown) if x.day <= day), shown[0])


def channel(visit: Visit, number: int) -> Image:
    """A visit's whole tumor (0), its core (1) or its cavity (2)."""
    return visit.scan.image.with_data(np.ascontiguousarray(visit.scan.image.data[..., number]))


def gross_tumor(visit: Visit) -> Image:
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
        surgeries, cavity = surgeries[len(due) :], channel(visit, 2)
        day = -1.0 if before is None else min(due[0], visit.day - 0.01) if due else before.day
        if before and due and not visit.scan.has_cavity:
            cavity = gross_tumor(before)
            cavity.data[channel(visit, 0).resampled(cavity.grid).data > 0] = 0
        if cavity.data.any() or (before and before.scan.has_cavity):
            yield Treatment("surgery", day, day, cavity)
        before = visit
    for day in surgeries[:1]:
        yield Treatment("surgery", day, day, gross_tumor(last_shown(visits, day)))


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

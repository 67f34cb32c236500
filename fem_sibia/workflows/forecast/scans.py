"""The visits of a forecast: read, aligned with the last one, and joined into one anatomy."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.anatomy.filling import fill_under_tumor, with_open_sulci
from fem_sibia.anatomy.tissues import estimate_tissues
from fem_sibia.backends.choice import Backend
from fem_sibia.errors import InputError, SibiaError
from fem_sibia.growth.longitudinal import Visit
from fem_sibia.growth.scan import Scan
from fem_sibia.imaging import intensity
from fem_sibia.imaging.anatomy import Anatomy, Lesion
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.imaging.pyramid import binned, padded
from fem_sibia.io.images import subjects
from fem_sibia.io.images.scans import read_scan
from fem_sibia.io.images.segments import NothingMarked, Segments
from fem_sibia.io.images.volumes import read_labels
from fem_sibia.io.visits import Diary, ListedVisit
from fem_sibia.maps.flows import Deformation
from fem_sibia.maps.whole import Map
from fem_sibia.registration import contrasts, folds
from fem_sibia.registration.domain import Domain
from fem_sibia.registration.stages import Registration, Source
from fem_sibia.settings.forecast import ForecastSettings
from fem_sibia.settings.register import RegisterSettings
from fem_sibia.workflows import schedule
from fem_sibia.workflows.pair import Scans
from fem_sibia.workflows.plan.scan import CAVITY, CORE, OEDEMA, coarsened

logger = logging.getLogger(__name__)

_ONE_BRAIN = {False: 0.55, True: 0.25}
"""A correlation of detail after the rigid step that shows one brain even if the folds do not,
within one contrast and between two."""
_ONE_CONTRAST = 0.72
"""Below this correlation, a map that matched intensities would follow contrast agent. Real T1s of
one person have 0.50 to 0.65 if only one has the agent, and 0.91 to 0.94 if neither has."""


@dataclass(frozen=True, eq=False)
class Seen:
    """A visit in its own world: the stripped scan, and labels as `plan` has them."""

    listed: ListedVisit
    scan: Image
    labels: Image
    has_core: bool
    warp: Image | None = None
    """From the last visit to this one."""
    necrosis: Image | None = None

    @classmethod
    def read(cls, listed: ListedVisit, choice: Mapping[str, Any]) -> "Seen":
        logger.info("reading the visit of day %g", listed.day)
        try:
            files = listed.scan, listed.seg
            brain, lesion = subjects.read_scans(*files, strip=True, resected=True, **choice)
        except NothingMarked:
            brain, lesion = read_scan(listed.scan, strip=True), None
            intensity.check_brain(brain, listed.scan)
        scan, labels = coarsened(brain, lesion)
        scan = scan.cropped(2).canonical()
        dead = lesion and lesion.necrosis
        necrosis = binned(dead.cropped(2), 1.0) if dead else None
        labels = labels.cropped().canonical()
        return cls(listed, scan, labels, bool(lesion and lesion.core), necrosis=necrosis)

    @classmethod
    def restored(cls, listed: ListedVisit, arrays: Mapping[str, NDArray]) -> "Seen":
        names = ("scan", "labels", "warp", "necrosis")
        images: Any = {x: Image(arrays[x], arrays[f"{x}_affine"]) for x in names if x in arrays}
        return cls(listed, has_core=bool(arrays["has_core"]), **images)

    def arrays(self) -> dict[str, NDArray]:
        images = {name: x for name, x in vars(self).items() if isinstance(x, Image)}
        arrays = {name: x.data for name, x in images.items()} | {
            "has_core": np.array(self.has_core)
        }
        return arrays | {f"{name}_affine": x.affine for name, x in images.items()}

    def part(self, *labels: int) -> Image:
        return self.labels.with_data(np.isin(self.labels.data, labels).astype(np.float32))

    @property
    def lesion(self) -> Image:
        """On the scan's grid."""
        return self.part(CORE, OEDEMA, CAVITY).resampled(self.scan.grid)

    def carried(self, image: Image, grid: Grid) -> Image:
        """An image in this visit's world, on a grid in the last one's."""
        if self.warp is None:
            return image.resampled(grid)
        return Image(image.sample(grid.points() + self.warp.resampled(grid).data), grid.affine)

    def in_last(self, grid: Grid) -> Scan:
        parts = self.part(CORE, OEDEMA), self.part(CORE), self.part(CAVITY)
        stacked = self.labels.with_data(np.stack([x.data for x in parts], axis=3))
        moved = self.carried(stacked, grid).cropped(3)
        tumor, core, cavity = (moved.with_data(x.round(3)) for x in np.moveaxis(moved.data, 3, 0))
        scan = Scan.of(Lesion(tumor, core if self.has_core else None, cavity))
        return replace(scan, necrosis=self.necrosis and self.carried(self.necrosis, moved.grid))

    @cached_property
    def tissues(self) -> Image:
        logger.info("estimating the tissues of day %g", self.listed.day)
        return estimate_tissues(self.scan, self.lesion, subjects.read_atlas(None).anatomy).tissues

    def aligned(self, last: "Seen") -> "Seen":
        """Rigidly, and then by a smooth map, with both lesions left out."""
        logger.info("aligning the visit of day %g with the last", self.listed.day)
        try:
            whole = _registered(self, last)
        except SibiaError as error:
            raise InputError(
                f"{self.listed.place}: {self.listed.scan} does not align with the last visit, "
                f"{last.listed.scan} ({str(error).partition(';')[0]}); check that both show one "
                "patient's whole brain, or leave that visit out"
            ) from None
        grid = padded(binned(last.scan, 3.0), 6.0).grid
        return replace(self, warp=Image(whole.displacement(grid), grid.affine))


def in_last(seen: Sequence[Seen]) -> list[Visit]:
    """What each visit shows, in the last one's brain."""
    found = [Visit(x.listed.day, x.in_last(seen[-1].scan.grid)) for x in seen]
    if shown := [x.scan.image for x in found if x.scan.image.data.any()]:
        # The mesh holds the grids of all visits, so an empty one must not span the brain.
        none = Scan.of(Lesion(shown[0].with_data(0 * shown[0].data[..., 0])))
        found = [x if x.scan.image.data.any() else Visit(x.day, none) for x in found]
    return found


def _registered(visit: Seen, last: Seen) -> Map:
    moving, fixed = intensity.normalise(visit.scan, last.scan)
    scans, comm = Scans(moving, moving, fixed, visit.lesion, last.lesion), MPI.COMM_SELF
    found = scans.align(RegisterSettings(rigid=True), comm)
    likeness = contrasts.likeness(moving, fixed, found) if found.differ else found.overall
    alike = folds.likeness(moving, fixed, found.matrix, last.lesion)
    logger.info("their detail has a correlation of %.2f, and their folds of %.2f", likeness, alike)
    if likeness < _ONE_BRAIN[found.differ] and alike < folds.ONE_BRAIN:
        raise InputError(
            f"their detail has a correlation of only {likeness:.2f}, and their folds of {alike:.2f}"
        )
    scans = scans.without_unshared(found.matrix, comm)
    stages = schedule.between_visits(across=found.differ or found.overall < _ONE_CONTRAST)
    domain = Domain(moving, fixed, found.matrix, [x.voxel for x in stages], Backend(), comm)
    deformation = Deformation(domain.box(stages[-1].voxel), ())
    for stage in stages:
        level = Registration(domain, stage.voxel, scans.pair(domain, stage))
        deformation = level.solve(stage, deformation, Source()).deformation
    return Map.of(found.matrix, deformation)


def choice_of(diary: Diary, settings: ForecastSettings) -> dict[str, Any]:
    """How to read the labels. A 4 that comes beside a 3, and only with surgery, is the cavity."""
    choice = {name: getattr(settings, name) for name in ("scheme", "labels", "roi")}
    surgery = min((x.start for x in diary.treatments if x.kind == "surgery"), default=None)
    if surgery is None or any(choice.values()) or any(Segments.of(x.seg) for x in diary.visits):
        return choice
    with suppress(InputError):
        used = [(x.day, set(np.unique(read_labels(x.seg).cropped().data))) for x in diary.visits]
        every = set().union(*(labels for _, labels in used))
        if {3, 4} <= every <= set(range(5)) and all(day >= surgery for day, x in used if 4 in x):
            logger.info("label 4 comes with the surgery, so the labels are read as brats2024")
            choice["scheme"] = "brats2024"
    return choice


def tissues_of(visits: Sequence[Seen], grid: Grid) -> Image:
    """The latest visit's tissues. Under its lesion, those of the visit with the smallest."""
    latest = visits[-1]
    clearest = min(
        visits, key=lambda x: np.count_nonzero(x.labels.data) * x.labels.grid.voxel_volume
    )
    tissues, hole = (latest.carried(x, grid).data for x in (latest.tissues, latest.lesion))
    if clearest is not latest:
        tissues += hole[..., None] * clearest.carried(clearest.tissues, grid).data
        hole *= clearest.carried(clearest.lesion, grid).data
    whole = fill_under_tumor(Anatomy(Image(tissues, grid.affine), Image(hole, grid.affine)))
    return with_open_sulci(whole.tissues)

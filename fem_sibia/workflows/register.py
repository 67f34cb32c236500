"""`register`: align two scans of a brain."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.backends.choice import Backend
from fem_sibia.errors import InputError
from fem_sibia.imaging import coverage
from fem_sibia.imaging.image import Grid, Image, scaled
from fem_sibia.imaging.pyramid import binned, padded
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.fields import rounded
from fem_sibia.io.images.subjects import list_atlas
from fem_sibia.io.images.volumes import read_grid, write_image
from fem_sibia.io.runs.folder import RunFolder, describe_space
from fem_sibia.io.runs.result import Result
from fem_sibia.io.runs.settings import resumed
from fem_sibia.io.xdmf import write_fields
from fem_sibia.maps.flows import Flow
from fem_sibia.maps.picture import Picture
from fem_sibia.maps.whole import Map
from fem_sibia.parallel.slabs import Slabs
from fem_sibia.registration import explained
from fem_sibia.registration.domain import Domain
from fem_sibia.registration.plainness import refuse_plain_shapes
from fem_sibia.registration.stages import Pair, Stage
from fem_sibia.runtime import progress
from fem_sibia.runtime.ranks import dealt, on_root
from fem_sibia.settings.forms import Forms
from fem_sibia.settings.register import RegisterSettings
from fem_sibia.workflows import outputs, resources, schedule
from fem_sibia.workflows.match import Match
from fem_sibia.workflows.pair import Scans
from fem_sibia.workflows.resources import REGISTRATION_BYTES
from fem_sibia.workflows.transport.problem import TransportProblem

logger = logging.getLogger(__name__)

_FINEST = 0.5
"""Millimetres: the least resolution that is taken unasked."""
_SAME_BRAIN = 0.75
"""The correlation of detail after the affine step. Two people's scans have about 0.5."""
_TUKEY_LIMITS = (50, 110, 255)
_FREESURFER_WHITE = 110


def register(
    moving: PathLike,
    fixed: PathLike,
    out: PathLike,
    *,
    moving_lesion: PathLike | None = None,
    fixed_lesion: PathLike | None = None,
    settings: RegisterSettings | None = None,
    forms: Forms | None = None,
    force: bool = False,
    resume: bool = False,
    comm: MPI.Comm | None = None,
) -> Result:
    """Register `moving` to `fixed`, and write the map and its inverse to the folder `out`.

    A lesion is a mask, in the space of its own scan, of what the misfit is to ignore.
    """
    settings, comm = settings or RegisterSettings(), comm or MPI.COMM_SELF
    if resume and not force:
        settings = on_root(comm, partial(resumed, settings, out))
    grids = read_grid(moving), read_grid(fixed)
    resolution = resources.resolution_for(settings.resolution, grids[1])
    backend = Backend.of(settings, comm, forms)
    if settings.preset == "paper":
        backend = replace(backend, name="tetrahedra")
    resources.require_room("registration", grids[1], resolution, REGISTRATION_BYTES, backend, comm)
    inputs = {
        "moving": moving,
        "fixed": fixed,
        "moving_lesion": moving_lesion,
        "fixed_lesion": fixed_lesion,
    }
    size = 8 * sum(int(np.prod(grid.shape)) for grid in grids)
    with RunFolder(
        out,
        command="register",
        settings=settings,
        inputs=inputs,
        arguments=backend.forms.described(),
        force=force,
        resume=resume,
        comm=comm,
        disk_bytes=size,
    ) as run:
        if run.finished:
            return run.finished
        resources.compile_ahead(backend)
        saved = run.load_checkpoint()
        scans = Scans.read(
            (moving, fixed), (moving_lesion, fixed_lesion), settings, run.path(""), comm
        )
        kept = [Slabs.share(image, comm) for image in (scans.original, scans.moving, scans.fixed)]
        start = _Start.restored(*saved) if saved else _Start.of(scans, settings, comm)
        matrix, scale = start.matrix, start.scale
        if scale != 1:
            resolution = settings.resolution or max(float(grids[1].spacing.min()), 1 / scale)
        elif saved:  # the memory that is free may have changed
            resolution = saved[0].get("resolution", resolution)
        elif finer := _finer(settings, grids, backend, comm):
            logger.info("both scans are finer than 1 mm; solving at %g mm", finer)
            resolution = finer
        lesions = scans.lesions(matrix)
        history: list[dict[str, Any]] = []
        if settings.rigid:
            lattice = padded(binned(scans.fixed, 8 / scale), 8 / scale).grid
            whole = Map.of_affine(matrix, lattice, comm)
        else:
            used = replace(settings, misfit="information") if start.across else settings
            first = saved[0]["history"][0]["resolution_mm"] * scale if saved else None
            stages = schedule.stages(used, round(resolution * scale, 6), first)
            domain, pairs, ignored = start.set_up(scans, stages, backend, comm)
            del scans
            whole, history = _solve(run, start, domain, stages, pairs, saved)
            del domain
        images = (slabs.gather() for slabs in kept)
        original, source, target = (image.with_data(image.data[..., 0]) for image in images)
        brain = target.with_data(target.data > 0)
        regularity = whole.unfold(settings.min_determinant, brain)
        logger.info("writing the map")
        outputs.write_map(run.path(""), whole, *grids, comm)

        before = Image(source.data, np.linalg.solve(matrix, source.affine))
        after = whole.pull(source, padded(target, 4 / scale).grid)
        warped = whole.pull(original, grids[1], stored=rounded)
        picture = Picture.of(whole, target.grid, 2 / scale)
        fields = {"fixed": target, "moving_affine": before, "warped": after}

        def describe() -> dict[str, Any]:
            match = Match(
                picture, before, after, target, lesions, scale, settings.rigid, start.across
            )
            match.check()
            # The default atlas is an average, which no map makes as sharp as a scan.
            if history and not start.across and Path(moving) != list_atlas(None).files[-1]:
                guessed = settings.contrasts == "auto"
                explained.check(picture, before, after, target, ignored, resolution, scale, guessed)
            record = run.record(
                metrics=({} if start.across else _misfits(before, after, target, grids[1]))
                | regularity
                | {"unmatched_share": match.unmatched.share},
                notes=list(match.doubts()),
                history=history,
                stopped=history[-1]["stopped"] if history else "rigid",
                contrasts_differ=start.across,
                affine=matrix,
                resolution_mm=resolution,
                spaces={"moving": describe_space(moving), "fixed": describe_space(fixed)},
            )
            match.write_page(run.path(""), record)
            return record

        def write_images() -> None:
            write_image(run.path("warped.nii.gz"), warped)
            shown = fields | picture.fields
            write_fields(run.path("fields.xdmf"), shown, region=target, spacing=2 / scale)

        tasks: list[Callable[[], Any]] = [describe, write_images]
        return run.finish(dealt(comm, tasks)[0])


def _finer(
    settings: RegisterSettings, grids: tuple[Grid, Grid], backend: Backend, comm: MPI.Comm
) -> float | None:
    """A resolution below 1 mm, if none was chosen and both scans have that detail on every axis."""
    detail = max(round(float(grid.spacing.max()), 3) for grid in grids)
    if settings.resolution or settings.rigid or detail >= 1:
        return None
    fitting = resources.finest_fitting(grids[1], REGISTRATION_BYTES, backend, comm)
    return finer if (finer := max(detail, _FINEST, fitting)) < 1 else None


@dataclass(frozen=True, eq=False)
class _Start:
    """What the affine step has found."""

    matrix: NDArray
    across: bool
    """Whether the scans differ in contrast."""
    scale: float
    """The solve's lengths are an adult's, so a smaller brain is solved for in a larger world."""
    strangers: bool
    """Whether the scans seem to be of two brains, which share boundaries but no finer detail."""

    @classmethod
    def of(cls, scans: Scans, settings: RegisterSettings, comm: MPI.Comm) -> "_Start":
        found = scans.align(settings, comm)
        if found.differ:
            if settings.misfit in ("huber", "l2") or settings.preset == "paper":
                raise InputError(
                    "the two scans differ in contrast, so their difference means nothing; leave "
                    "out --misfit and --preset, or give --contrasts same if they do not differ"
                )
            logger.info("the scans differ in contrast")
        if (scale := scans.enlargement(found.matrix)) != 1:
            logger.info("the brain is small, so all lengths are divided by %.3g", scale)
        return cls(found.matrix, found.differ, scale, found.overall < _SAME_BRAIN)

    @classmethod
    def restored(cls, state: dict[str, Any], arrays: dict[str, NDArray]) -> "_Start":
        unknown: dict[str, Any] = {"across": False, "scale": 1.0, "strangers": False}
        return cls(arrays["affine"], **{name: state.get(name, x) for name, x in unknown.items()})

    def set_up(
        self, scans: Scans, stages: list[Stage], backend: Backend, comm: MPI.Comm
    ) -> tuple[Domain, dict[float, Pair], list[Image]]:
        """The boxes, the images of each level, and what the misfit ignores in the fixed world."""
        on_root(comm, partial(refuse_plain_shapes, scans.moving, scans.fixed, self.matrix))
        zoom = np.diag([*[self.scale] * 3, 1])
        matrix = zoom @ self.matrix @ np.linalg.inv(zoom)
        scans = scans.scaled(self.scale).without_unshared(matrix, comm)
        cuts = replace(
            scans,
            moving_lesion=coverage.unseen(scans.moving),
            fixed_lesion=coverage.unseen(scans.fixed),
        )
        ignored = [scaled(x, 1 / self.scale) for own in (scans, cuts) for x in own.lesions(matrix)]
        levels = {stage.voxel: stage for stage in stages}
        domain = Domain(scans.moving, scans.fixed, matrix, list(levels), backend, comm)
        if self.strangers and stages[0].misfit == "correlation":
            scans = scans.stepped(comm)
        pairs = {voxel: scans.pair(domain, stage) for voxel, stage in levels.items()}
        return domain, pairs, ignored


def _solve(
    run: RunFolder,
    start: _Start,
    domain: Domain,
    stages: list[Stage],
    pairs: dict[float, Pair],
    saved: tuple[dict[str, Any], dict[str, NDArray]] | None,
) -> tuple[Map, list[dict[str, Any]]]:
    scale = start.scale
    state = {"scale": scale, "across": start.across, "strangers": start.strangers}
    state["resolution"] = stages[-1].voxel / scale
    history, arrays = (saved[0]["history"], saved[1]) if saved else ([], {})
    flows = tuple(
        Flow.restored(domain.box(stage.voxel), arrays.pop(f"flow_{n}"))
        for n, stage in enumerate(stages[: len(history)])
    )
    if history:
        logger.info("resuming after velocity %d", len(history))
    costs = [stage.iterations / stage.voxel**3 for stage in stages]
    problem = TransportProblem.prepared(domain, stages, lambda x: pairs.pop(x.voxel), scale)
    for deformation, row in problem.velocities(flows):
        history.append(row)
        progress.reached(0.12 + 0.75 * sum(costs[: len(history)]) / sum(costs))
        if len(history) < len(stages):  # the largest checkpoint would save the least
            fields = {f"flow_{n}": flow.collect() for n, flow in enumerate(deformation.flows)}
            run.save_checkpoint(state | {"history": history}, fields | {"affine": start.matrix})
            del fields
    return Map.of(start.matrix, deformation, scale), history


def _misfits(before: Image, after: Image, fixed: Image, grid: Grid) -> dict[str, float]:
    """The L2 norm of the difference against the affine step's, and the paper's Tukey norms."""
    target = fixed.resampled(after.grid).data
    first, last = before.resampled(after.grid).data - target, after.data - target
    squares = np.square(last[last != 0])
    start = max(np.square(first).sum(dtype=np.float64), 1e-6 * np.count_nonzero(target))
    metrics = {"l2_ratio": float(np.sqrt(squares.sum(dtype=np.float64) / start))}
    for c in _TUKEY_LIMITS:
        rest = np.maximum(1 - squares * np.float32((_FREESURFER_WHITE / c) ** 2), 0)
        total = c**2 / 2 * (1 - rest * rest * rest).sum(dtype=np.float64)
        metrics[f"tukey_{c}"] = float(total / np.prod(grid.shape))
    return metrics

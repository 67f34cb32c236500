"""`register`: align two skull-stripped scans."""

import logging
from collections.abc import Callable
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia import runtime
from fem_sibia.backends.choice import Backend
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.imaging.pyramid import padded
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.volumes import read_grid, write_image
from fem_sibia.io.runs.folder import RunFolder, describe_space
from fem_sibia.io.runs.result import Result
from fem_sibia.io.xdmf import write_fields
from fem_sibia.maps.flows import Deformation, Flow
from fem_sibia.maps.whole import Map
from fem_sibia.parallel.slabs import Slabs
from fem_sibia.registration.domain import Domain
from fem_sibia.registration.stages import LevelRegistration, Pair, Stage
from fem_sibia.report import Panel, write_report
from fem_sibia.runtime.ranks import dealt
from fem_sibia.settings.forms import Forms
from fem_sibia.settings.register import RegisterSettings
from fem_sibia.workflows import outputs, resources, schedule
from fem_sibia.workflows.pair import Scans

logger = logging.getLogger(__name__)

_BYTES_PER_VOXEL = 220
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
    settings, comm = settings or RegisterSettings(), comm or MPI.COMM_WORLD
    grids = read_grid(moving), read_grid(fixed)
    resolution = resources.resolution_for(settings.resolution, grids[1])
    backend = Backend.of(settings, comm, forms)
    if settings.preset == "paper":
        backend = replace(backend, name="tetrahedra")
    resources.require_room("registration", grids[1], resolution, _BYTES_PER_VOXEL, backend, comm)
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
        saved = run.load_checkpoint()
        scans = Scans.read(moving, fixed, moving_lesion, fixed_lesion, comm)
        matrix = saved[1]["affine"] if saved else scans.align(comm)
        kept = [Slabs.share(image, comm) for image in (scans.original, scans.moving, scans.fixed)]
        # The solve's lengths are an adult's, so a smaller brain is solved for in a larger world.
        scale = saved[0].get("scale", 1.0) if saved else scans.enlargement(matrix)
        if scale != 1:
            logger.info("the brain is small, so all lengths are divided by %.3g", scale)
            resolution = settings.resolution or max(float(grids[1].spacing.min()), 1 / scale)
        stages, zoom = (
            schedule.stages(settings, round(resolution * scale, 6)),
            np.diag([*[scale] * 3, 1]),
        )
        enlarged = zoom @ matrix @ np.linalg.inv(zoom)
        scans = scans.scaled(scale).without_unshared(enlarged, comm)
        levels = {stage.voxel: stage for stage in stages}
        domain = Domain(scans.moving, scans.fixed, enlarged, list(levels), backend, comm)
        pairs = {voxel: scans.pair(domain, stage) for voxel, stage in levels.items()}
        del scans

        def save(history: list[dict[str, Any]], flows: dict[str, NDArray]) -> None:
            run.save_checkpoint({"history": history, "scale": scale}, flows | {"affine": matrix})

        deformation, history = _solve(domain, stages, pairs, scale, saved, save)
        whole = Map.of(matrix, deformation)
        lattice = Grid(whole.lattice.shape, np.linalg.solve(zoom, whole.lattice.affine))
        whole = replace(whole, lattice=lattice)
        del deformation, domain
        runtime.release_memory()
        images = (slabs.gather() for slabs in kept)
        original, source, target = (image.with_data(image.data[..., 0]) for image in images)
        brain = target.with_data(target.data > 0)
        regularity = whole.unfold(settings.min_determinant, brain, comm)
        logger.info("writing the map")
        outputs.write_map(run.path(""), whole, *grids, comm)

        before = Image(source.data, np.linalg.solve(matrix, source.affine))
        after = whole.pull(source, padded(target, 4 / scale).grid, comm)
        fields = {"fixed": target, "moving_affine": before, "warped": after}

        def describe() -> dict[str, Any]:
            record = run.record(
                metrics=_misfits(before, after, target, grids[1]) | regularity,
                history=history,
                stopped=history[-1]["stopped"],
                affine=matrix,
                resolution_mm=resolution,
                spaces={"moving": describe_space(moving), "fixed": describe_space(fixed)},
            )
            _report(run, record, whole, before, after, target)
            return record

        tasks: list[Callable[[], Any]] = [
            describe,
            lambda: write_image(run.path("warped.nii.gz"), whole.pull(original, grids[1])),
            lambda: write_fields(
                run.path("fields.xdmf"),
                fields | outputs.map_fields(whole),
                region=target,
                spacing=2 / scale,
            ),
        ]
        return run.finish(dealt(comm, tasks)[0])


def _solve(
    domain: Domain,
    stages: list[Stage],
    pairs: dict[float, Pair],
    scale: float,
    saved: tuple[dict[str, Any], dict[str, NDArray]] | None,
    save: Callable[[list[dict[str, Any]], dict[str, NDArray]], None],
) -> tuple[Deformation, list[dict[str, Any]]]:
    history, arrays = (saved[0]["history"], saved[1]) if saved else ([], {})
    flows = tuple(
        Flow.restored(domain.box(stage.voxel), arrays.pop(f"flow_{n}"))
        for n, stage in enumerate(stages[: len(history)])
    )
    if history:
        logger.info("resuming after velocity %d", len(history))
    deformation = Deformation(domain.box(stages[-1].voxel), flows)
    for voxel, group in groupby(stages[len(history) :], lambda stage: stage.voxel):
        remaining = list(group)
        level = LevelRegistration(domain, remaining[0], pairs.pop(voxel))
        for stage in remaining:
            deformation, row = level.solve(stage, deformation)
            history.append({"stage": len(history) + 1} | row | {"resolution_mm": voxel / scale})
            logger.info(
                "velocity %d of %d, at %g mm: objective down %.1f%% in %d iterations (%s)",
                *(len(history), len(stages), voxel / scale),
                100 * (1 - row["objective_after"] / (row["objective_before"] or 1)),
                *(row["iterations"], row["stopped"]),
            )
            save(history, {f"flow_{n}": flow.collect() for n, flow in enumerate(deformation.flows)})
        del level
    return deformation, history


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


def _report(
    run: RunFolder, record: dict[str, Any], whole: Map, before: Image, after: Image, fixed: Image
) -> None:
    outline = {"fixed white matter": fixed.with_data(fixed.data * np.float32(0.5 / 0.87))}
    panels = [
        Panel("Fixed", fixed, contours=outline),
        Panel("Moving, after the affine step", before, contours=outline),
        Panel("Moving, registered", after, contours=outline),
        Panel("det J", outputs.brain_determinant(whole, fixed), "jacobian"),
    ]
    write_report(run.path(""), record, panels, focus=outputs.centre_of(fixed))

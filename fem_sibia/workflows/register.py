"""`register`: align two skull-stripped scans."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.backends.choice import Backend
from fem_sibia.errors import InputError
from fem_sibia.imaging import coverage, intensity
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.imaging.pyramid import padded
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.volumes import read_grid, read_image, write_image
from fem_sibia.io.runs.folder import RunFolder, describe_space
from fem_sibia.io.runs.result import Result
from fem_sibia.io.xdmf import write_fields
from fem_sibia.maps.flows import Deformation, Flow
from fem_sibia.maps.whole import Map
from fem_sibia.parallel.slabs import Slabs
from fem_sibia.registration import affine
from fem_sibia.registration.domain import Domain
from fem_sibia.registration.stages import LevelRegistration, Pair, Stage
from fem_sibia.report import Panel, write_report
from fem_sibia.runtime.ranks import dealt, on_root
from fem_sibia.settings.forms import Forms
from fem_sibia.settings.register import RegisterSettings
from fem_sibia.workflows import outputs, resources, schedule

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
    stages = schedule.stages(settings, resolution)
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
        scans = _Scans.read(moving, fixed, moving_lesion, fixed_lesion, comm)
        matrix = saved[1]["affine"] if saved else scans.align(comm)
        levels = {stage.voxel: stage for stage in stages}
        domain = Domain(scans.moving, scans.fixed, matrix, list(levels), backend, comm)
        pairs = {voxel: scans.pair(domain, stage) for voxel, stage in levels.items()}
        kept = [Slabs.share(image, comm) for image in (scans.original, scans.moving, scans.fixed)]
        del scans

        deformation, history = _solve(run, domain, stages, pairs, saved)
        whole = Map.of(matrix, deformation)
        del deformation, domain
        images = (slabs.gather() for slabs in kept)
        original, source, target = (image.with_data(image.data[..., 0]) for image in images)
        brain = target.with_data(target.data > 0)
        regularity = whole.unfold(settings.min_determinant, brain, comm)
        logger.info("writing the map")
        outputs.write_map(run.path(""), whole, *grids, comm)

        before = Image(source.data, np.linalg.solve(matrix, source.affine))
        after = whole.pull(source, padded(target, 4.0).grid, comm)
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
                run.path("fields.xdmf"), fields | outputs.map_fields(whole), region=target
            ),
        ]
        return run.finish(dealt(comm, tasks)[0])


@dataclass(frozen=True, eq=False)
class _Scans:
    """Cropped, turned to RAS and normalised; `original` is the moving one's own intensities."""

    original: Image
    moving: Image
    fixed: Image
    moving_lesion: Image | None
    fixed_lesion: Image | None

    @classmethod
    def read(
        cls,
        moving: PathLike,
        fixed: PathLike,
        moving_lesion: PathLike | None,
        fixed_lesion: PathLike | None,
        comm: MPI.Comm,
    ) -> "_Scans":
        scans = dealt(comm, [partial(_brain, path) for path in (moving, fixed)])

        def prepare() -> tuple[Image, Image, Image | None, Image | None]:
            source, target = (image.cropped() for image in intensity.normalise(*scans))
            lesions = _lesion(moving_lesion, source, moving), _lesion(fixed_lesion, target, fixed)
            return source, target, *lesions

        return cls(scans[0], *on_root(comm, prepare))

    def align(self, comm: MPI.Comm) -> NDArray:
        logger.info("affine step")
        moving, fixed = (
            lesion and lesion.with_data(1 - lesion.data)
            for lesion in (self.moving_lesion, self.fixed_lesion)
        )
        return affine.align(
            self.moving, self.fixed, moving_weight=moving, fixed_weight=fixed, comm=comm
        )

    def pair(self, domain: Domain, stage: Stage) -> Pair:
        voxel, reach = stage.voxel, stage.voxel * (3 if stage.misfit == "correlation" else 1)
        moving = _ignored(self.moving, self.moving_lesion, reach)
        fixed = _ignored(self.fixed, self.fixed_lesion, reach)
        return Pair(
            domain.moving(coverage.continued(self.moving, 3 * reach), voxel),
            domain.fixed(coverage.continued(self.fixed, 3 * reach), voxel),
            domain.moving(moving, voxel) if moving else None,
            domain.fixed(fixed, voxel) if fixed else None,
        )


def _brain(path: PathLike) -> Image:
    scan = read_image(path).cropped().canonical()
    intensity.check_brain(scan, path)
    return scan


def _lesion(path: PathLike | None, scan: Image, scan_path: PathLike) -> Image | None:
    if path is None:
        return None
    mask = read_image(path)
    mask = mask.with_data((mask.data >= 0.5).astype(np.float32)).resampled(scan.grid)
    covered = float(mask.data[scan.data > 0].mean())
    if covered == 0:
        raise InputError(f"{path}: it marks nothing in the brain of {scan_path}; check its side")
    if covered > 0.5:
        raise InputError(
            f"{path}: it covers {covered:.0%} of the brain of {scan_path}; a lesion mask is 1 on "
            "the lesion and 0 on healthy tissue"
        )
    return mask


def _ignored(scan: Image, lesion: Image | None, reach: float) -> Image | None:
    lesion, unseen = lesion and _widened(lesion, reach), coverage.unseen(scan, reach)
    if lesion and unseen:
        return unseen.with_data(np.maximum(unseen.data, lesion.resampled(unseen.grid).data))
    return lesion or unseen


def _widened(lesion: Image, reach: float) -> Image:
    """With every point whose misfit, `reach` millimetres wide each way, would see the lesion."""
    from scipy import ndimage

    lesion = padded(lesion.cropped(), reach)
    size = 2 * np.ceil(reach / lesion.grid.spacing - 1e-3).astype(int) + 1
    return lesion.with_data(ndimage.maximum_filter(lesion.data, size))


def _solve(
    run: RunFolder,
    domain: Domain,
    stages: list[Stage],
    pairs: dict[float, Pair],
    saved: tuple[dict[str, Any], dict[str, NDArray]] | None,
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
            history.append({"stage": len(history) + 1} | row)
            logger.info(
                "velocity %d of %d, at %g mm: objective down %.1f%% in %d iterations (%s)",
                *(len(history), len(stages), voxel),
                100 * (1 - row["objective_after"] / (row["objective_before"] or 1)),
                *(row["iterations"], row["stopped"]),
            )
            fields = {f"flow_{n}": flow.collect() for n, flow in enumerate(deformation.flows)}
            run.save_checkpoint({"history": history}, fields | {"affine": domain.affine})
            del fields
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

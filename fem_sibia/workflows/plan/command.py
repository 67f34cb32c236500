"""`plan`: every step from a scan and its segmentation to the margins, the meshes and a report."""

import logging
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_sibia.errors import InputError, SolverError
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.dicom.files import is_dicom
from fem_sibia.io.images.dicom.series import Series
from fem_sibia.io.images.tensors import read_tensors
from fem_sibia.io.images.volumes import read_grid
from fem_sibia.io.runs.folder import RunFolder, open_run
from fem_sibia.io.runs.result import Result
from fem_sibia.meshes import NAMES
from fem_sibia.runtime import progress
from fem_sibia.runtime.ranks import on_root
from fem_sibia.settings.couple import CoupleSettings
from fem_sibia.settings.margin import MarginSettings
from fem_sibia.settings.plan import PlanSettings
from fem_sibia.workflows.margin.command import margin
from fem_sibia.workflows.plan import outputs
from fem_sibia.workflows.plan import scan as first
from fem_sibia.workflows.transfer.command import transfer
from fem_sibia.workflows.tumor.couple import couple

logger = logging.getLogger(__name__)

_STEPS = ("scan", "couple", "margin", "meshes")


def plan(
    scan: PathLike,
    out: PathLike,
    *,
    seg: PathLike,
    fibre_atlas: PathLike | None = None,
    settings: PlanSettings | None = None,
    force: bool = False,
    resume: bool = False,
    comm: MPI.Comm | None = None,
) -> Result:
    """From a `scan`, with its skull or without, and its `seg` to a margin and a report in `out`.

    Each step has a run folder there: `scan`, `couple` with its estimates and push, `margin` through
    that map, and the template `meshes` in the patient. A DICOM scan also gets an RTSTRUCT.
    """
    settings, comm, folder = settings or PlanSettings(), comm or MPI.COMM_SELF, Path(out)
    if settings.tensor_format and fibre_atlas is None:
        raise InputError("--tensor-format needs --fibre-atlas; add that, or drop --tensor-format")
    grid = on_root(
        comm, lambda: Series.at(Path(scan)).grid if is_dicom(Path(scan)) else read_grid(scan)
    )
    with RunFolder(
        out,
        command="plan",
        settings=settings,
        inputs={"scan": scan, "seg": seg, "fibre_atlas": fibre_atlas},
        force=force,
        resume=resume,
        comm=comm,
        disk_bytes=3e8 + 4 * math.prod(grid.shape),
    ) as run:
        if run.finished:
            return run.finished
        saved = run.load_checkpoint()
        done: list[str] = saved[0]["done"] if saved else []
        if not saved:
            on_root(comm, lambda: _check(folder, force, fibre_atlas, settings))
        brain, labels = folder / "scan" / first.BRAIN, folder / "scan" / first.SEG
        coupled = CoupleSettings(
            estimate=settings.estimate, resolution=settings.resolution or 1, labels=first.LABELS
        )
        margins = MarginSettings(
            margin_mm=settings.margin_mm, tensor_format=settings.tensor_format, labels=first.LABELS
        )
        again: dict[str, Any] = {"force": True, "comm": comm}
        steps: list[Callable[[Path], object]] = [
            lambda place: first.prepare(scan, seg, place, settings, comm),
            lambda place: couple(
                None, place, t1=brain, seg=labels, settings=coupled, resume=bool(saved), **again
            ),
            lambda place: margin(
                labels,
                place,
                t1=folder / "couple",
                scan=brain,
                fibre_atlas=fibre_atlas,
                settings=margins,
                **again,
            ),
            lambda place: _meshes(folder / "couple", place, comm),
        ]
        # A scan straight from the scanner has its skull, and that takes a while.
        ends = [0, 0.35 if is_dicom(Path(scan)) else 0.03, 0.78, 0.84, 0.94]
        for n, (name, step) in enumerate(zip(_STEPS, steps, strict=True)):
            if name in done:
                logger.info("step %d of %d, %s, is done already", n + 1, len(steps), name)
                continue
            logger.info("step %d of %d: %s", n + 1, len(steps), name)
            with progress.part(ends[n], ends[n + 1]):
                step(folder / name)
            done.append(name)
            run.save_checkpoint({"done": done}, {})

        logger.info("writing the plan and its report")
        runs = {name: open_run(folder / name) for name in _STEPS}
        outputs.write_push(run, runs["couple"], grid, comm)
        return run.finish(on_root(comm, lambda: outputs.write(run, runs, scan, grid)))


def _check(folder: Path, force: bool, fibre_atlas: PathLike | None, settings: PlanSettings) -> None:
    """What would otherwise show only after minutes of work."""
    for name in () if force else _STEPS:
        if (folder / name).exists():
            raise InputError(f"{folder / name} exists already; pass --force, or choose another -o")
    if fibre_atlas is not None:
        read_tensors(fibre_atlas, settings.tensor_format)


def _meshes(coupled: Path, out: Path, comm: MPI.Comm) -> None:
    """A mesh that the map ruins does not cost the patient the plan."""
    with RunFolder(out, command="meshes", settings=None, inputs={}, force=True, comm=comm) as run:
        metrics = {}
        for name in NAMES:
            try:
                carried = transfer(coupled, f"template:{name}", run.path(f"{name}.xdmf"), comm=comm)
                metrics[name] = carried.metrics
            except SolverError as error:
                logger.warning(
                    "the mesh of the %s is left out: %s", name, str(error).partition(": ")[2]
                )
        run.finish(run.record(metrics=metrics))

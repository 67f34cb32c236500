"""`plan`: every step from a scan and its segmentation to the margins, the meshes and a report."""

import logging
import math
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_sibia.errors import InputError, SolverError
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.dicom.files import is_dicom
from fem_sibia.io.images.subjects import list_atlas
from fem_sibia.io.images.tensors import read_tensors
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
from fem_sibia.workflows.plan.steps import Step
from fem_sibia.workflows.transfer.command import transfer
from fem_sibia.workflows.tumor.couple import couple

logger = logging.getLogger(__name__)

_STEPS = ("scan", "couple", "margin", "meshes")
_INVERSE = "inverse_warp.nii.gz"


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
    settings, comm = settings or PlanSettings(), comm or MPI.COMM_SELF
    if settings.tensor_format and fibre_atlas is None:
        raise InputError("--tensor-format needs --fibre-atlas; add that, or drop --tensor-format")
    scan, seg, grid = on_root(comm, partial(first.inputs, scan, seg, settings))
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
        steps = _steps(run, scan, seg, fibre_atlas, settings, resume, comm)
        if run.finished:
            on_root(comm, lambda: _require_unmixed(steps))
            return run.finished
        saved = run.load_checkpoint()
        done: list[str] = saved[0]["done"] if saved else []
        if not saved:
            on_root(comm, lambda: _check(steps, run.forced, resume, fibre_atlas, settings))
        # A scan straight from the scanner has its skull, and that takes a while.
        ends = [0, 0.35 if is_dicom(Path(scan)) else 0.03, 0.78, 0.84, 0.94]
        for n, (name, step) in enumerate(zip(_STEPS, steps, strict=True)):
            if resume and (earlier := on_root(comm, step.done)):
                logger.info("step %d of %d, %s, is done already", n + 1, len(steps), name)
                run.recall(earlier.record["warnings"])
            else:
                logger.info("step %d of %d: %s", n + 1, len(steps), name)
                if name in done:
                    on_root(comm, step.make_room)
                with progress.part(ends[n], ends[n + 1]):
                    step.work(step.folder)
            done += [name] * (name not in done)
            run.save_checkpoint({"done": done}, {})

        logger.info("writing the plan and its report")
        runs = {step.folder.name: open_run(step.folder) for step in steps}
        outputs.write_push(run, runs["couple"], grid, comm)
        return run.finish(on_root(comm, lambda: outputs.write(run, runs, scan, grid)))


def _steps(
    run: RunFolder,
    scan: PathLike,
    seg: PathLike,
    fibre_atlas: PathLike | None,
    settings: PlanSettings,
    resume: bool,
    comm: MPI.Comm,
) -> list[Step]:
    scanned, coupled, planned, meshed = map(run.step, _STEPS)
    brain, labels = scanned / first.BRAIN, scanned / first.SEG
    coupling = CoupleSettings(
        estimate=settings.estimate, resolution=settings.resolution or 1, labels=first.LABELS
    )
    margins = MarginSettings(
        margin_mm=settings.margin_mm, tensor_format=settings.tensor_format, labels=first.LABELS
    )
    again: dict[str, Any] = {"force": True, "comm": comm}
    return [
        Step(
            scanned,
            lambda out: first.prepare(scan, seg, out, settings, comm),
            settings.as_dict(),
            hashes=run.hashes("scan") + run.hashes("seg"),
        ),
        Step(
            coupled,
            lambda out: couple(
                None, out, t1=brain, seg=labels, settings=coupling, resume=resume, **again
            ),
            coupling.as_dict(),
            [brain, labels, *list_atlas(None).files],
        ),
        Step(
            planned,
            lambda out: margin(
                labels,
                out,
                t1=coupled,
                scan=brain,
                fibre_atlas=fibre_atlas,
                settings=margins,
                **again,
            ),
            {name: x for name, x in margins.as_dict().items() if x is not None},  # it fills those
            [brain, labels, coupled / "warp.nii.gz"],
            run.hashes("fibre_atlas"),
        ),
        Step(meshed, lambda out: _meshes(coupled, out, comm), {}, [coupled / _INVERSE]),
    ]


def _require_unmixed(steps: list[Step]) -> None:
    """Not every release kept a finished plan from a forced one, which begins with the scan."""
    scanned, coupled = steps[:2]
    for step, found in (scanned, scanned.done()), (coupled, coupled.found()):
        if not found:
            raise InputError(
                f"{step.folder.parent} holds a finished run, but its {step.folder.name}/ does not "
                "match the rest; pass --force to replace it"
            )


def _check(
    steps: list[Step],
    force: bool,
    resume: bool,
    fibre_atlas: PathLike | None,
    settings: PlanSettings,
) -> None:
    """What would otherwise show only after minutes of work."""
    for step in () if force else steps:
        if step.folder.exists() and not (resume and step.done()):
            raise InputError(f"{step.folder} exists already; pass --force, or choose another -o")
    if fibre_atlas is not None:
        read_tensors(fibre_atlas, settings.tensor_format)


def _meshes(coupled: Path, out: Path, comm: MPI.Comm) -> None:
    """A mesh that the map ruins does not cost the patient the plan."""
    inputs = {"map": coupled / _INVERSE}
    with RunFolder(
        out, command="meshes", settings=None, inputs=inputs, force=True, comm=comm
    ) as run:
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

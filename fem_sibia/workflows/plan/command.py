"""`plan`: every step from a scan and its segmentation to the targets, the meshes and a report."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_sibia.errors import InputError, SolverError
from fem_sibia.imaging.image import Grid
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.subjects import list_atlas
from fem_sibia.io.images.tensors import read_tensors
from fem_sibia.io.images.volumes import read_image, read_labels
from fem_sibia.io.runs.folder import RunFolder, open_run
from fem_sibia.io.runs.result import Result
from fem_sibia.meshes import NAMES
from fem_sibia.runtime import progress
from fem_sibia.runtime.ranks import on_root
from fem_sibia.settings.couple import CoupleSettings
from fem_sibia.settings.forms import Forms
from fem_sibia.settings.margin import MarginSettings
from fem_sibia.settings.mesh import MeshSettings
from fem_sibia.settings.plan import PlanSettings
from fem_sibia.workflows.margin.atlas import FOLDER
from fem_sibia.workflows.margin.command import margin
from fem_sibia.workflows.margin.files import listed
from fem_sibia.workflows.margin.inputs import read_walls
from fem_sibia.workflows.mesh.brain import BrainMesh
from fem_sibia.workflows.plan import outputs
from fem_sibia.workflows.plan import scan as first
from fem_sibia.workflows.plan.steps import Extras, Step
from fem_sibia.workflows.plan.targets import Targets
from fem_sibia.workflows.transfer.command import transfer
from fem_sibia.workflows.tumor.couple import couple
from fem_sibia.workflows.tumor.models import ChosenModel

logger = logging.getLogger(__name__)

_STEPS = ("scan", "couple", "margin", "meshes")
_INVERSE = "inverse_warp.nii.gz"


def plan(
    scan: PathLike,
    out: PathLike,
    *,
    seg: PathLike,
    ct: PathLike | None = None,
    fibre_atlas: PathLike | None = None,
    tensor: PathLike | None = None,
    dwi: PathLike | None = None,
    bval: PathLike | None = None,
    bvec: PathLike | None = None,
    pet: PathLike | None = None,
    barrier: PathLike | Sequence[PathLike] | None = None,
    settings: PlanSettings | None = None,
    forms: Forms | None = None,
    force: bool = False,
    resume: bool = False,
    comm: MPI.Comm | None = None,
) -> Result:
    """From a `scan`, with its skull or without, and its `seg` to targets and a report in `out`.

    Each step has a run folder there: `scan`, `couple` with its estimates and push, `margin` through
    that map, and the template `meshes` in the patient. A DICOM scan also gets an RTSTRUCT. The
    patient's `tensor` or `dwi` is aligned to the scan, and a `pet` or a `barrier` must be in its
    space. With a planning `ct`, the RTSTRUCT lies on that. `scan` may be a folder of tissue maps.
    `forms` is a model of your own, as for `couple`.
    """
    settings, comm = settings or PlanSettings(), comm or MPI.COMM_SELF
    extras = Extras(
        fibre_atlas=fibre_atlas,
        tensor=tensor,
        dwi=dwi,
        bval=bval,
        bvec=bvec,
        pet=pet,
        barrier=listed(barrier),
        ct=ct,
    ).completed(settings)
    model = ChosenModel.of(settings.model, forms, CoupleSettings(), comm)
    scan, seg, grid = on_root(comm, partial(first.inputs, scan, seg, settings, ct))
    with RunFolder(
        out,
        command="plan",
        settings=settings,
        inputs={
            "scan": first.tissue_maps(scan) or scan,
            "seg": seg,
            **vars(extras),
            **model.inputs,
        },
        arguments=model.given.described(),
        force=force,
        resume=resume,
        comm=comm,
        disk_bytes=3e8 + 4 * math.prod(grid.shape),
    ) as run:
        saved = None if run.finished else run.load_checkpoint()
        state = saved[0] if saved else {"done": [], "resolution": settings.resolution}
        # A plan that an earlier release began has no such entry, and estimates at 1 mm.
        resolution = state.get("resolution", settings.resolution or 1)
        listing = partial(_steps, run, scan, seg, extras, settings, model, resolution, resume, comm)
        steps = listing()
        if run.finished:
            on_root(comm, lambda: _require_unmixed(list(steps.values())))
            return run.finished
        if not saved:
            on_root(comm, lambda: _check(steps, run.forced, resume, extras, settings, grid))
        ends = [0, 0.08, 0.78, 0.84, 0.92]
        for n, name in enumerate(_STEPS):
            if (step := steps.get(name)) is None:
                logger.info("step %d of %d, %s, has no tumor to invert", n + 1, len(_STEPS), name)
            elif resume and (earlier := on_root(comm, step.done)):
                logger.info("step %d of %d, %s, is done already", n + 1, len(_STEPS), name)
                run.recall(earlier.record["warnings"])
            else:
                logger.info("step %d of %d: %s", n + 1, len(_STEPS), name)
                if name in state["done"]:
                    on_root(comm, step.make_room)
                with progress.part(ends[n], ends[n + 1]):
                    step.work(step.folder)
                steps = listing()
            state["done"] += [name] * (name in steps and name not in state["done"])
            run.save_checkpoint(state, {})

        logger.info("drawing the targets, and writing the plan and its report")
        runs = {name: open_run(step.folder) for name, step in steps.items()}
        if "couple" in runs:
            outputs.write_push(run, runs["couple"], grid, comm)
        targets = partial(Targets.of, runs, extras, settings, grid)
        series = ct or scan
        return run.finish(on_root(comm, lambda: outputs.write(run, runs, targets(), series, grid)))


def _steps(
    run: RunFolder,
    scan: PathLike,
    seg: PathLike,
    extras: Extras,
    settings: PlanSettings,
    model: ChosenModel,
    resolution: float | None,
    resume: bool,
    comm: MPI.Comm,
) -> dict[str, Step]:
    """Collective. Once the first has shown that no tumor is left, they are without `couple`."""
    scanned, coupled, planned, meshed = map(run.step, _STEPS)
    brain, labels = scanned / first.BRAIN, scanned / first.SEG
    coupling = CoupleSettings(
        model=settings.model, estimate=settings.estimate, resolution=resolution, labels=first.LABELS
    )
    # The intervals say what the misfit's profile would, which takes longer than they do.
    coupling = replace(coupling, profile=not settings.estimate)
    margins = MarginSettings(
        margin_mm=settings.margin_mm,
        tensor_format=settings.tensor_format,
        barrier_labels=settings.barrier_labels,
        labels=first.LABELS,
        same_patient=settings.same_patient,
    )
    tensor, shared = None, [brain, labels]
    pet = scanned / first.PET if extras.pet else None
    if extras.own_tensors:
        tensor = scanned / first.TENSOR
        shared.append(tensor)
        margins = replace(margins, tensor_format="mrtrix")
        # Half of the diffusion follows the fibres.
        half = coupling.diffusivity / 2
        coupling = replace(
            coupling, tensor_format="mrtrix", diffusivity=half, anisotropic_diffusivity=half
        )
    resected = on_root(comm, partial(first.is_resected, scanned))
    mapped = planned / FOLDER if resected else coupled
    again: dict[str, Any] = {"tensor": tensor, "force": True, "comm": comm}
    patient: dict[str, Any] = {"patient": None, "t1": brain, "seg": labels}
    read = shared
    if first.tissue_maps(scan):
        patient, read = {"patient": scanned}, [*(scanned / x for x in first.MAPS), *shared[1:]]
    elif on_root(comm, (parts := scanned / first.NECROTIC).exists):
        patient["seg"], read = parts, [brain, parts, *shared[2:]]
        coupling = replace(coupling, labels=first.NECROTIC_LABELS)
    patient["pet"] = pet
    steps = {
        "scan": Step(
            scanned,
            lambda out: first.prepare(scan, seg, extras, out, settings, comm),
            settings.as_dict(),
            hashes=[x for n in ("scan", "seg", "ct", *extras.scans) for x in run.hashes(n)],
        ),
        "couple": Step(
            coupled,
            lambda out: couple(
                out=out, settings=coupling, forms=model.given, resume=resume, **patient, **again
            ),
            coupling.as_dict(),
            [*read, *list_atlas(None).files, *listed(pet)],
            [x for role in model.inputs for x in run.hashes(role)],
            released=lambda version: (
                coupling.released(version) | ({"profile": True} if version < 3 else {})
            ),
        ),
        "margin": Step(
            planned,
            lambda out: margin(
                labels,
                out,
                t1=brain if resected else coupled,
                scan=brain,
                fibre_atlas=extras.fibre_atlas,
                barrier=extras.barrier,
                settings=margins,
                **again,
            ),
            {name: x for name, x in margins.as_dict().items() if x is not None},  # it fills those
            shared if resected else [*shared, coupled / "warp.nii.gz"],
            run.hashes("fibre_atlas") + run.hashes("barrier"),
        ),
        "meshes": Step(
            meshed, lambda out: _meshes(mapped, scanned, out, comm), {}, [mapped / _INVERSE]
        ),
    }
    return {name: step for name, step in steps.items() if not (resected and name == "couple")}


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
    steps: dict[str, Step],
    force: bool,
    resume: bool,
    extras: Extras,
    settings: PlanSettings,
    grid: Grid,
) -> None:
    """What would otherwise show only after minutes of work."""
    for step in () if force else steps.values():
        if step.folder.exists() and not (resume and step.done()):
            raise InputError(f"{step.folder} exists already; pass --force, or choose another -o")
    if extras.fibre_atlas is not None:
        read_tensors(extras.fibre_atlas, settings.tensor_format)
    read_walls(extras.barrier, settings.barrier_labels, grid)


def _meshes(coupled: Path, scanned: Path, out: Path, comm: MPI.Comm) -> None:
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

        def whole_brain() -> dict[str, Any]:
            scan, labels = read_image(scanned / first.BRAIN), read_labels(scanned / first.SEG)
            size = max(MeshSettings.size, 2 * min(scan.grid.spacing))
            try:
                made = BrainMesh.of(coupled, scan, labels, size)
            except SolverError as error:
                logger.warning(
                    "the mesh of the brain is left out: %s", str(error).partition(";")[0]
                )
                return run.record(metrics=metrics)
            return made.write(run, metrics, {})

        run.finish(on_root(comm, whole_brain))

"""`couple`: the tumor's seed in an atlas, together with the map from the atlas to the patient."""

import logging
import math
import os
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.io.files import PathLike
from fem_sibia.io.images import subjects
from fem_sibia.io.runs.folder import RunFolder, describe_space
from fem_sibia.io.runs.result import Result
from fem_sibia.io.runs.settings import resumed
from fem_sibia.io.runs.staging import RECORD
from fem_sibia.io.text import write_json
from fem_sibia.runtime import progress
from fem_sibia.runtime.ranks import on_root
from fem_sibia.settings.couple import CoupleSettings
from fem_sibia.settings.forms import Forms
from fem_sibia.workflows import resources
from fem_sibia.workflows.tumor import coupling, patients
from fem_sibia.workflows.tumor.coupled_problem import CoupledProblem
from fem_sibia.workflows.tumor.ensemble import Ensemble
from fem_sibia.workflows.tumor.models import ChosenModel
from fem_sibia.workflows.tumor.pairings import read_pairings

logger = logging.getLogger(__name__)

_LABEL = re.compile(r"atlas_\d+: ")


def couple(
    patient: PathLike | None,
    out: PathLike,
    *,
    atlas: PathLike | Sequence[PathLike | None] | None = None,
    t1: PathLike | None = None,
    seg: PathLike | None = None,
    tensor: PathLike | None = None,
    pet: PathLike | None = None,
    settings: CoupleSettings | None = None,
    forms: Forms | None = None,
    force: bool = False,
    resume: bool = False,
    comm: MPI.Comm | None = None,
) -> Result:
    """Find a tumor's seed in a healthy atlas and the map between the brains; write them to `out`.

    Give `patient` (a folder, or a label image), or None and both `t1` and `seg`. `atlas` is a
    folder or a label image, or None or "template:mni152" for MNI152. With a sequence of atlases,
    each gets a run in `out/atlas_N`, and `out` itself has their mean and spread.
    """
    settings, comm = settings or CoupleSettings(), comm or MPI.COMM_SELF
    if resume and not force:
        settings = on_root(comm, partial(resumed, settings, out))
    given = [atlas] if isinstance(atlas, str | os.PathLike | None) else list(atlas)
    paths = [subjects.atlas_path(path) for path in given]
    if not paths:
        raise InputError("the list of atlases is empty; give None for the default atlas")
    if tensor and len(paths) > 1 and settings.tensor_space == "atlas":
        raise InputError("tensors in an atlas's space serve only that atlas; give one atlas")
    source, model = CoupledProblem.check(patient, t1, seg, pet, settings, forms, comm)
    listings = [subjects.list_atlas(path) for path in paths]
    roles = ["atlas"] if len(paths) == 1 else [f"atlas_{n + 1}" for n in range(len(paths))]
    inputs = source.inputs | {"tensor": tensor} | model.inputs
    inputs |= {role: listing.files for role, listing in zip(roles, listings, strict=True)}
    size = sum(10 * (math.prod(x.grid.shape) + math.prod(source.grid.shape)) for x in listings)
    with RunFolder(
        out,
        command="couple",
        settings=settings,
        inputs=inputs,
        arguments=model.given.described(),
        folders=source.folders + (roles if len(roles) > 1 else []),
        force=force,
        resume=resume,
        comm=comm,
        disk_bytes=size,
    ) as run:
        if run.finished:
            return run.finished
        resources.compile_ahead(model.backend)
        atlases = dict(zip(roles, paths, strict=True))
        return run.finish(solve_into(run, source, atlases, tensor, settings, model, comm))


def solve_into(
    run: RunFolder,
    source: patients.PatientSource,
    atlases: dict[str, Path | None],
    tensor: PathLike | None,
    settings: CoupleSettings,
    model: ChosenModel,
    comm: MPI.Comm,
    truth: coupling.Truth | None = None,
) -> dict[str, Any]:
    """Solve for each atlas, named by its role among the run's inputs. Returns the run's record."""
    cases = read_pairings(source, atlases, tensor, settings, model, comm, run)
    checkpoint, ensemble = _Checkpoint.load(run), Ensemble()
    resolution = resources.resolution_for(settings.resolution, source.grid)
    for n, (role, case) in enumerate(zip(atlases, cases, strict=True)):
        if len(cases) > 1:
            logger.info("%s: %s", role, case.reference.path)
        solved = 0.7 if settings.estimate else 0.8
        with progress.part(n / len(cases), (n + 0.92) / len(cases)):
            with progress.part(0.1, solved):
                problem = checkpoint.solve(role, case, settings, model, comm, truth)
            picard, coupled = problem.picard, problem.coupled
        spaces = {"moving": subjects.list_atlas(atlases[role]).files[0], "fixed": source.files[0]}
        record = run.record(
            metrics=coupled.metrics | (truth.errors(picard) if truth else {}),
            history=picard.history,
            stopped=picard.stopped,
            notes=([truth.note] if truth else []) + coupled.found.notes,
            tables=coupled.found.tables,
            profile=coupled.found.profile,
            atlases=[asdict(case.reference)],
            affine=picard.affine,
            resolution_mm=resolution,
            spaces={side: describe_space(path) for side, path in spaces.items()},
        )
        del picard, problem
        if len(cases) == 1:
            coupled.write(run.path(""), record, comm)
            return record
        _write_member(run.path(role), coupled, record, comm)
        ensemble.add(role, coupled)
        del coupled
    return ensemble.write(run, comm)


@dataclass
class _Checkpoint:
    """For each atlas begun, the state after its last finished iteration but the very last."""

    run: RunFolder
    states: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, NDArray] = field(default_factory=dict)

    @classmethod
    def load(cls, run: RunFolder) -> "_Checkpoint":
        return cls(run, *(run.load_checkpoint() or ()))

    def solve(
        self,
        role: str,
        case: coupling.Pairing,
        settings: CoupleSettings,
        model: ChosenModel,
        comm: MPI.Comm,
        truth: coupling.Truth | None,
    ) -> CoupledProblem:
        prefix = f"{role}."
        saved = {n.removeprefix(prefix): a for n, a in self.arrays.items() if n.startswith(prefix)}
        problem = CoupledProblem.of(case, settings, model, comm, saved.get("affine"))
        picard = problem.picard
        if saved:
            picard.restore(self.states[role], saved)
            logger.info("resuming after iteration %d", len(picard.history) - 1)
        for row in picard:
            logger.info("%s", _described(row))
            progress.reached(picard.share_done)
            if truth:  # a synthetic patient is made anew each time, so there is nothing to resume
                row |= truth.errors(picard)
            if truth or picard.share_done == 1:
                continue
            self.states[role], arrays = picard.checkpoint()
            self.arrays |= {prefix + name: array for name, array in arrays.items()}
            self.run.save_checkpoint(self.states, self.arrays)
        return problem


def _described(row: dict[str, Any]) -> str:
    text = "iteration {iteration} at {resolution_mm:g} mm: β_v {beta_v:.2g}, μ_B {mu_brain:.3f}"
    text += ", mass effect γ {mass_effect:.2f}" if row["mass_effect"] else ""
    text += ", μ_T {mu_tumor:.3f}, Dice {dice_brain:.3f} brain and {dice_tumor:.3f} tumor"
    return (text + ", gradient {relative_gradient:.1e}").format_map(row)


def _write_member(
    folder: Path, coupled: coupling.Coupled, record: dict[str, Any], comm: MPI.Comm
) -> None:
    """One atlas's folder, which `warp`, `transfer` and `grow` take as a run of its own."""
    own = [w for w in record["warnings"] if w.startswith(coupled.case.label) or not _LABEL.match(w)]
    record = record | {"warnings": own}
    on_root(comm, folder.mkdir)
    coupled.write(folder, record, comm)
    comm.barrier()
    names = sorted(path.name for path in folder.iterdir() if path.name != RECORD)
    on_root(comm, lambda: write_json(folder / RECORD, record | {"files": names}))

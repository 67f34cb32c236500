"""`couple`: the tumor's seed in an atlas, together with the map from the atlas to the patient."""

import logging
import math
import os
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.backends.choice import Backend
from fem_sibia.coupling.picard import Picard
from fem_sibia.errors import InputError
from fem_sibia.growth.scan import Scan
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.io.files import PathLike
from fem_sibia.io.images import subjects
from fem_sibia.io.images.headers import warn_if_itk_differs
from fem_sibia.io.runs.folder import RunFolder, describe_space
from fem_sibia.io.runs.parameters import AtlasReference
from fem_sibia.io.runs.result import Result
from fem_sibia.io.runs.settings import resumed
from fem_sibia.io.runs.staging import RECORD
from fem_sibia.io.text import write_json
from fem_sibia.parallel.slabs import Slabs
from fem_sibia.report import Viewer
from fem_sibia.runtime import pool, progress
from fem_sibia.runtime.ranks import on_root
from fem_sibia.settings.couple import DEFAULT_ATLAS, CoupleSettings
from fem_sibia.settings.forms import Forms
from fem_sibia.workflows import resources
from fem_sibia.workflows.tumor import coupling, patients, simulation
from fem_sibia.workflows.tumor.ensemble import Ensemble

logger = logging.getLogger(__name__)

_BYTES_PER_VOXEL = 550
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
    source = patients.PatientSource.of(patient, t1, seg, settings).with_pet(pet)
    listings = [subjects.list_atlas(path) for path in paths]
    resolution = resources.resolution_for(settings.resolution, source.grid)
    backend = Backend.of(settings, comm, forms)
    resources.require_room("coupling", source.grid, resolution, _BYTES_PER_VOXEL, backend, comm)
    roles = ["atlas"] if len(paths) == 1 else [f"atlas_{n + 1}" for n in range(len(paths))]
    inputs = source.inputs | {"tensor": tensor}
    inputs |= {role: listing.files for role, listing in zip(roles, listings, strict=True)}
    size = sum(10 * (math.prod(x.grid.shape) + math.prod(source.grid.shape)) for x in listings)
    with RunFolder(
        out,
        command="couple",
        settings=settings,
        inputs=inputs,
        arguments=backend.forms.described(),
        folders=source.folders + (roles if len(roles) > 1 else []),
        force=force,
        resume=resume,
        comm=comm,
        disk_bytes=size,
    ) as run:
        if run.finished:
            return run.finished
        resources.compile_ahead(backend)
        atlases = dict(zip(roles, paths, strict=True))
        return run.finish(solve_into(run, source, atlases, tensor, settings, backend, comm))


def solve_into(
    run: RunFolder,
    source: patients.PatientSource,
    atlases: dict[str, Path | None],
    tensor: PathLike | None,
    settings: CoupleSettings,
    backend: Backend,
    comm: MPI.Comm,
    truth: coupling.Truth | None = None,
) -> dict[str, Any]:
    """Solve for each atlas, named by its role among the run's inputs. Returns the run's record."""
    read = on_root(comm, partial(_read, run, source, atlases, tensor, settings))
    cases = read.shared(source.grid, comm)
    del read
    checkpoint, ensemble = _Checkpoint.load(run), Ensemble()
    resolution = resources.resolution_for(settings.resolution, source.grid)
    for n, (role, case) in enumerate(zip(atlases, cases, strict=True)):
        if len(cases) > 1:
            logger.info("%s: %s", role, case.reference.path)
        solved = 0.7 if settings.estimate else 0.8
        with progress.part(n / len(cases), (n + 0.92) / len(cases)):
            with progress.part(0.1, solved):
                picard = checkpoint.solve(role, case, settings, resolution, backend, comm, truth)
            coupled = coupling.Coupled.of(picard, case, settings, backend, comm)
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
        del picard
        if len(cases) == 1:
            coupled.write(run.path(""), record, comm)
            return record
        _write_member(run.path(role), coupled, record, comm)
        ensemble.add(role, coupled)
        del coupled
    return ensemble.write(run, comm)


@dataclass(frozen=True, eq=False)
class _Inputs:
    """Cropped and turned to RAS. Each atlas, by its role, comes with the grid of its file."""

    patient: Image
    scan: Scan
    viewer: Viewer
    tensors: Image | None
    atlases: dict[str, tuple[Image, Grid, AtlasReference]]

    def shared(self, grid: Grid, comm: MPI.Comm) -> list[coupling.Pairing]:
        patient = Slabs.share(self.patient, comm), self.scan, self.viewer, grid
        return [
            coupling.Pairing(
                *patient,
                Slabs.share(tissues, comm),
                own,
                reference,
                self.tensors,
                f"{role}: " if len(self.atlases) > 1 else "",
            )
            for role, (tissues, own, reference) in self.atlases.items()
        ]


def _read(
    run: RunFolder,
    source: patients.PatientSource,
    paths: dict[str, Path | None],
    tensor: PathLike | None,
    settings: CoupleSettings,
) -> _Inputs:
    """Every input is read before any is solved for, so that a bad one costs no time."""
    tensors = simulation.tumor_tensors(
        tensor, settings.tensor_format, settings.weighting, settings.anisotropic_diffusivity
    )
    warn_if_itk_differs(source.files[0], *(subjects.list_atlas(x).files[0] for x in paths.values()))
    scheme, labels = settings.atlas_scheme, settings.atlas_labels
    read_atlas = partial(subjects.read_atlas, scheme=scheme, labels=labels, flags="--atlas-")
    first, *others = paths.values()
    subject, finish = pool.pair(partial(read_atlas, first), partial(source.read, settings))
    anatomy = finish(subject.anatomy)
    if tensors:
        own = anatomy if settings.tensor_space == "patient" else subject.anatomy
        simulation.require_overlap(tensors, own.brain(), tensor, f"the {settings.tensor_space}'s")
    parts: list[Any] = pool.together(
        [
            lambda: patients.stacked(anatomy),
            lambda: source.scan(anatomy.lesion, settings),
            lambda: patients.viewer(anatomy),
            lambda: source.write(run.path(""), anatomy, settings),
        ]
    )
    patient, scan, viewer, _ = parts
    atlases: dict[str, tuple[Image, Grid, AtlasReference]] = {}
    for (role, path), read in zip(
        paths.items(), chain([subject], map(read_atlas, others)), strict=True
    ):
        atlas = read.anatomy
        reference = AtlasReference(
            path=str(path.absolute()) if path else DEFAULT_ATLAS,
            sha256=run.hashes(role),
            scheme=scheme,
            labels=labels,
        )
        atlases[role] = atlas.tissues.cropped().canonical(), atlas.tissues.grid, reference
    return _Inputs(patient, scan, viewer, tensors, atlases)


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
        resolution: float,
        backend: Backend,
        comm: MPI.Comm,
        truth: coupling.Truth | None,
    ) -> Picard:
        prefix = f"{role}."
        saved = {n.removeprefix(prefix): a for n, a in self.arrays.items() if n.startswith(prefix)}
        picard = coupling.set_up(case, settings, resolution, backend, comm, saved.get("affine"))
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
        return picard


def _described(row: dict[str, Any]) -> str:
    text = "iteration {iteration} at {resolution_mm:g} mm: β_v {beta_v:.2g}, μ_B {mu_brain:.3f}"
    text += ", push γ {mass_effect:.2f}" if row["mass_effect"] else ""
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

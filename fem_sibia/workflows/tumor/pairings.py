"""Reading a patient, and the atlases to couple it with."""

from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_sibia.growth.scan import Scan
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.io.files import PathLike
from fem_sibia.io.images import subjects
from fem_sibia.io.images.headers import warn_if_itk_differs
from fem_sibia.io.runs.folder import RunFolder
from fem_sibia.io.runs.parameters import AtlasReference
from fem_sibia.parallel.slabs import Slabs
from fem_sibia.report import Viewer
from fem_sibia.runtime import pool
from fem_sibia.runtime.ranks import on_root
from fem_sibia.settings.couple import DEFAULT_ATLAS, CoupleSettings
from fem_sibia.workflows.tumor import coupling, patients, simulation
from fem_sibia.workflows.tumor.models import ChosenModel


def read_pairings(
    source: patients.PatientSource,
    atlases: dict[str, Path | None],
    tensor: PathLike | None,
    settings: CoupleSettings,
    model: ChosenModel,
    comm: MPI.Comm,
    run: RunFolder | None = None,
) -> list[coupling.Pairing]:
    """One for each atlas, named by its role. A `run` keeps the tissue maps of a T1. Collective."""
    read = on_root(comm, partial(_read, run, source, atlases, tensor, settings))
    patient = Slabs.share(read.patient, comm), model.observed(read.scan), read.viewer, source.grid
    return [
        coupling.Pairing(
            *patient,
            Slabs.share(tissues, comm),
            own,
            reference,
            read.tensors,
            f"{role}: " if len(atlases) > 1 else "",
        )
        for role, (tissues, own, reference) in read.atlases.items()
    ]


@dataclass(frozen=True, eq=False)
class _Inputs:
    """Cropped and turned to RAS. Each atlas, by its role, comes with the grid of its file."""

    patient: Image
    scan: Scan
    viewer: Viewer
    tensors: Image | None
    atlases: dict[str, tuple[Image, Grid, AtlasReference]]


def _read(
    run: RunFolder | None,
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
            lambda: source.write(run.path(""), anatomy, settings) if run else None,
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
            sha256=run.hashes(role) if run else (),
            scheme=scheme,
            labels=labels,
        )
        atlases[role] = atlas.tissues.cropped().canonical(), atlas.tissues.grid, reference
    return _Inputs(patient, scan, viewer, tensors, atlases)

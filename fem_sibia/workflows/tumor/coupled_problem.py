"""`CoupledProblem`: the tumor in an atlas together with the map to the patient, in memory."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.growth.mapped import MappedScan
from fem_sibia.growth.search import Tensors
from fem_sibia.imaging.image import Image
from fem_sibia.imaging.pyramid import binned, padded
from fem_sibia.io.images import subjects
from fem_sibia.io.images.memory import as_files
from fem_sibia.maps.whole import Map
from fem_sibia.settings.couple import CoupleSettings
from fem_sibia.settings.forms import Forms
from fem_sibia.workflows import resources
from fem_sibia.workflows.public import as_guest
from fem_sibia.workflows.tumor import coupling, patients
from fem_sibia.workflows.tumor.estimates import CoupledState, Estimate
from fem_sibia.workflows.tumor.models import ChosenModel
from fem_sibia.workflows.tumor.pairings import read_pairings
from fem_sibia.workflows.tumor.tumor_problem import SearchedProblem

_BYTES_PER_VOXEL = 550
_SPACING = 2.0
"""Millimetres: the least width of the cubes that a state's fields lie on."""


class CoupledProblem(SearchedProblem):
    """A tumor's seed in a healthy atlas, and the map between that atlas and the patient.

    It is `couple` without a folder, for one atlas. Iterating over it takes the Picard iterations
    one at a time, and `solve` takes all that are left. Its `objective` is the tumor's, through the
    map as it stands. Every method is collective.

    Args:
        patient: A folder, a label image or a dict of nibabel images.
        atlas: The same of a healthy brain. By default MNI152.
        t1: A scan, in place of `patient`.
        seg: Its tumor's segmentation.
        tensor: Diffusion tensors, for growth along the fibres.
        pet: An amino-acid PET that is aligned with the scan.
        settings: As for `couple`.
        forms: Your own model.
        comm: The ranks that share the problem. By default all.
    """

    def __init__(
        self,
        patient: Any = None,
        *,
        atlas: Any = None,
        t1: Any = None,
        seg: Any = None,
        tensor: Any = None,
        pet: Any = None,
        settings: CoupleSettings | None = None,
        forms: Forms | None = None,
        comm: MPI.Comm | None = None,
    ) -> None:
        settings, comm = settings or CoupleSettings(), comm or MPI.COMM_SELF
        given = {"patient": patient, "t1": t1, "seg": seg, "pet": pet}
        with as_files(given | {"atlas": atlas, "tensor": tensor}) as files:
            atlases, tensor = (
                {"atlas": subjects.atlas_path(files.pop("atlas"))},
                files.pop("tensor"),
            )
            source, model = self.check(**files, settings=settings, forms=forms, comm=comm)
            source.require_agreement(settings, tensor)
            (case,) = read_pairings(source, atlases, tensor, settings, model, comm)
        self._pose(case, settings, model, comm)

    @staticmethod
    def check(
        patient: Any,
        t1: Any,
        seg: Any,
        pet: Any,
        settings: CoupleSettings,
        forms: Any,
        comm: MPI.Comm,
    ) -> tuple[patients.PatientSource, ChosenModel]:
        """The patient and the model, as far as headers and forms show that they can be solved."""
        source = patients.PatientSource.of(patient, t1, seg, settings).with_pet(pet)
        model = ChosenModel.of(settings.model, forms, settings, comm)
        resolution = resources.resolution_for(settings.resolution, source.grid)
        resources.require_room(
            "coupling", source.grid, resolution, _BYTES_PER_VOXEL, model.backend, comm
        )
        return source, model

    @classmethod
    def of(cls, *read: Any) -> Self:
        """For a command, which reads the patient once for several atlases."""
        problem = cls.__new__(cls)
        problem._pose(*read)
        return problem

    def _pose(
        self,
        case: coupling.Pairing,
        settings: CoupleSettings,
        model: ChosenModel,
        comm: MPI.Comm,
        affine: NDArray | None = None,
    ) -> None:
        self._case, self._settings, self._model, self._comm = case, settings, model, comm
        resolution = resources.resolution_for(settings.resolution, case.patient_grid)
        self.picard = coupling.set_up(case, settings, resolution, model.backend, comm, affine)
        self.search = self.picard.search

    def _scan(self) -> tuple[MappedScan, Tensors | None]:
        return self.picard.mapped_scan(), self.picard.tensors()

    def __iter__(self) -> Iterator[CoupledState]:
        rows = iter(self.picard)
        while row := as_guest()(next)(rows, None):
            yield self._state(row, Map.of(self.picard.affine, self.picard.deformation()))

    @as_guest()
    def solve(self) -> CoupledState:
        """The last state, with a map that does not fold and the figures of `couple`."""
        for _ in self.picard:
            pass
        return self._state(self.coupled.metrics, self.coupled.whole)

    @cached_property
    def coupled(self) -> coupling.Coupled:
        """The end of the iteration, as the command writes it."""
        return coupling.Coupled.of(self.picard, self._case, self._settings, self._model, self._comm)

    def _state(self, metrics: Mapping[str, Any], whole: Map) -> CoupledState:
        tumor = Estimate(self.search.problem, self.search.control, metrics)
        return CoupledState(tumor, self.search.concentration(), whole, self._brain, self._comm)

    @cached_property
    def _brain(self) -> Image:
        patient = self._case.patient.gather()
        brain = patient.with_data(patient.support().astype(np.float32))
        return binned(padded(brain, _SPACING), _SPACING)

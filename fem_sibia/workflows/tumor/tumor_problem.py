"""`TumorProblem`: the tumor inversion in the patient's own anatomy, in memory."""

import logging
from functools import partial
from typing import Any, Self

from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.coupling.agreement import tumor_agreement
from fem_sibia.growth.mapped import MappedScan
from fem_sibia.growth.problem import Problem
from fem_sibia.growth.search import SeedSearch, Tensors
from fem_sibia.imaging import tensors as tensor_fields
from fem_sibia.inverse.tape import NamedObjective
from fem_sibia.io.images.memory import as_files
from fem_sibia.runtime import progress
from fem_sibia.runtime.ranks import on_root
from fem_sibia.settings.fit import FitSettings
from fem_sibia.settings.forms import Forms
from fem_sibia.workflows import resources
from fem_sibia.workflows.public import as_guest
from fem_sibia.workflows.tumor import patients, simulation
from fem_sibia.workflows.tumor.estimates import Estimate
from fem_sibia.workflows.tumor.findings import Findings
from fem_sibia.workflows.tumor.models import ChosenModel

logger = logging.getLogger(__name__)

_BYTES_PER_VOXEL = 200


class SearchedProblem:
    """What the problems with a tumor share: the objective of its inversion, as it stands."""

    search: SeedSearch
    _posed: tuple[Problem, NDArray, NamedObjective] | None = None

    def _scan(self) -> tuple[MappedScan, Tensors | None]:
        raise NotImplementedError

    @property
    @as_guest()
    def objective(self) -> NamedObjective:
        """The tumor's misfits and priors, as a `pyadjoint.ReducedFunctional` with named controls.

        It stands at the last solution, or before any at a first guess. It keeps working after
        further solves, which make a new one.
        """
        search = self.search
        if self._posed is None or (search.begun and self._posed[1] is not search.control):
            now = (search.problem, search.control) if search.begun else search.first(*self._scan())
            self._posed = *now, now[0].named_objective(now[1])
        return self._posed[2]

    @as_guest()
    def at(self, point: Any = None) -> Estimate:
        """The tumor at a point of the `objective`, such as `pyadjoint.minimize` returns.

        Args:
            point: A value for each control, or a dict with some of them. By default the present.
        """
        objective = self.objective
        assert self._posed is not None
        problem, values = self._posed[0], (x.array for x in objective.point(point))
        return Estimate(
            problem, problem.controls.join(dict(zip(objective.names, values, strict=True)))
        )


class TumorProblem(SearchedProblem):
    """The seed, and with `settings.estimate` the parameters, that grow into a patient's tumor.

    It is `fit` without a folder, and takes the same arguments. Every method is collective.

    Args:
        patient: A folder, a label image or a dict of nibabel images.
        t1: A scan, in place of `patient`.
        seg: Its tumor's segmentation.
        tensor: Diffusion tensors, for growth along the fibres.
        pet: An amino-acid PET that is aligned with the scan.
        settings: As for `fit`.
        forms: Your own model.
        comm: The ranks that share the problem. By default all.
    """

    def __init__(
        self,
        patient: Any = None,
        *,
        t1: Any = None,
        seg: Any = None,
        tensor: Any = None,
        pet: Any = None,
        settings: FitSettings | None = None,
        forms: Forms | None = None,
        comm: MPI.Comm | None = None,
    ) -> None:
        settings, comm = settings or FitSettings(), comm or MPI.COMM_SELF
        given = {"patient": patient, "t1": t1, "seg": seg, "tensor": tensor, "pet": pet}
        with as_files(given) as files:
            tensor = files.pop("tensor")
            source, model = self.check(**files, settings=settings, forms=forms, comm=comm)
            source.require_agreement(settings, tensor)
            self._read(source, model, tensor, settings, comm)

    @staticmethod
    def check(
        patient: Any, t1: Any, seg: Any, pet: Any, settings: FitSettings, forms: Any, comm: MPI.Comm
    ) -> tuple[patients.PatientSource, ChosenModel]:
        """The patient and the model, as far as headers and forms show that they can be solved."""
        source = patients.PatientSource.of(patient, t1, seg, settings).with_pet(pet)
        model = ChosenModel.of(settings.model, forms, settings, comm)
        resolution = resources.resolution_for(settings.resolution, source.grid)
        need = _BYTES_PER_VOXEL * len(model.backend.law.species)
        resources.require_room("the inversion", source.grid, resolution, need, model.backend, comm)
        return source, model

    @classmethod
    def of(cls, *checked: Any) -> Self:
        """For a command, which opens its folder between `check` and this."""
        problem = cls.__new__(cls)
        problem._read(*checked)
        return problem

    def _read(
        self,
        source: patients.PatientSource,
        model: ChosenModel,
        tensor: Any,
        settings: FitSettings,
        comm: MPI.Comm,
    ) -> None:
        self._settings, self._model, self._grid = settings, model, source.grid
        form = settings.tensor_format, settings.weighting, settings.anisotropic_diffusivity
        self.tensors = on_root(comm, lambda: simulation.tumor_tensors(tensor, *form))
        self.anatomy = anatomy = on_root(comm, lambda: source.read(settings)(None))
        if self.tensors:
            simulation.require_overlap(self.tensors, anatomy.brain(), tensor, "the patient's")
        scan = model.observed(on_root(comm, lambda: source.scan(anatomy.lesion, settings)))
        self.healthy = on_root(comm, lambda: patients.without_tumor(anatomy, scan))
        self._resolution = resources.resolution_for(settings.resolution, source.grid)
        parts = self.healthy.tissues, self._resolution, settings, model.backend, comm
        self.search = patients.seed_search(*parts)
        self._seen = MappedScan(scan, scan.image, patients.levels(settings, scan))

    def _scan(self) -> tuple[MappedScan, Tensors | None]:
        return self._seen, partial(tensor_fields.resample, self.tensors) if self.tensors else None

    @as_guest()
    def solve(self) -> Estimate:
        """Minimise the objective with TAO, from several starts and on finer and finer meshes."""
        search, (seen, tensors) = self.search, self._scan()
        with progress.part(0.2, 0.8):
            outcome = search.follow(seen, self._resolution, tensors, last=True)
            logger.info(
                "the last solve took %d iterations (%s)", outcome.iterations, outcome.stopped
            )
            self.found = found = Findings.of(search, lambda _: seen, self._settings, self._model)
        self.grown = simulation.simulate(found.tumor, search.brain, self.tensors, search.backend)
        self.tumor = simulation.on_grid(self.grown.final, self._grid)
        observed, seen_of = self.anatomy.lesion.tumor, found.seen(self.tumor)
        metrics = tumor_agreement(seen_of.data.ravel(), observed.data.ravel(), MPI.COMM_SELF)
        found.compare(self.tumor, self.anatomy.brain(), metrics["dice_tumor"])
        metrics |= found.metrics | patients.volumes(patients.stacked(self.anatomy))
        self.stopped = outcome.stopped
        return Estimate(search.problem, search.control, metrics)

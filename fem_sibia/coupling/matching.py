"""The registration problem of the coupled scheme, (13) of Scheufele et al., on one level."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia import runtime
from fem_sibia.backends.interface import Functional, Partials
from fem_sibia.backends.smoothing import Smoothing
from fem_sibia.growth.habitat import Habitat
from fem_sibia.growth.problem import TumorProblem
from fem_sibia.inverse.minimise import Optimiser, Outcome, minimise, projected
from fem_sibia.inverse.tape import Field, Objective, Term, apply
from fem_sibia.inverse.terms import Squares
from fem_sibia.maps.flows import Deformation, Flow
from fem_sibia.parallel.slabs import Slabs
from fem_sibia.registration.domain import Domain
from fem_sibia.registration.meeting import SOURCE_LENGTH, Meeting
from fem_sibia.settings.couple import CoupleSettings

PAPER_UNIT = 256 / (2 * np.pi)
"""Millimetres in the paper's unit of length, whose box of 256 mm is 2π wide."""
_DAMPING = 0.02
"""The weight of ½‖v‖², per mm², for a velocity that only adds to the map."""
_PRECONDITIONER = 4.0
"""β of the smoothing that takes the control to the velocity, in voxels²."""


@dataclass(frozen=True, eq=False)
class Brains:
    """One level's images, for points of the box: three tissues, and the patient's tumor too."""

    atlas: Slabs
    patient: Slabs
    unseen: Slabs | None = None
    """1 where the patient's field of view has ended."""


class Matching:
    """Finds the velocity that follows `base`, the part of the map that is finished."""

    def __init__(
        self,
        domain: Domain,
        voxel: float,
        brains: Brains,
        settings: CoupleSettings,
    ) -> None:
        level = domain.level(voxel)
        self.voxel, self.box, self._atlas = voxel, level.box, brains.atlas
        self._space = space = level.space
        self._settings, self._to_atlas = settings, domain.affine @ domain.frame
        self._patient = space.state(brains.patient.sample(space.points))
        self._seen = space.state(1 - brains.unseen.sample(space.points)) if brains.unseen else None
        self._meeting = Meeting(space, 4, voxel, domain.backend.budget, symmetric=True)
        self._smoothing = Smoothing(
            self.box,
            lambda eigenvalue: 1 / (1 + _PRECONDITIONER * voxel**2 * eigenvalue),
            space.dtype,
            band=0.7 if voxel < 1.4 else 1.0,
        )

    def follow(self, flows: tuple[Flow, ...]) -> None:
        """Resample the atlas through the flows that are finished."""
        self.base = Deformation(self.box, flows)
        self._points = self.base.pull(self._space.points)
        self._tissues = self._atlas.sample(self._points)

    def zeros(self) -> NDArray:
        return np.zeros(self.box.velocity_shape, self._space.dtype)

    def seeding(self, habitat: Habitat) -> "_Seeding":
        """G of equation (15): from the tumor at a habitat's vertices to the atlas that bears it."""
        return _Seeding(self, habitat)

    def objective(self, seeded: NDArray | None, velocity: NDArray, beta_v: float) -> Objective:
        """J_R, of the smoothed control. With no `seeded` atlas, of the healthy tissue alone."""
        comm, space = self.box.comm, self._space
        if seeded is None:
            # The patient's tissue as it would be without the tumor, trusted where some is left.
            healthy = (1 - self._patient[3:]).clip(0)
            target = self._patient / np.maximum(healthy, 1e-3)
            target[3] = 0
            seeded = space.state(np.pad(self._tissues, ((0, 0), (0, 1))))
            seen = 1 if self._seen is None else self._seen
            misfit = space.misfit([1, 1, 1, 0], healthy**2 * seen)
        else:
            target, misfit = self._patient, self._misfit

        def build(control: Field) -> list[Term]:
            v = apply(self._smoothing, control)
            return self._terms(misfit, Field(seeded, comm), Field(target, comm), v, beta_v)

        return Objective(build, Field(self._smoothing.control(velocity), comm))

    def solve(
        self, seeded: NDArray | None, velocity: NDArray, beta_v: float
    ) -> tuple[NDArray, Outcome]:
        settings, objective = self._settings, self.objective(seeded, velocity, beta_v)
        optimiser = Optimiser(
            method=settings.optimiser,
            iterations=settings.registration_iterations // (3 if self.voxel < 1.4 else 1) or 1,
            tolerance=settings.tolerance,
            prefix="registration_",
        )
        outcome = minimise(objective, optimiser, size=lambda c: 2 * self._smoothing.reach(c))
        objective.close()
        return self._smoothing([outcome.control]), outcome

    def coupled(
        self, problem: TumorProblem, control: NDArray, velocity: NDArray, beta_v: float
    ) -> Objective:
        """J of the whole problem (3), in the tumor's control and the velocity itself."""
        comm = self.box.comm

        def build(unknowns: Field, v: Field) -> list[Term]:
            tumor, regularisers = problem.record(unknowns)
            seeded = apply(self.seeding(problem.habitat), tumor)
            patient = Field(self._patient, comm)
            return [*self._terms(self._misfit, seeded, patient, v, beta_v), *regularisers]

        return Objective(build, Field(control, MPI.COMM_SELF), Field(velocity, comm))

    def gradient_norms(
        self, problem: TumorProblem, control: NDArray, velocity: NDArray, beta_v: float
    ) -> NDArray:
        """‖g_p‖ and ‖g_v‖ of (6) in the paper's units, less what pushes p against its bounds."""
        runtime.release_memory()
        objective = self.coupled(problem, control, velocity, beta_v)
        by_control, by_velocity = (field.array for field in objective.derivative())
        objective.close()
        by_control = projected(by_control, control, problem.unknowns.bounds())
        by_weights = by_control / problem.unknowns.slopes(control)
        by_velocity = by_velocity * self.box.interior()[:, :, None]
        squared = self.box.vertex_layers.sum(np.square(by_velocity).sum(dtype=np.float64))
        norms = np.linalg.norm(by_weights), np.sqrt(squared / self.box.cell_volume)
        return np.array(norms) / [PAPER_UNIT**3, PAPER_UNIT**0.5]

    @cached_property
    def _misfit(self) -> Functional:
        return self._space.misfit([1, 1, 1, self._settings.tumor_weight], self._seen)

    def _terms(
        self, misfit: Functional, atlas: Field, patient: Field, v: Field, beta_v: float
    ) -> list[Term]:
        offset = np.log(self.base.determinants.clip(0.02)) if self.base.flows else None
        terms: list[Term] = [
            (misfit, self._meeting.record(atlas, patient, v)),
            (self._space.roughness(beta_v), [v]),
            (self._space.compression(self._settings.beta_w, SOURCE_LENGTH, offset), [v]),
        ]
        if self.base.flows:
            terms.append((Squares(self.box.comm, _DAMPING * self.box.cell_volume), [v]))
        return terms


class _Seeding:
    """c → (m (1 − c), c), as a state."""

    def __init__(self, matching: Matching, habitat: Habitat) -> None:
        self._space, self._habitat, self._to_atlas = matching._space, habitat, matching._to_atlas
        self._points, self._tissues = matching._points, matching._tissues

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        return self._state(inputs[0], 1.0)

    def tangent(self, directions: Partials) -> NDArray:
        assert directions[0] is not None
        return self._state(directions[0], 0.0)

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        values = self._space.values(cotangent)
        by_tumor = values[:, 3] - np.einsum("nc,nc->n", values[:, :3], self._tissues)
        lattice = self._slabs(np.zeros(self._habitat.inside.shape, values.dtype))
        return [lattice.spread(by_tumor[:, None], self._points)[..., 0]]

    def _slabs(self, tumor: NDArray) -> Slabs:
        return self._habitat.slabs(tumor).seen_from(self._to_atlas)

    def _state(self, tumor: NDArray, one: float) -> NDArray:
        values = np.empty((len(self._points), 4), self._space.dtype)
        values[:, 3:] = self._slabs(tumor).sample(self._points)
        np.multiply(self._tissues, one - values[:, 3:], out=values[:, :3])
        return self._space.state(values)

"""The registration problem of the coupled scheme, (13) of Scheufele et al., on one level."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.backends.interface import Functional
from fem_sibia.backends.smoothing import RoundSmoothing
from fem_sibia.coupling.operators import Joint, Pushing, Seeding, Thinning
from fem_sibia.growth.habitat import Habitat
from fem_sibia.growth.problem import TumorProblem
from fem_sibia.growth.push import PushPath
from fem_sibia.imaging.image import Image
from fem_sibia.inverse.minimise import Optimiser, Outcome, minimise, projected
from fem_sibia.inverse.tape import Field, Objective, Term, apply
from fem_sibia.inverse.terms import Squares
from fem_sibia.maps.flows import Deformation, Flow, Shift
from fem_sibia.parallel.slabs import Slabs
from fem_sibia.registration.domain import Domain, cell_centres
from fem_sibia.registration.meeting import Meeting
from fem_sibia.runtime import machine
from fem_sibia.settings.couple import CoupleSettings

PAPER_UNIT = 256 / (2 * np.pi)
"""Millimetres in the paper's unit of length, whose box of 256 mm is 2π wide."""
_DAMPING = 0.02
"""The weight of ½‖v‖², per mm², for a velocity that only adds to the map."""
_SOURCE_LENGTH = 3.0
"""ℓ of the H1 norm of div v, in mm."""
_STIFFNESS = 1.0
"""The weight of ½(div v)² where the tissue is firm."""
_LEVER = 0.5
"""The control of a push is this much of the L2 norm of its displacement."""
FINEST_CONTINUED = 1.4
"""Millimetres. On finer levels each iteration adds a velocity, which is small and quick."""


@dataclass(frozen=True, eq=False)
class Brains:
    """One level's images, for points of the box: three tissues, and a fourth channel.

    That is the patient's tumor, and for the atlas the room where a tumor can be.
    """

    atlas: Slabs
    patient: Slabs
    unseen: Slabs | None = None
    """1 where the patient's field of view has ended, and in a cavity."""


class Matching:
    """Finds the velocity that follows `base`, the part of the map that is finished.

    Unless it is the `last`, a level may be rough, since a finer one mends what it leaves.
    """

    def __init__(
        self,
        domain: Domain,
        voxel: float,
        brains: Brains,
        settings: CoupleSettings,
        last: bool = True,
    ) -> None:
        level = domain.level(voxel)
        self.voxel, self.box, self._atlas = voxel, level.box, brains.atlas
        self._space = space = level.space
        self._settings, self._to_atlas = settings, domain.affine @ domain.frame
        self._patient = space.state(brains.patient.sample(space.points))
        self._seen = space.state(1 - brains.unseen.sample(space.points)) if brains.unseen else None
        self._fine = fine = voxel < FINEST_CONTINUED
        self._meet = partial(Meeting, space, 4, voxel, domain.backend.budget, symmetric=not fine)
        # Time steps, the preconditioner's β in voxels², and its band.
        full = last or voxel > 2 * FINEST_CONTINUED
        steps, beta, band = (1, 2, 0.85) if fine else (None, 4, 2.0) if full else (2, 4, 1.0)
        self._meeting = self._meet(steps=steps)
        self._smoothing = RoundSmoothing(
            self.box, lambda eigenvalue: 1 / (1 + beta * voxel**2 * eigenvalue), space.dtype, band
        )

    def follow(
        self, flows: tuple[Flow, ...], push: Shift | None = None, firm: Image | None = None
    ) -> None:
        """Resample the atlas through the flows that are finished, and through the push.

        Where `firm` is 1, in the box's coordinates, a change of volume is left to the push.
        """
        self._stiffness = _STIFFNESS * firm.resampled(cell_centres(self.box)).data if firm else None
        self.base = Deformation(self.box, flows)
        self._points = self.base.pull(self._space.points)
        if push:
            self._points = push.pull(self._points)
        self._tissues = self._atlas.sample(self._points)

    def zeros(self) -> NDArray:
        return np.zeros(self.box.velocity_shape, self._space.dtype)

    def seeding(self, habitat: Habitat) -> Seeding:
        """G of equation (15): from the tumor at a habitat's vertices to the atlas that bears it."""
        return Seeding(self._space, habitat, self._to_atlas, self._points, self._tissues[:, :3])

    def objective(self, seeded: NDArray | None, velocity: NDArray, beta_v: float) -> Objective:
        """J_R, of the smoothed control. With no `seeded` atlas, of the healthy tissue alone."""
        comm = self.box.comm
        atlas = Field(self._space.state(self._tissues) if seeded is None else seeded, comm)

        def build(control: Field) -> list[Term]:
            v = apply(self._smoothing, control)
            return self._terms(self._meeting, atlas, v, beta_v, seeded is None)

        return Objective(build, Field(self._smoothing.control(velocity), comm))

    def solve(
        self, seeded: NDArray | None, velocity: NDArray, beta_v: float
    ) -> tuple[NDArray, Outcome]:
        objective = self.objective(seeded, velocity, beta_v)
        outcome = minimise(objective, self._optimiser(), size=self._size)
        objective.close()
        return self._smoothing([outcome.control]), outcome

    def pushed_objective(
        self, path: PushPath, place: float, velocity: NDArray, beta_v: float
    ) -> tuple[Objective, Joint]:
        """J_R of the healthy tissue, in the smoothed control and the push's place on its path."""
        rate = path.back(place)
        length = float(np.linalg.norm(rate.data[..., 3:])) * rate.grid.voxel_volume**0.5
        joint = Joint(self.box.comm, self._smoothing.shape, _LEVER * max(length, 1e-9))
        pushing = Pushing(self._space, path, self._atlas, self._points)
        # With too few time steps a velocity falls short, and the push would take what it leaves.
        meeting = self._meet(steps=None)

        def build(control: Field) -> list[Term]:
            v = apply(self._smoothing, apply(joint.array, control))
            atlas = apply(pushing, apply(joint.number, control, comm=MPI.COMM_SELF), comm=v.comm)
            return self._terms(meeting, atlas, v, beta_v, healthy=True)

        control = joint.pack(self._smoothing.control(velocity), place)
        return Objective(build, Field(control, self.box.comm)), joint

    def solve_pushed(
        self, path: PushPath, place: float, end: float, velocity: NDArray, beta_v: float
    ) -> tuple[NDArray, float, Outcome]:
        """Both at once: a velocity that had settled first would leave the push nothing to gain."""
        objective, joint = self.pushed_objective(path, min(place, end), velocity, beta_v)
        free = np.full(self._smoothing.shape, np.inf)
        outcome = minimise(
            objective,
            replace(self._optimiser(), few_bounds=True),
            size=lambda c: max(self._size(joint.array([c])), abs(joint.number([c])[0])),
            bounds=(joint.pack(-free, 0.0), joint.pack(free, end)),
        )
        objective.close()
        control, found = (part([outcome.control]) for part in (joint.array, joint.number))
        return self._smoothing([control]), float(found[0]), outcome

    def coupled(
        self, problem: TumorProblem, control: NDArray, velocity: NDArray, beta_v: float
    ) -> Objective:
        """J of the whole problem (3), in the tumor's control and the velocity itself."""
        comm = self.box.comm

        def build(unknowns: Field, v: Field) -> list[Term]:
            seen, regularisers = problem.record(unknowns)
            seeded = apply(self.seeding(problem.habitat), seen[0])
            return [*self._terms(self._meeting, seeded, v, beta_v, healthy=False), *regularisers]

        return Objective(build, Field(control, MPI.COMM_SELF), Field(velocity, comm))

    def gradient_norms(
        self, problem: TumorProblem, control: NDArray, velocity: NDArray, beta_v: float
    ) -> NDArray:
        """‖g_p‖ and ‖g_v‖ of (6) in the paper's units, less what pushes p against its bounds."""
        machine.release_memory()
        objective = self.coupled(problem, control, velocity, beta_v)
        by_control, by_velocity = (field.array for field in objective.derivative())
        objective.close()
        by_control = projected(by_control, control, problem.unknowns.bounds())
        by_weights = by_control / problem.unknowns.slopes(control)
        by_velocity = by_velocity * self.box.interior()[:, :, None]
        squared = self.box.vertex_columns.sum(np.square(by_velocity).sum(dtype=np.float64))
        norms = np.linalg.norm(by_weights), np.sqrt(squared / self.box.cell_volume)
        return np.array(norms) / [PAPER_UNIT**3, PAPER_UNIT**0.5]

    @cached_property
    def _misfit(self) -> Functional:
        return self._space.misfit([1, 1, 1, self._settings.tumor_weight], self._seen)

    def _optimiser(self) -> Optimiser:
        settings = self._settings
        return Optimiser(
            method=settings.optimiser,
            iterations=settings.registration_iterations // (4 if self._fine else 1) or 1,
            tolerance=settings.tolerance,
            prefix="registration_",
        )

    def _size(self, change: NDArray) -> float:
        return 2 * self._smoothing.reach(change)

    def _terms(
        self, meeting: Meeting, atlas: Field, v: Field, beta_v: float, healthy: bool
    ) -> list[Term]:
        """If the atlas is `healthy`, the patient's own tumor is laid over it where they meet."""
        space, comm = self._space, self.box.comm
        offset = np.log(self.base.determinants.clip(0.02)) if self.base.flows else None
        met = meeting.record(atlas, Field(self._patient, comm), v)
        if healthy:
            met[0] = apply(Thinning(space), *met)
        compression = space.compression(
            self._settings.beta_w, _SOURCE_LENGTH, offset, self._stiffness
        )
        terms: list[Term] = [
            (self._misfit, met),
            (space.roughness(beta_v), [v]),
            (compression, [v]),
        ]
        if self.base.flows:
            terms.append((Squares(comm, _DAMPING * self.box.cell_volume), [v]))
        return terms

"""The one driver of the registration: a velocity at a time, after the map that is finished.

`register` makes a sequence of them (Zapf et al.). `couple` solves (13) of Scheufele et al. for one,
again and again from the last.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.backends.interface import Functional, ImageSpace, Operator
from fem_sibia.backends.smoothing import RoundSmoothing, Smoothing
from fem_sibia.imaging.image import Image
from fem_sibia.inverse.joint import Joint
from fem_sibia.inverse.minimise import Optimiser, Outcome, minimise
from fem_sibia.inverse.tape import Field, Objective, Term, apply
from fem_sibia.inverse.terms import Offset, squares
from fem_sibia.maps.flows import Deformation, Flow
from fem_sibia.parallel.slabs import Slabs
from fem_sibia.registration.correlation import LocalCorrelation
from fem_sibia.registration.domain import BLUR, Hierarchy, cell_centres
from fem_sibia.registration.symmetric import SymmetricTransport

_WINDOW_SIDE = 1 / 3
_VARIANCE_FLOORS = {"correlation": 1e-2, "information": 1e-3}
"""Of intensities with white matter at 1."""
_STIFFNESS = 1.0
"""The weight of ½(div v)² where the tissue is firm."""


@dataclass(frozen=True, kw_only=True)
class Stage:
    """One velocity. Lengths are in voxels of its level."""

    voxel: float
    iterations: int
    tolerance: float
    misfit: str
    delta: float
    """Huber's. The Huber and L2 misfits are divided by it, to weigh about as correlation does."""
    alpha: float
    beta: float
    gamma: float
    beta_v: float = 0.0
    beta_w: float = 0.0
    symmetric: bool = False
    time_steps: int | None = None
    """Of each transport, or as many as stability asks for."""
    repeatable: bool = False
    """Whether that number must depend on the velocity alone, as a sampler needs it to."""
    band: float = 2.0
    """The highest frequency of the velocity, over that of the mesh along an axis."""
    blur: float = BLUR
    source_length: float = 3.0
    """ℓ of the H1 norm of log det J, in millimetres."""
    channels: tuple[float, ...] = (1.0,)
    """The weight of each."""
    method: str = "lbfgs"
    prefix: str = "register_"
    """Of PETSc's options."""


@dataclass(frozen=True, eq=False)
class Pair:
    """The images of one level. An image is ignored where its lesion is 1, or its region is 0."""

    moving: Slabs
    fixed: Slabs
    moving_lesion: Slabs | None = None
    fixed_lesion: Slabs | None = None
    moving_region: Slabs | None = None
    fixed_region: Slabs | None = None


class ScalarControl(NamedTuple):
    """An unknown beside the velocity, from 0 to `end`. TAO's control is `scale` times it."""

    start: float
    end: float
    scale: float


class Source:
    """What a solve transports: here the moving image as it is."""

    scalar: ScalarControl | None = None
    firm: Image | None = None
    """1 where the map is to keep volumes, in the box's coordinates."""

    def values(self, image: Slabs, points: NDArray) -> NDArray:
        return image.sample(points)

    def operator(self, space: ImageSpace, image: Slabs, points: NDArray) -> Operator:
        """In place of `values`, for a source that has a scalar control: from that to the state."""
        raise NotImplementedError

    def take(self, value: float) -> None:
        """Accept the value that a solve has found for the scalar control."""
        raise NotImplementedError

    def compared(self, space: ImageSpace, moved: Field, fixed: Field) -> Field:
        """What is compared with the fixed state."""
        return moved


class Solved(NamedTuple):
    deformation: Deformation
    outcome: Outcome
    misfit: float
    time_steps: int


class Registration:
    """The stages of one resolution, which share a space and their buffers."""

    def __init__(self, domain: Hierarchy, voxel: float, pair: Pair) -> None:
        self.voxel, self._level, self._domain = voxel, domain.level(voxel), domain
        self._pair, self._comm = pair, domain.comm
        space = self._level.space
        self._fixed = Field(space.state(pair.fixed.sample(self._level.points)), self._comm)
        self._transports: dict[tuple[bool, int | None, bool], SymmetricTransport] = {}

    def solve(
        self, stage: Stage, before: Deformation, source: Source, start: Flow | None = None
    ) -> Solved:
        """One more velocity, and at once the source's scalar control, if it has one.

        A velocity that had settled first would leave that control nothing to gain.
        """
        box, smoothing, scalar = self._level.box, self.smoothing(stage), source.scalar
        before = before.on(box)
        control = (
            smoothing.control(start.velocity(box).astype(smoothing.zeros().dtype))
            if start
            else smoothing.zeros()
        )
        joint = Joint(self._comm, smoothing.shape, scalar.scale) if scalar else None
        bounds = None
        if joint and scalar:
            free = np.full(smoothing.shape, np.inf)
            control = joint.pack(control, scalar.start)
            bounds = joint.pack(-free, 0.0), joint.pack(free, scalar.end)

        def split(control: NDArray) -> tuple[NDArray, float]:
            return (joint.array([control]), joint.scalar([control])[0]) if joint else (control, 0)

        def size(change: NDArray) -> float:
            velocity, scalar = split(change)
            return max(2 * smoothing.reach(velocity), abs(scalar))

        terms = self.terms(stage, before, source, smoothing, joint)
        objective = Objective(terms, Field(control, self._comm))
        optimiser = Optimiser(
            method=stage.method,
            iterations=stage.iterations,
            tolerance=stage.tolerance,
            few_bounds=True,
            prefix=stage.prefix,
        )
        outcome = minimise(objective, optimiser, size=size, bounds=bounds)
        misfit = objective.terms[0]
        objective.close()
        control, found = split(outcome.control)
        if scalar:
            source.take(float(found))
        return Solved(
            before.then(smoothing([control])), outcome, misfit, self._transport(stage).steps
        )

    def terms(
        self,
        stage: Stage,
        before: Deformation,
        source: Source,
        smoothing: Smoothing,
        joint: Joint | None = None,
    ) -> Callable[[Field], list[Term]]:
        """The function that records a stage's objective for its control.

        The original image is resampled through all earlier flows, so no blur builds up.
        """
        space, comm, image = self._level.space, self._comm, self._pair.moving

        def build(control: Field) -> list[Term]:
            if joint:
                scalar = apply(joint.scalar, control, comm=MPI.COMM_SELF)
                operator = source.operator(space, image, before.pull(self._level.points))
                moving, control = apply(operator, scalar, comm=comm), apply(joint.array, control)
            else:
                moving = Field(
                    space.state(source.values(image, before.pull(self._level.points))), comm
                )
            v = apply(smoothing, control)
            moved, fixed = self._transport(stage).record(moving, self._fixed, v)
            terms = [self._misfit(stage, before, [source.compared(space, moved, fixed), fixed])]
            if stage.gamma:
                terms.append((squares(comm, stage.gamma / stage.voxel**2), [control]))
            return terms + [(penalty, [v]) for penalty in self._penalties(stage, before, source)]

        return build

    def _penalties(self, stage: Stage, before: Deformation, source: Source) -> Iterator[Functional]:
        """To first order the map becomes x + u − v, and its log det J falls by div v.

        So these weigh the whole map, and a later velocity may undo an earlier one's distortion.
        """
        level, space, firm = self._level, self._level.space, source.firm
        if stage.beta_v and before.flows:
            yield Offset(space.roughness(stage.beta_v), level.velocity(before.displacement.data))
        elif stage.beta_v:
            yield space.roughness(stage.beta_v)
        if stage.beta_w or firm:
            log_det = (
                np.log(level.by_cell(before.determinants).clip(0.02)) if before.flows else None
            )
            stiffness = _STIFFNESS * firm.resampled(cell_centres(level.box)).data if firm else None
            yield space.compression(stage.beta_w, stage.source_length, log_det, stiffness)

    def _transport(self, stage: Stage) -> SymmetricTransport:
        if (key := (stage.symmetric, stage.time_steps, stage.repeatable)) not in self._transports:
            parts = self._level.space, len(stage.channels), self.voxel, self._domain.backend.budget
            self._transports = {key: SymmetricTransport(*parts, *key)}
        return self._transports[key]

    @cached_property
    def _occupied(self) -> NDArray:
        return self._level.by_cell(self._domain.occupied(cell_centres(self._level.box), 4.0))

    def smoothing(self, stage: Stage) -> Smoothing:
        """The operator from a stage's control to its velocity."""

        def response(eigenvalue: NDArray) -> NDArray:
            return 1 / (stage.alpha + stage.beta * stage.voxel**2 * eigenvalue)

        return RoundSmoothing(self._level.space.box, response, self._level.space.dtype, stage.band)

    def _misfit(self, stage: Stage, before: Deformation, states: list[Field]) -> Term:
        box, space = self._level.box, self._level.space
        if stage.misfit in _VARIANCE_FLOORS and not self._domain.backend.forms.misfit:
            weight = self._occupied.astype(space.dtype)
            compared = self._weight(cell_centres(box).points().reshape(-1, 3), before)
            if compared is not None:
                weight *= compared.reshape(weight.shape)
            correlation = LocalCorrelation(
                space.box,
                weight,
                _WINDOW_SIDE,
                _VARIANCE_FLOORS[stage.misfit],
                stage.misfit == "information",
            )
            return correlation, [apply(space.moments(), *states)]
        compared = self._weight(self._level.points, before)
        delta = stage.delta if stage.misfit == "huber" else np.inf
        weights = None if compared is None else space.state(compared)
        return space.misfit([x / stage.delta for x in stage.channels], weights, delta), states

    def _weight(self, points: NDArray, before: Deformation) -> NDArray | None:
        pair, factors = self._pair, []
        if pair.fixed_lesion:
            factors.append(1 - pair.fixed_lesion.sample(points))
        if pair.moving_lesion:
            factors.append(1 - pair.moving_lesion.sample(before.pull(points)))
        if pair.fixed_region:
            factors.append(pair.fixed_region.sample(points))
        if pair.moving_region:
            factors.append(pair.moving_region.sample(before.pull(points)))
        return np.prod(factors, axis=0) if factors else None

"""Registration by a sequence of velocities, each minimised after the last (Zapf et al.)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.backends.smoothing import RoundSmoothing, Smoothing
from fem_sibia.inverse.minimise import Optimiser, minimise
from fem_sibia.inverse.tape import Field, Objective, Term, apply
from fem_sibia.inverse.terms import Offset, Squares
from fem_sibia.maps.flows import Deformation
from fem_sibia.parallel.slabs import Slabs
from fem_sibia.registration.correlation import LocalCorrelation
from fem_sibia.registration.domain import BLUR, Domain, cell_centres
from fem_sibia.registration.meeting import Meeting

_WINDOW_SIDE = 1 / 3
_VARIANCE_FLOORS = {"correlation": 1e-2, "information": 1e-3}
"""Of intensities with white matter at 1."""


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
    band: float = 2.0
    """The highest frequency of the velocity, over that of the mesh along an axis."""
    blur: float = BLUR
    source_length: float = 3.0
    """ℓ of the H1 norm of log det J, in millimetres."""


@dataclass(frozen=True, eq=False)
class Pair:
    """The images of one level, and their lesions (1 where an image is to be ignored)."""

    moving: Slabs
    fixed: Slabs
    moving_lesion: Slabs | None = None
    fixed_lesion: Slabs | None = None


class LevelRegistration:
    """The stages of one resolution, which share a space and their buffers."""

    def __init__(self, domain: Domain, stage: Stage, pair: Pair) -> None:
        self._level = domain.level(stage.voxel)
        self._pair, self._comm = pair, domain.comm
        self._own_misfit = domain.backend.forms.misfit is not None
        space = self._level.space
        self._fixed = Field(space.state(pair.fixed.sample(space.points)), self._comm)
        self._meeting = Meeting(
            space, 1, stage.voxel, domain.backend.budget, stage.symmetric, stage.time_steps
        )
        self._brains = domain.occupied(cell_centres(self._level.box), 4.0)

    def solve(self, stage: Stage, before: Deformation) -> tuple[Deformation, dict[str, Any]]:
        """The deformation with one more velocity, and a line for the history."""
        smoothing = self._smoothing(stage)
        before = before.on(self._level.box)
        objective = self.objective(stage, before, smoothing)
        optimiser = Optimiser(
            iterations=stage.iterations, tolerance=stage.tolerance, prefix="register_"
        )
        outcome = minimise(objective, optimiser, size=lambda c: 2 * smoothing.reach(c))
        row = {
            "resolution_mm": stage.voxel,
            "iterations": outcome.iterations,
            "objective_before": outcome.values[0],
            "objective_after": outcome.values[-1],
            "misfit": objective.terms[0],
            "time_steps": self._meeting.steps,
            "stopped": outcome.stopped,
        }
        objective.close()
        return before.then(smoothing([outcome.control])), row

    def objective(self, stage: Stage, before: Deformation, smoothing: Smoothing) -> Objective:
        """The original image is resampled through all earlier flows, so no blur builds up."""
        space, comm = self._level.space, self._comm
        moving = Field(space.state(self._pair.moving.sample(before.pull(space.points))), comm)

        def build(control: Field) -> list[Term]:
            v = apply(smoothing, control)
            states = self._meeting.record(moving, self._fixed, v)
            terms = [self._misfit(stage, before, states)]
            terms.append((Squares(comm, stage.gamma / stage.voxel**2), [control]))
            # To first order the map becomes x + u − v, and its log det J falls by div v. So these
            # two weigh the whole map, and a later velocity may undo an earlier one's distortion.
            if stage.beta_v:
                u = np.ascontiguousarray(np.moveaxis(before.displacement.data, -1, 2), space.dtype)
                terms.append((Offset(space.roughness(stage.beta_v), u), [v]))
            if stage.beta_w:
                log_det = np.log(before.determinants.clip(0.02))
                terms.append((space.compression(stage.beta_w, stage.source_length, log_det), [v]))
            return terms

        return Objective(build, Field(smoothing.zeros(), comm))

    def _smoothing(self, stage: Stage) -> Smoothing:
        def response(eigenvalue: NDArray) -> NDArray:
            return 1 / (stage.alpha + stage.beta * stage.voxel**2 * eigenvalue)

        return RoundSmoothing(self._level.box, response, self._level.space.dtype, stage.band)

    def _misfit(self, stage: Stage, before: Deformation, states: list[Field]) -> Term:
        box, space = self._level.box, self._level.space
        if stage.misfit in _VARIANCE_FLOORS and not self._own_misfit:
            weight = self._brains.astype(space.dtype)
            healthy = self._healthy(cell_centres(box).points().reshape(-1, 3), before)
            if healthy is not None:
                weight *= healthy.reshape(weight.shape)
            correlation = LocalCorrelation(
                box,
                weight,
                _WINDOW_SIDE,
                _VARIANCE_FLOORS[stage.misfit],
                stage.misfit == "information",
            )
            return correlation, [apply(space.moments(), *states)]
        healthy = self._healthy(space.points, before)
        delta = stage.delta if stage.misfit == "huber" else np.inf
        weights = None if healthy is None else space.state(healthy)
        return space.misfit([1 / stage.delta], weights, delta), states

    def _healthy(self, points: NDArray, before: Deformation) -> NDArray | None:
        pair, factors = self._pair, []
        if pair.fixed_lesion:
            factors.append(1 - pair.fixed_lesion.sample(points))
        if pair.moving_lesion:
            factors.append(1 - pair.moving_lesion.sample(before.pull(points)))
        return np.prod(factors, axis=0) if factors else None

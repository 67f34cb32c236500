"""A whole solve of the transport equation, as an operator on either back end."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fem_sibia.backends.interface import ImageSpace, Partials
from fem_sibia.backends.trajectory import Trajectory
from fem_sibia.errors import SolverError

_FEWEST = 4
"""The least number of steps of a repeatable transport."""


class Runaway(SolverError):
    """The velocity is not finite, or would carry the image across the whole box."""


class Transport:
    """(state, velocity) → the state after flowing with `factor` × velocity for unit time.

    `epsilon` smooths the upwind flux, in millimetres per unit time. The number of steps follows
    the stability limit, unless `steps` fixes it. If `repeatable`, it depends on no earlier call and
    seldom changes. `budget` is in bytes for each rank. Operators with as many channels on one space
    may share a `scratch` list, which starts empty.
    """

    def __init__(
        self,
        space: ImageSpace,
        channels: int,
        *,
        epsilon: float,
        factor: float = 1.0,
        budget: float = 1e9,
        steps: int | None = None,
        repeatable: bool = False,
        scratch: list[NDArray] | None = None,
    ) -> None:
        self._space, self._channels, self._factor = space, channels, factor
        self._scheme = scheme = space.transport_scheme(channels, epsilon)
        self._fixed_steps, self._repeatable = steps, repeatable
        self._scratch = [] if scratch is None else scratch
        self.steps = 0
        size = space.box.cell_columns.max(space.zeros(channels).nbytes)
        self._trajectory = Trajectory(
            lambda _, state, out: scheme.step(state, out),
            lambda: space.zeros(channels),
            size,
            budget,
        )

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        state, velocity = inputs
        self.steps = self._fixed_steps or self._stable_steps(velocity)
        self._scheme.set_velocity(velocity, self._factor, 1 / self.steps)
        self._scheme.refresh(state)
        return self._trajectory.run(state, self.steps)

    def tangent(self, directions: Partials) -> NDArray:
        space = self._space
        tangent, direction = directions
        if tangent is None:
            tangent = space.zeros(self._channels)
        if direction is None:
            direction = np.zeros(space.box.velocity_shape, space.dtype)
        self._scheme.set_direction(direction)
        for n, state in self._trajectory.forwards():
            self._scheme.step_tangent(state, tangent, self._spare(n))
            tangent = self._spare(n)
        return self._own(tangent)

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        for n, state in self._trajectory.backwards():
            out = self._spare(n) if n or wanted[0] else None
            self._scheme.step_adjoint(state, cotangent, out, wanted[1])
            cotangent = self._spare(n)
        by_velocity = self._scheme.take_gradient() if wanted[1] else None
        return self._own(cotangent) if wanted[0] else None, by_velocity

    def _spare(self, n: int) -> NDArray:
        while len(self._scratch) < 2:
            self._scratch.append(self._space.zeros(self._channels))
        return self._scratch[n % 2]

    def _own(self, spare: NDArray) -> NDArray:
        """Take a result out of the scratch list, so that no other operator overwrites it."""
        self._scratch[:] = [state for state in self._scratch if state is not spare]
        return spare

    def _stable_steps(self, velocity: NDArray) -> int:
        box = self._space.box
        speed = box.vertex_columns.max(self._space.speed(velocity))
        cells = speed * abs(self._factor) / box.spacing
        if cells > max(box.cells):
            raise Runaway("the velocity diverged")
        needed = max(math.ceil(cells * self._space.steps_per_cell), 1)
        if self._repeatable:
            return max(2 ** math.ceil(math.log2(needed)), _FEWEST)
        # A line search should not see the objective jump as the count flips back and forth.
        return self.steps if self.steps == needed + 1 else needed

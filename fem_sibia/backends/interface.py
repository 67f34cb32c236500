"""What the inverse problems ask of a back end.

Operators and functionals are linearised where they were last called. The arrays that they return
may be their own buffers, valid until the same method is called again. Derivatives are plain
partial derivatives by the entries of this rank's arrays, not Riesz representers.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from ufl.core.expr import Expr

from fem_sibia.parallel.box import Box

Partials = Sequence[NDArray | None]
"""One array for each input; None for a zero direction, or a derivative that nobody wants."""


class Operator(Protocol):
    """A differentiable map from arrays to an array."""

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray: ...

    def tangent(self, directions: Partials) -> NDArray: ...

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials: ...


class Functional(Protocol):
    """A term of an objective, summed over all ranks."""

    def __call__(self, inputs: Sequence[NDArray]) -> float: ...

    def gradient(self, wanted: Sequence[bool]) -> Partials: ...

    def curvature(self, directions: Partials, wanted: Sequence[bool]) -> Partials:
        """The action of the second derivative."""


class TransportScheme(Protocol):
    """Midpoint steps of `forms.transport`. Each method writes its result into `out`."""

    def set_velocity(self, velocity: NDArray, factor: float, dt: float) -> None: ...

    def refresh(self, state: NDArray) -> None:
        """Fill the halo of a first state. `step` does so for those that follow."""

    def step(self, state: NDArray, out: NDArray) -> None: ...

    def set_direction(self, direction: NDArray) -> None: ...

    def step_tangent(self, state: NDArray, tangent: NDArray, out: NDArray) -> None: ...

    def step_adjoint(
        self, state: NDArray, adjoint: NDArray, out: NDArray | None, gradient: bool
    ) -> None:
        """With `gradient`, also add this step's derivative by the velocity to a running sum."""

    def take_gradient(self) -> NDArray:
        """That sum, which then starts again from zero."""


class ImageSpace(Protocol):
    """Discontinuous linear functions on a box. A state has its channels on the first axis."""

    box: Box
    dtype: np.dtype
    steps_per_cell: float
    """The stability limit: midpoint steps for each cell that Σ|v_i| crosses."""

    @property
    def points(self) -> NDArray:
        """Where this rank's unknowns lie (N, dimension), in the box's coordinates."""

    def zeros(self, channels: int) -> NDArray: ...

    def state(self, values: NDArray) -> NDArray:
        """The function with these values (N, C) at `points`."""

    def values(self, state: NDArray) -> NDArray:
        """The inverse, and the transpose, of `state`."""

    def speed(self, velocity: NDArray) -> float:
        """The largest Σ|v_i| on this rank's cells."""

    def transport_scheme(self, channels: int, epsilon: float) -> TransportScheme: ...

    def misfit(
        self, scales: Sequence[float], weight: NDArray | None = None, delta: float = np.inf
    ) -> Functional:
        """`forms.misfit.huber` of two states, which is `squared` when δ is infinite.

        Each channel has its scale, and `weight` is a state of one channel.
        """

    def moments(self) -> Operator:
        """The means of `forms.misfit.moments` of two one-channel states: (X, 5, Y, Z), by cube."""

    def pointwise(self, outputs: Sequence[Expr], inputs: Sequence[Sequence[str]]) -> Operator:
        """States → a state with the channels `outputs`. `inputs` names each state's channels."""

    def roughness(self, beta: float) -> Functional:
        """β S_v of a velocity."""

    def compression(
        self,
        beta: float,
        length: float,
        offset: NDArray | None = None,
        stiffness: NDArray | None = None,
    ) -> Functional:
        """β S_w of a velocity with w = div v − offset, and its `incompressibility`.

        Each cube has its own offset and stiffness.
        """


class Diffusion(Protocol):
    """L = M⁻¹A of `forms.growth.diffusion`, on arrays of vertices."""

    def combine(
        self, out: NDArray, y: NDArray, z: NDArray, w: NDArray, factors: Sequence[float]
    ) -> None:
        """out = a Ly + b y + c z + d w, for `factors` a, b, c, d. `out` may be z or w."""

    def set(self, k: NDArray) -> None:
        """Take another diffusivity of the same shape."""

    def gradient(self, weights: NDArray, y: NDArray) -> NDArray:
        """The derivative of weights · Ly by the diffusivity at each of this rank's vertices."""

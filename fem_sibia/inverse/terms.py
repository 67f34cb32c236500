"""Pointwise operators and sums of squares, which are the same on every back end."""

from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.backends.interface import Functional, Partials
from fem_sibia.backends.pointwise.operators import PointwiseFunctional
from fem_sibia.backends.pointwise.symbols import symbols
from fem_sibia.forms import misfit, regularisation
from fem_sibia.runtime import pool
from fem_sibia.runtime.jit import Part, threaded


def squares(comm: MPI.Comm, scale: float | NDArray, target: NDArray | None = None) -> Functional:
    """½ scale ‖x − target‖²: an L2 norm whose mass matrix is diagonal, with `scale` on it."""
    x, y, weight = symbols("x target weight")
    density = regularisation.l2_norm(x) if target is None else misfit.squared(x, y)
    return PointwiseFunctional(weight * density, ["x"], {"weight": scale, "target": target}, comm)


class Linear:
    """An affine map of one array, given with the transpose of its linear part."""

    def __init__(
        self,
        forward: Callable[[NDArray], NDArray],
        transpose: Callable[[NDArray], NDArray],
        offset: float | NDArray = 0.0,
    ) -> None:
        self._forward, self._transpose, self._offset = forward, transpose, offset

    @classmethod
    def along_last_axis(cls, matrix: NDArray) -> "Linear":
        return cls(lambda x: x @ matrix.T, lambda y: y @ matrix)

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        return np.asarray(self._forward(inputs[0]) + self._offset)

    def tangent(self, directions: Partials) -> NDArray:
        assert directions[0] is not None
        return np.asarray(self._forward(directions[0]))

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        return [np.asarray(self._transpose(cotangent))]


class Offset:
    """A functional of x − offset."""

    def __init__(self, functional: Functional, offset: NDArray) -> None:
        self._functional, self._offset, self._rest = functional, offset, np.empty_like(offset)

    def __call__(self, inputs: Sequence[NDArray]) -> float:
        return self._functional(
            [pool.elementwise(np.subtract, self._rest, inputs[0], self._offset)]
        )

    def gradient(self, wanted: Sequence[bool]) -> Partials:
        return self._functional.gradient(wanted)

    def curvature(self, directions: Partials, wanted: Sequence[bool]) -> Partials:
        return self._functional.curvature(directions, wanted)


class Standardised:
    """An array less its mean, over its standard deviation, both under a `weight`. Collective.

    The square of `floor` is added to the variance, so that a flat array has a gradient.
    """

    def __init__(self, comm: MPI.Comm, weight: NDArray, floor: float = 1e-12) -> None:
        self._floor = floor
        self._comm, self._share = comm, weight / max(comm.allreduce(float(weight.sum())), 1e-30)

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        centred = inputs[0] - self._sum(self._share * inputs[0])
        self._deviation = (self._sum(self._share * centred**2) + self._floor**2) ** 0.5
        self._scores = centred / self._deviation
        return self._scores

    def tangent(self, directions: Partials) -> NDArray:
        assert directions[0] is not None
        shares = self._share * directions[0]
        moved = self._sum(shares) + self._sum(shares * self._scores) * self._scores
        return (directions[0] - moved) / self._deviation

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        moved = self._sum(cotangent) + self._sum(cotangent * self._scores) * self._scores
        return [(cotangent - self._share * moved) / self._deviation]

    def _sum(self, values: NDArray) -> float:
        return self._comm.allreduce(float(values.sum(dtype=np.float64)))


class Visibility:
    """`forms.observation.visibility`, at each entry of an array."""

    def __init__(self, threshold: float, sharpness: int) -> None:
        self._odds, self._power = (threshold / (1 - threshold)) ** sharpness, sharpness

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        c = np.ascontiguousarray(inputs[0])
        seen, self._slope = np.empty_like(c), np.empty_like(c)
        _see(c.size, self._odds, self._power, c.ravel(), seen.ravel(), self._slope.ravel())
        return seen

    def tangent(self, directions: Partials) -> NDArray:
        return self._slope * directions[0]

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        return [self._slope * cotangent]


@threaded
def _see(part: Part, odds: float, m: int, c: NDArray, seen: NDArray, slope: NDArray) -> None:
    for n in range(*part):
        x = min(float(c[n]), 1.0)
        if x < 1e-8:  # whose powers would be subnormal, and slow
            seen[n], slope[n] = 0.0, (m == 1) / odds
            continue
        lower, upper = 1.0, odds
        for _ in range(m - 1):
            lower, upper = lower * x, upper * (1 - x)
        total = lower * x + upper * (1 - x)
        seen[n], slope[n] = lower * x / total, m * lower * upper / (total * total)

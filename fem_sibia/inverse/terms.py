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

"""Pointwise operators and sums of squares, which are the same on every back end."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.backends.interface import Functional, Partials


class Squares:
    """½ scale ‖x − target‖²: an L2 norm, where the mass matrix is `scale` times the identity."""

    def __init__(self, comm: MPI.Comm, scale: float, target: NDArray | None = None) -> None:
        self._comm, self._scale, self._target = comm, float(scale), target

    def __call__(self, inputs: Sequence[NDArray]) -> float:
        r = self._residual = inputs[0] if self._target is None else inputs[0] - self._target
        rows = r.reshape(len(r), -1)
        total = np.vecdot(rows, rows).sum(dtype=np.float64)
        return self._scale / 2 * self._comm.allreduce(float(total))

    def gradient(self, wanted: Sequence[bool]) -> Partials:
        return [self._scale * self._residual]

    def curvature(self, directions: Partials, wanted: Sequence[bool]) -> Partials:
        assert directions[0] is not None
        return [self._scale * directions[0]]


class Shifted:
    """A functional of x − offset."""

    def __init__(self, functional: Functional, offset: NDArray) -> None:
        self._functional, self._offset = functional, offset

    def __call__(self, inputs: Sequence[NDArray]) -> float:
        return self._functional([inputs[0] - self._offset])

    def gradient(self, wanted: Sequence[bool]) -> Partials:
        return self._functional.gradient(wanted)

    def curvature(self, directions: Partials, wanted: Sequence[bool]) -> Partials:
        return self._functional.curvature(directions, wanted)


class Visibility:
    """What a segmentation shows of a concentration: a smooth step from 0 to 1 at `threshold`.

    The odds of being seen are those of c, over those of the threshold, to the power `sharpness`.
    """

    def __init__(self, threshold: float, sharpness: int) -> None:
        self._odds, self._power = (threshold / (1 - threshold)) ** sharpness, sharpness

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        c, m = inputs[0].clip(0, 1), self._power
        lower, upper = c ** (m - 1), self._odds * (1 - c) ** (m - 1)
        total = lower * c + upper * (1 - c)
        self._slope = m * lower * upper / total**2
        return lower * c / total

    def tangent(self, directions: Partials) -> NDArray:
        return self._slope * directions[0]

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        return [self._slope * cotangent]

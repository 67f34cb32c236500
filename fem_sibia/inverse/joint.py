"""An array and a number as one control."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.backends.interface import Partials


class Joint:
    """One control for TAO: a shared array, and on rank 0 also `scale` times a number.

    `array` and `scalar` are the operators that take the two out of it.
    """

    def __init__(self, comm: MPI.Comm, shape: tuple[int, ...], scale: float) -> None:
        self._extra, self._scale = int(comm.rank == 0), scale
        self.array, self.scalar = _Array(shape, self._extra), _Scalar(comm, scale)

    def pack(self, array: NDArray, scalar: float) -> NDArray:
        return np.append(array, np.full(self._extra, self._scale * scalar, array.dtype))


class _Array:
    def __init__(self, shape: tuple[int, ...], extra: int) -> None:
        self._shape, self._extra = shape, extra

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        return inputs[0][: len(inputs[0]) - self._extra].reshape(self._shape)

    def tangent(self, directions: Partials) -> NDArray:
        assert directions[0] is not None
        return self([directions[0]])

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        return [np.pad(cotangent.ravel(), (0, self._extra))]


class _Scalar:
    def __init__(self, comm: MPI.Comm, scale: float) -> None:
        self._comm, self._scale = comm, scale

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        self._like = inputs[0]
        return np.array(self._comm.bcast(inputs[0][-1:]), float) / self._scale

    def tangent(self, directions: Partials) -> NDArray:
        assert directions[0] is not None
        return self([directions[0]])

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        spread = np.zeros_like(self._like)
        if self._comm.rank == 0:
            spread[-1] = cotangent[0] / self._scale
        return [spread]

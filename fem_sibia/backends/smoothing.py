"""Velocities from smoothed controls, by the sine transform.

With the vertex rule, the mass and stiffness matrices of a box, of cubes or of simplices, share
their eigenvectors: products of sines. So `forms.regularisation.smoothing` is diagonal there, and
a control that is already a list of sine coefficients needs one transform, not a solve.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fem_sibia.backends.interface import Partials
from fem_sibia.parallel.box import Box
from fem_sibia.parallel.forest import Forest
from fem_sibia.runtime import pool


class Smoothing:
    """control → velocity = response(−Δ) ṽ, where the control's norm is the L2 norm of ṽ.

    A control has the shape of a velocity, with the lowest `band` of the modes along each axis, and
    is shared among the ranks along its last axis; in 2D, rank 0 has it all. The transforms are
    products with dense matrices, which at these sizes beat an FFT and suit any number of cells.
    """

    def __init__(
        self,
        box: Box,
        response: Callable[[NDArray], NDArray],
        dtype: DTypeLike = np.float32,
        band: float = 1.0,
    ) -> None:
        self._box, self._dtype = box, np.dtype(dtype)
        modes = [np.arange(1, max(round(band * (n - 1)), 1) + 1) for n in box.cells]
        self._sines = [_sines(n, m).astype(dtype) for n, m in zip(box.cells, modes, strict=True)]
        count, rank = len(modes[2]) if box.dimension == 3 else 1, box.comm.rank
        # Every share is as long, and the last is filled with modes that nothing sees.
        self._share = -(-count // box.comm.size)
        self._holders = -(-count // self._share)
        self._held = self._share * (rank < self._holders)
        if box.dimension == 3:
            self._sines[2] = np.pad(self._sines[2], ((0, 0), (0, -count % self._share)))
            modes[2] = np.minimum(rank * self._share + 1 + np.arange(self._held), count)
        eigenvalues = np.ix_(
            *(
                (2 * np.sin(np.pi * m / (2 * n)) / box.spacing) ** 2
                for n, m in zip(box.cells, modes, strict=True)
            )
        )
        gain = response(np.asarray(sum(eigenvalues))) / np.sqrt(box.cell_volume)
        self._gain = gain.astype(dtype)[:, :, None]
        components = box.dimension if box.dimension == 3 else 2 * self._held
        self.shape = (*gain.shape[:2], components, *gain.shape[2:])

    def zeros(self) -> NDArray:
        return np.zeros(self.shape, self._dtype)

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        (sx, sy, *sz), (mx, my), width = self._sines, self.shape[:2], math.prod(self.shape[2:])
        values = _product(sx, (inputs[0] * self._gain).reshape(mx, my * width))
        values = _product(sy, values.reshape(len(sx), my, width))
        values = self.by_column(values)
        if sz:
            values = _product(values.reshape(-1, sz[0].shape[1]), sz[0].T)
        return values.reshape(self._box.velocity_shape)

    def by_column(self, values: NDArray) -> NDArray:
        """From this rank's modes along z in all columns, to all of them in its own columns."""
        if self._box.comm.size == 1:
            return values
        out = np.zeros(self._turned_shape, values.dtype)
        self._forest.fetch(values, out, self._share)
        return out

    def tangent(self, directions: Partials) -> NDArray:
        assert directions[0] is not None
        return self([directions[0]])

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        return [self._spectrum(cotangent) * self._gain]

    def reach(self, control: NDArray) -> float:
        """The largest component of a control's velocity, in cells."""
        return self._box.vertex_columns.max(abs(self([control])).max()) / self._box.spacing

    def control(self, velocity: NDArray) -> NDArray:
        """The control whose velocity is nearest to this one."""
        return self._spectrum(velocity) / self._gain

    def _spectrum(self, velocity: NDArray) -> NDArray:
        sx, sy, *sz = self._sines
        values = _product(velocity.reshape(-1, velocity.shape[3]), sz[0]) if sz else velocity
        shape = len(sx), len(sy), math.prod(self.shape[2:])
        if self._box.comm.size > 1:
            own, values = np.ascontiguousarray(values), np.zeros(shape, values.dtype)
            self._forest.store(own, values, self._share)
        values = _product(sy.T, values.reshape(shape))
        return _product(sx.T, values.reshape(len(sx), self.shape[1] * shape[2])).reshape(self.shape)

    @property
    def _turned_shape(self) -> tuple[int, ...]:
        return (*self._box.velocity_shape[:3], self._holders, self._share)

    @cached_property
    def _forest(self) -> Forest:
        box, columns = self._box, self._box.vertex_columns
        own = np.broadcast_to(columns.owned[..., None, None], self._turned_shape[:4])
        x, y, component, holder = np.nonzero(own)
        column = (x + columns.low[0]) * columns.owners.shape[1] + y + columns.low[1]
        roots = columns.owners.size * box.dimension * bool(self._held)
        return Forest(
            box.comm, roots, np.flatnonzero(own), holder, column * box.dimension + component
        )


def _product(a: NDArray, b: NDArray) -> NDArray:
    """a @ b on this rank's threads, which share a stack b, or else the longer side."""
    out = np.empty((*b.shape[:-2], len(a), b.shape[-1]), np.result_type(a, b))
    axis = int(b.ndim == 2 and b.shape[1] > len(a))

    def work(part: tuple[int, int]) -> None:
        some = slice(*part)
        if axis:
            np.matmul(a, b[:, some], out=out[:, some])
        else:
            np.matmul(*((a, b[some]) if b.ndim == 3 else (a[some], b)), out=out[some])

    pool.spread(work, out.shape[axis], 2 * out.size)
    return out


def _sines(cells: int, modes: NDArray) -> NDArray:
    """Orthonormal sines at the vertices, exactly zero at both ends."""
    sines = np.sqrt(2 / cells) * np.sin(np.pi / cells * np.outer(np.arange(cells + 1), modes))
    sines[-1] = 0
    return sines

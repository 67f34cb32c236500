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
from fem_sibia.runtime.jit import Part, threaded
from fem_sibia.runtime.pool import product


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
            # The ranks take the modes in turn, so that each has low ones and high ones.
            dealt = np.arange(self._share * self._holders).reshape(self._share, -1).T.ravel()
            self._sines[2] = np.pad(self._sines[2], ((0, 0), (0, -count % self._share)))[:, dealt]
            modes[2] = np.minimum(1 + dealt[rank * self._share :][: self._held], count)
        self._frequencies = np.ix_(*(m / n for n, m in zip(box.cells, modes, strict=True)))
        """Over the highest that the box has."""
        eigenvalues = [(2 * np.sin(np.pi / 2 * f) / box.spacing) ** 2 for f in self._frequencies]
        gain = response(np.asarray(sum(eigenvalues))) / np.sqrt(box.cell_volume)
        self._gain = gain.astype(dtype)[:, :, None]
        components = box.dimension if box.dimension == 3 else 2 * self._held
        self.shape = self._cube = (*gain.shape[:2], components, *gain.shape[2:])

    def zeros(self) -> NDArray:
        return np.zeros(self.shape, self._dtype)

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        return self._velocity(inputs[0] * self._gain)

    def _velocity(self, spectrum: NDArray) -> NDArray:
        (sx, sy, *sz), (mx, my), width = self._sines, self._cube[:2], math.prod(self._cube[2:])
        values = product(sx, spectrum.reshape(mx, my * width))
        values = product(sy, values.reshape(len(sx), my, width))
        values = self.by_column(values)
        if sz:
            values = product(values.reshape(-1, sz[0].shape[1]), sz[0].T)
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
        values = product(velocity.reshape(-1, velocity.shape[3]), sz[0]) if sz else velocity
        shape = len(sx), len(sy), math.prod(self._cube[2:])
        if self._box.comm.size > 1:
            own, values = np.ascontiguousarray(values), np.zeros(shape, values.dtype)
            self._forest.store(own, values, self._share)
        values = product(sy.T, values.reshape(shape))
        return product(sx.T, values.reshape(len(sx), self._cube[1] * shape[2])).reshape(self._cube)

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


class RoundSmoothing(Smoothing):
    """With only the modes up to `band` in any direction, as a flat control.

    The corners of the cube are half of it, and on long controls L-BFGS costs as much as transport.
    """

    def __init__(
        self, box: Box, response: Callable[[NDArray], NDArray], dtype: DTypeLike, band: float
    ) -> None:
        super().__init__(box, response, dtype, min(band, 1.0))
        kept = np.asarray(sum(f * f for f in self._frequencies) <= band**2)
        kept = np.broadcast_to(kept[:, :, None], self._cube)
        self._gain = np.broadcast_to(self._gain, self._cube)[kept]
        self._padded, self.shape = np.zeros(self._cube, dtype), self._gain.shape
        # Frequencies rise along the last axis, so each row keeps its first ones.
        rows = kept.reshape(len(kept), math.prod(kept.shape[1:3]), math.prod(kept.shape[3:]))
        self._rows = rows.shape
        self._starts = np.append(0, rows.sum(axis=2).cumsum())

    def _velocity(self, spectrum: NDArray) -> NDArray:
        _copy(self._rows[0], self._starts, spectrum, self._padded.reshape(self._rows), True)
        return super()._velocity(self._padded)

    def _spectrum(self, velocity: NDArray) -> NDArray:
        cube = super()._spectrum(velocity).reshape(self._rows)
        flat = np.empty(self.shape, cube.dtype)
        _copy(len(cube), self._starts, flat, cube, False)
        return flat


@threaded
def _copy(part: Part, starts: NDArray, flat: NDArray, cube: NDArray, to_cube: bool) -> None:
    for i in range(*part):
        for j in range(cube.shape[1]):
            row = i * cube.shape[1] + j
            packed, spread = flat[starts[row] : starts[row + 1]], cube[i, j]
            source, target = (packed, spread) if to_cube else (spread, packed)
            for k in range(len(packed)):
                target[k] = source[k]


def _sines(cells: int, modes: NDArray) -> NDArray:
    """Orthonormal sines at the vertices, exactly zero at both ends."""
    sines = np.sqrt(2 / cells) * np.sin(np.pi / cells * np.outer(np.arange(cells + 1), modes))
    sines[-1] = 0
    return sines

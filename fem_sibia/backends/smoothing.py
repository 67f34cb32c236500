"""Velocities from smoothed controls, by the sine transform.

With the vertex rule, the mass and stiffness matrices of a box, of cubes or of simplices, share
their eigenvectors: products of sines. So `forms.regularisation.smoothing` is diagonal there, and
a control that is already a list of sine coefficients needs one transform, not a solve.
"""

from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike, NDArray

from fem_sibia.backends.interface import Partials
from fem_sibia.parallel.box import Box
from fem_sibia.parallel.layers import Layers


class Smoothing:
    """control → velocity = response(−Δ) ṽ, where the control's norm is the L2 norm of ṽ.

    A control has the shape of a velocity, with the lowest `band` of the modes along each axis, and
    is shared among the ranks along its *second* axis. The transforms are products with dense
    matrices, which at these sizes beat an FFT and suit any number of cells.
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
        self._modes = Layers.even(box.comm, len(modes[1]))
        modes[1] = modes[1][self._modes.owned]
        eigenvalues = np.ix_(
            *(
                (2 * np.sin(np.pi * m / (2 * n)) / box.spacing) ** 2
                for n, m in zip(box.cells, modes, strict=True)
            )
        )
        gain = response(np.asarray(sum(eigenvalues))) / np.sqrt(box.cell_volume)
        self._gain = gain.astype(dtype)[:, :, None]
        self.shape = (*gain.shape[:2], box.dimension, *gain.shape[2:])

    def zeros(self) -> NDArray:
        return np.zeros(self.shape, self._dtype)

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        sx, sy, *sz = self._sines
        values = sx @ (inputs[0] * self._gain).reshape(self.shape[0], -1)
        values = sy @ self._turn(values, back=False)
        if sz:
            values = values.reshape(-1, self.shape[3]) @ sz[0].T
        return values.reshape(self._box.velocity_shape)

    def tangent(self, directions: Partials) -> NDArray:
        assert directions[0] is not None
        return self([directions[0]])

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        return [self._spectrum(cotangent) * self._gain]

    def reach(self, control: NDArray) -> float:
        """The largest component of a control's velocity, in cells."""
        return self._box.vertex_layers.max(abs(self([control])).max()) / self._box.spacing

    def control(self, velocity: NDArray) -> NDArray:
        """The control whose velocity is nearest to this one."""
        return self._spectrum(velocity) / self._gain

    def _spectrum(self, velocity: NDArray) -> NDArray:
        sx, sy, *sz = self._sines
        values = velocity.reshape(-1, velocity.shape[3]) @ sz[0] if sz else velocity
        values = sy.T @ values.reshape(*velocity.shape[:2], -1)
        return (sx.T @ self._turn(values, back=True)).reshape(self.shape)

    def _turn(self, values: NDArray, back: bool) -> NDArray:
        """From all layers of this rank's modes in y to this rank's layers of all modes, or back."""
        comm, layers, modes = self._box.comm, self._box.vertex_layers, self._modes
        width, mine = int(np.prod(self.shape[2:])), layers.stop - layers.start
        if comm.size == 1:
            return values.reshape((mine, -1) if back else (mine, -1, width))
        by_layer = np.diff(layers.offsets) * self.shape[1] * width
        by_mode = np.diff(modes.offsets) * mine * width
        if back:
            parts = np.split(values, modes.offsets[1:-1], axis=1)
            sent = np.concatenate([part.ravel() for part in parts])
            return _all_to_all(comm, sent, by_mode, by_layer).reshape(layers.count, -1)
        parts = np.split(_all_to_all(comm, values, by_layer, by_mode), np.cumsum(by_mode)[:-1])
        return np.hstack([part.reshape(mine, -1) for part in parts]).reshape(mine, -1, width)


def _sines(cells: int, modes: NDArray) -> NDArray:
    """Orthonormal sines at the vertices, exactly zero at both ends."""
    sines = np.sqrt(2 / cells) * np.sin(np.pi / cells * np.outer(np.arange(cells + 1), modes))
    sines[-1] = 0
    return sines


def _all_to_all(comm: MPI.Comm, values: NDArray, sent: NDArray, received: NDArray) -> NDArray:
    out = np.empty(received.sum(), values.dtype)
    comm.Alltoallv([values, sent], [out, received])
    return out

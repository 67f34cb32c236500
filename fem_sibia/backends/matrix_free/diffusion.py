"""`forms.growth.diffusion` with the vertex rule: a conductance on each edge, and cross terms."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fem_sibia.parallel.box import Box
from fem_sibia.runtime import pool
from fem_sibia.runtime.jit import Part, serial, threaded

_ROWS = 32
"""The most that one loop takes, so that its results stay in the first cache."""


class MatrixFreeDiffusion:
    """See `Diffusion`. `k` is (X, Y, Z) or (X, Y, Z, 3, 3); `inside` is off the boundary."""

    def __init__(self, box: Box, inside: NDArray, k: NDArray) -> None:
        self._columns = columns = box.vertex_columns
        inside = columns.fill(inside.copy())
        k = columns.fill(k / k.dtype.type(box.spacing**2))
        # Rolling wraps around, which is harmless: the sides of a patch are not computed.
        is_open = np.stack([inside & np.roll(inside, -1, axis) for axis in range(3)])
        self._conductance = np.empty(is_open.shape, k.dtype)
        for axis in range(3):
            along = k if k.ndim == 3 else k[..., axis, axis]
            self._conductance[axis] = is_open[axis] * (along + np.roll(along, -1, axis)) / 2
        self._near = inside.max(axis=2)
        self._live = columns.masked(self._near)
        self._cross = None
        if k.ndim > 3:
            self._cross = np.stack([k[..., 1, 2], k[..., 0, 2], k[..., 0, 1]]) / 4
            self._open, self._flux = is_open.astype(k.dtype), np.zeros_like(self._conductance)

    def combine(
        self, out: NDArray, y: NDArray, z: NDArray, w: NDArray, factors: Sequence[float]
    ) -> None:
        weights = np.array(factors, y.dtype)
        inner = len(out) - 2
        with self._columns.ghosted(y, 1 if self._cross is None else 2) as y:
            arrays = self._live, self._conductance, y, z, w, weights, out
            # The arrays stay in the cache, so they count for less than their size.
            pool.spread(lambda part: _edges(part, *arrays), inner, 2 * out.size)
            if self._cross is not None:
                _cross_flux(inner, self._near, self._open, self._cross, y, self._flux)
                _cross_divergence(inner, self._live, self._open, self._flux, weights[0], out)


@serial
def _edges(
    part: Part,
    live: NDArray,
    g: NDArray,
    y: NDArray,
    z: NDArray,
    w: NDArray,
    factors: NDArray,
    out: NDArray,
) -> None:
    """Live rows that follow each other are one loop: the edges between their ends are closed."""
    a, b, c, d = factors[0], factors[1], factors[2], factors[3]
    _, ny, nz = y.shape
    gx, gy, gz = g[0].ravel(), g[1].ravel(), g[2].ravel()
    u, second, third, result = y.ravel(), z.ravel(), w.ravel(), out.ravel()
    # A line of its own, since the compiler will not vectorise if `out` might be z or w.
    line, layer = np.empty(_ROWS * nz, y.dtype), ny * nz
    for i in range(part[0] + 1, part[1] + 1):
        j = 1
        while j < ny - 1:
            rows = 0
            while rows < _ROWS and j + rows < ny - 1 and live[i, j + rows]:
                rows += 1
            at, j = i * layer + j * nz, j + max(rows, 1)
            own, left, right = u[at:], u[at - layer :], u[at + layer :]
            back, front, below, above = u[at - nz :], u[at + nz :], u[at - 1 :], u[at + 1 :]
            gl, gr, gb, gf = gx[at - layer :], gx[at:], gy[at - nz :], gy[at:]
            gd, gu, zs, ws, target = gz[at - 1 :], gz[at:], second[at:], third[at:], result[at:]
            for n in range(rows * nz):
                x = own[n]
                flow = gl[n] * (left[n] - x) + gr[n] * (right[n] - x)
                flow += gb[n] * (back[n] - x) + gf[n] * (front[n] - x)
                flow += gd[n] * (below[n] - x) + gu[n] * (above[n] - x)
                line[n] = a * flow + b * x + c * zs[n] + d * ws[n]
            for n in range(rows * nz):
                target[n] = line[n]


@threaded
def _cross_flux(
    part: Part, live: NDArray, gate: NDArray, cross: NDArray, y: NDArray, flux: NDArray
) -> None:
    """The off-diagonal part of k∇c at the vertices, from differences along open edges."""
    for i in range(part[0] + 1, part[1] + 1):
        for j in range(1, y.shape[1] - 1):
            if not live[i, j]:
                continue
            for k in range(1, y.shape[2] - 1):
                x = y[i, j, k]
                dx = gate[0, i, j, k] * (y[i + 1, j, k] - x)
                dx += gate[0, i - 1, j, k] * (x - y[i - 1, j, k])
                dy = gate[1, i, j, k] * (y[i, j + 1, k] - x)
                dy += gate[1, i, j - 1, k] * (x - y[i, j - 1, k])
                dz = gate[2, i, j, k] * (y[i, j, k + 1] - x)
                dz += gate[2, i, j, k - 1] * (x - y[i, j, k - 1])
                flux[0, i, j, k] = cross[2, i, j, k] * dy + cross[1, i, j, k] * dz
                flux[1, i, j, k] = cross[2, i, j, k] * dx + cross[0, i, j, k] * dz
                flux[2, i, j, k] = cross[1, i, j, k] * dx + cross[0, i, j, k] * dy


@threaded
def _cross_divergence(
    part: Part, live: NDArray, gate: NDArray, f: NDArray, scale: float, out: NDArray
) -> None:
    for i in range(part[0] + 1, part[1] + 1):
        for j in range(1, out.shape[1] - 1):
            if not live[i, j]:
                continue
            for k in range(1, out.shape[2] - 1):
                x, y, z = f[0, i, j, k], f[1, i, j, k], f[2, i, j, k]
                flow = gate[0, i, j, k] * (x + f[0, i + 1, j, k])
                flow -= gate[0, i - 1, j, k] * (x + f[0, i - 1, j, k])
                flow += gate[1, i, j, k] * (y + f[1, i, j + 1, k])
                flow -= gate[1, i, j - 1, k] * (y + f[1, i, j - 1, k])
                flow += gate[2, i, j, k] * (z + f[2, i, j, k + 1])
                flow -= gate[2, i, j, k - 1] * (z + f[2, i, j, k - 1])
                out[i, j, k] += scale * flow

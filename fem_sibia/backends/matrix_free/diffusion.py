"""`forms.growth.diffusion` with the vertex rule: a conductance on each edge, and cross terms."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fem_sibia.parallel.box import Box
from fem_sibia.runtime.jit import Part, threaded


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
            _edges(inner, self._live, self._conductance, y, z, w, weights, out)
            if self._cross is not None:
                _cross_flux(inner, self._near, self._open, self._cross, y, self._flux)
                _cross_divergence(inner, self._live, self._open, self._flux, weights[0], out)


@threaded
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
    a, b, c, d = factors[0], factors[1], factors[2], factors[3]
    nz = y.shape[2]
    # A row of its own, since the compiler will not vectorise if `out` might be z or w.
    line = np.zeros(nz, y.dtype)
    for i in range(part[0] + 1, part[1] + 1):
        for j in range(1, y.shape[1] - 1):
            if not live[i, j]:
                continue
            u, left, right, back, front = (
                y[i, j],
                y[i - 1, j],
                y[i + 1, j],
                y[i, j - 1],
                y[i, j + 1],
            )
            gl, gr, gb, gf, gz = g[0, i - 1, j], g[0, i, j], g[1, i, j - 1], g[1, i, j], g[2, i, j]
            zs, ws, row = z[i, j], w[i, j], out[i, j]
            for k in range(nz - 2):
                n, x = k + 1, u[k + 1]
                flow = gl[n] * (left[n] - x) + gr[n] * (right[n] - x)
                flow += gb[n] * (back[n] - x) + gf[n] * (front[n] - x)
                flow += gz[k] * (u[k] - x) + gz[n] * (u[k + 2] - x)
                line[n] = a * flow + b * x + c * zs[n] + d * ws[n]
            for k in range(nz):
                row[k] = line[k]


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

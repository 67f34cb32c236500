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
        inside, self._scale = columns.fill(inside.copy()), k.dtype.type(1 / box.spacing**2)
        # Rolling wraps around, which is harmless: the sides of a patch are not computed.
        self._open = np.stack([inside & np.roll(inside, -1, axis) for axis in range(3)])
        self._conductance = np.zeros(self._open.shape, k.dtype)
        self._near = inside.max(axis=2)
        self._live = columns.masked(self._near)
        self._cross: NDArray | None = None
        if k.ndim > 3:
            self._open, self._flux = self._open.astype(k.dtype), np.zeros_like(self._conductance)
        self.set(k)

    def set(self, k: NDArray) -> None:
        if self._columns.comm.size > 1:
            k = self._columns.fill(np.array(k, order="C"))
        for axis in range(3):
            along = np.ascontiguousarray(k if k.ndim == 3 else k[..., axis, axis])
            stride = along.strides[axis] // along.itemsize
            arrays = along.ravel(), self._open[axis].ravel(), self._conductance[axis].ravel()
            _edge_means(along.size - stride, stride, self._scale / 2, *arrays)
        if k.ndim > 3:
            self._cross = np.stack([k[..., 1, 2], k[..., 0, 2], k[..., 0, 1]]) * (self._scale / 4)

    def gradient(self, weights: NDArray, y: NDArray) -> NDArray:
        count = 1 if self._cross is None else 3
        out = np.zeros((count, count, *y.shape), y.dtype)
        with self._columns.ghosted(weights, 1) as w, self._columns.ghosted(y, 1) as y:
            _by_diffusivity(len(y) - 2, self._live, self._open, w, y, self._scale, out)
        return out[0, 0] if count == 1 else np.moveaxis(out, (0, 1), (3, 4))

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


@threaded
def _edge_means(
    part: Part, stride: int, half: float, k: NDArray, gate: NDArray, out: NDArray
) -> None:
    first, last = part
    here, there, is_open, means = k[first:], k[first + stride :], gate[first:], out[first:]
    for n in range(last - first):
        means[n] = half * (here[n] + there[n]) if is_open[n] else 0


@threaded
def _by_diffusivity(
    part: Part, live: NDArray, gate: NDArray, w: NDArray, y: NDArray, scale: float, out: NDArray
) -> None:
    """The stencil is linear in k, so this is its bilinear form with the sum over k left undone."""
    real, (_, ny, nz) = y.dtype.type, y.shape
    strides, half = (ny * nz, nz, 1), real(0.5) * scale
    u, v, gates = y.ravel(), w.ravel(), gate.reshape(3, -1)
    result, central = out.reshape(len(out), len(out), -1), np.empty((2, 3, nz), y.dtype)
    for i in range(part[0] + 1, part[1] + 1):
        for j in range(1, ny - 1):
            if not live[i, j]:
                continue
            at = (i * ny + j) * nz + 1
            for axis in range(3):
                s, along = strides[axis], axis % len(out)
                down, up, target = (
                    gates[axis, at - s :],
                    gates[axis, at:],
                    result[along, along, at:],
                )
                u0, u1, u2, v0, v1, v2 = (
                    u[at - s :],
                    u[at:],
                    u[at + s :],
                    v[at - s :],
                    v[at:],
                    v[at + s :],
                )
                for n in range(nz - 2):
                    a, b = real(down[n]) * (u1[n] - u0[n]), real(up[n]) * (u2[n] - u1[n])
                    c, d = real(down[n]) * (v1[n] - v0[n]), real(up[n]) * (v2[n] - v1[n])
                    target[n] -= half * (a * c + b * d)
                    central[0, axis, n], central[1, axis, n] = a + b, c + d
            for p in range(len(out)):
                for q in range(len(out)):
                    for n in range((nz - 2) * (p != q)):
                        result[p, q, at + n] = -half / 2 * central[1, p, n] * central[0, q, n]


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

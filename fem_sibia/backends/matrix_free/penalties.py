"""`forms.regularisation` as stencils, for velocities that are zero on the boundary."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fem_sibia.backends.interface import Partials
from fem_sibia.backends.pointwise.operators import PointwiseFunctional
from fem_sibia.backends.pointwise.symbols import symbols
from fem_sibia.forms import regularisation
from fem_sibia.parallel.box import Box
from fem_sibia.runtime.jit import Part, threaded


class Roughness:
    """See `ImageSpace.roughness`. The vertex rule makes the stiffness the seven-point stencil."""

    def __init__(self, box: Box, beta: float) -> None:
        self._box, self._beta = box, beta

    def __call__(self, inputs: Sequence[NDArray]) -> float:
        self._gradient, energy = self._stiffness(inputs[0])
        return self._box.vertex_columns.sum(energy)

    def gradient(self, wanted: Sequence[bool]) -> Partials:
        return [self._gradient]

    def curvature(self, directions: Partials, wanted: Sequence[bool]) -> Partials:
        assert directions[0] is not None
        return [self._stiffness(directions[0])[0]]

    def _stiffness(self, v: NDArray) -> tuple[NDArray, float]:
        columns, out = self._box.vertex_columns, np.empty_like(v)
        with columns.ghosted(v, 1) as v:
            energy = _helmholtz(len(v), v, columns.owned, 0.0, self._beta * self._box.spacing, out)
        return out, sum(energy)


class Compression:
    """See `ImageSpace.compression`."""

    def __init__(
        self,
        box: Box,
        beta: float,
        length: float,
        offset: NDArray | None,
        stiffness: NDArray | None,
    ) -> None:
        self._box, self._offset = box, offset
        self._local = None if stiffness is None else _incompressibility(box, stiffness)
        self._mass, self._stiffness = beta * box.cell_volume, beta * length**2 * box.spacing

    def __call__(self, inputs: Sequence[NDArray]) -> float:
        w = divergence(self._box, inputs[0])
        if self._offset is not None:
            w -= self._offset
        self._gradient, energy = self._norm(w)
        energy = self._box.cell_columns.sum(energy)
        if self._local:
            energy += self._local([w])
            self._gradient += self._local.gradient([True])[0]
        return energy

    def gradient(self, wanted: Sequence[bool]) -> Partials:
        return [self._transposed(self._gradient)]

    def curvature(self, directions: Partials, wanted: Sequence[bool]) -> Partials:
        assert directions[0] is not None
        w = divergence(self._box, directions[0])
        action = self._norm(w)[0]
        if self._local:
            action += self._local.curvature([w], [True])[0]
        return [self._transposed(action)]

    def _norm(self, w: NDArray) -> tuple[NDArray, float]:
        columns, gradient = self._box.cell_columns, np.empty_like(w)
        arguments = columns.owned, self._mass, self._stiffness, gradient[:, :, None]
        energy = sum(_helmholtz(len(w), columns.fill(w, 1)[:, :, None], *arguments))
        return gradient, energy

    def _transposed(self, gradient: NDArray) -> NDArray:
        box = self._box
        out = np.zeros(box.velocity_shape, gradient.dtype)
        _divergence_transposed(
            len(gradient) - 1, gradient, gradient.dtype.type(0.25 / box.spacing), out
        )
        return box.vertex_columns.add_up(out, 1)


def _incompressibility(box: Box, stiffness: NDArray) -> PointwiseFunctional:
    """`forms.regularisation.incompressibility` of a value in each cell."""
    w, m, volume = symbols("w stiffness volume")
    owned = box.cell_columns.masked(np.full_like(stiffness, box.cell_volume))
    density = volume * regularisation.incompressibility(w, m)
    return PointwiseFunctional(density, ["w"], {"stiffness": stiffness, "volume": owned}, box.comm)


def divergence(box: Box, v: NDArray) -> NDArray:
    """The mean of div v in each cube of the patch. It is right in this rank's own."""
    out = np.empty(box.cell_shape, v.dtype)
    with box.vertex_columns.ghosted(v, 1) as v:
        _divergence(len(out), v, v.dtype.type(0.25 / box.spacing), out)
    return out


@threaded
def _helmholtz(
    part: Part, u: NDArray, owned: NDArray, mass: float, stiffness: float, out: NDArray
) -> float:
    """out = (mass − stiffness Δ) u with natural boundaries; returns ½ u·out."""
    real = u.dtype.type
    a, b = real(mass), real(stiffness)
    nx, ny, channels, nz = out.shape
    total = 0.0
    for i in range(*part):
        below, above = max(i - 1, 0), min(i + 1, nx - 1)
        for j in range(ny):
            if not owned[i, j]:
                out[i, j].fill(0)
                continue
            for c in range(channels):
                x, row = u[i, j, c], out[i, j, c]
                p, q = u[below, j, c], u[above, j, c]
                r, s = u[i, max(j - 1, 0), c], u[i, min(j + 1, ny - 1), c]
                for k in range(nz):
                    row[k] = a * x[k] + b * (real(4) * x[k] - p[k] - q[k] - r[k] - s[k])
                for k in range(nz - 2):
                    row[k + 1] += b * (real(2) * x[k + 1] - x[k] - x[k + 2])
                row[0] += b * (x[0] - x[1])
                row[nz - 1] += b * (x[nz - 1] - x[nz - 2])
                subtotal = real(0)
                for k in range(nz):
                    subtotal += row[k] * x[k]
                total += subtotal
    return total / 2


@threaded
def _divergence(part: Part, v: NDArray, scale: float, out: NDArray) -> None:
    for i in range(*part):
        for j in range(out.shape[1]):
            a, b, c, d, row = v[i, j], v[i, j + 1], v[i + 1, j], v[i + 1, j + 1], out[i, j]
            for k in range(len(row)):
                n = k + 1
                x = c[0, k] + d[0, k] - a[0, k] - b[0, k] + c[0, n] + d[0, n] - a[0, n] - b[0, n]
                y = b[1, k] + d[1, k] - a[1, k] - c[1, k] + b[1, n] + d[1, n] - a[1, n] - c[1, n]
                z = a[2, n] + b[2, n] + c[2, n] + d[2, n] - a[2, k] - b[2, k] - c[2, k] - d[2, k]
                row[k] = scale * (x + y + z)


@threaded
def _divergence_transposed(part: Part, w: NDArray, scale: float, out: NDArray) -> None:
    for i in range(*part):
        for j in range(1, out.shape[1] - 1):
            a, b, c, d = w[i, j - 1], w[i, j], w[i + 1, j - 1], w[i + 1, j]
            x, y, z = out[i + 1, j, 0], out[i + 1, j, 1], out[i + 1, j, 2]
            for k in range(len(a) - 1):
                n = k + 1
                x[n] = scale * (a[k] + b[k] - c[k] - d[k] + a[n] + b[n] - c[n] - d[n])
            for k in range(len(a) - 1):
                n = k + 1
                y[n] = scale * (a[k] + c[k] - b[k] - d[k] + a[n] + c[n] - b[n] - d[n])
            for k in range(len(a) - 1):
                n = k + 1
                z[n] = scale * (a[k] + b[k] + c[k] + d[k] - a[n] - b[n] - c[n] - d[n])

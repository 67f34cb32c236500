"""`forms.misfit` by Gauss collocation: every unknown has an eighth of its cube's volume."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fem_sibia.backends.interface import Partials, difference
from fem_sibia.backends.matrix_free.layout import EDGE, Layout
from fem_sibia.runtime.jit import Part, threaded


class Huber:
    """See `ImageSpace.misfit`."""

    def __init__(
        self, layout: Layout, scales: Sequence[float], weight: NDArray | None, delta: float
    ) -> None:
        self._layout, self._weight = layout, weight
        self._scales = np.array(scales, layout.dtype) * (layout.box.cell_volume / 8)
        self._delta = layout.dtype.type(min(delta, 1e30))
        self._slope = layout.zeros(len(scales))

    def __call__(self, inputs: Sequence[NDArray]) -> float:
        self._a, self._b = inputs
        weight = self._a if self._weight is None else self._weight
        sums = _huber(
            self._layout.nx,
            self._layout.owned_spans,
            *(self._a, self._b, weight, self._weight is not None),
            *(self._scales, self._delta, self._slope),
        )
        return self._layout.box.cell_columns.sum(sum(sums))

    def gradient(self, wanted: Sequence[bool]) -> Partials:
        return self._slope, np.negative(self._slope, out=self._opposite) if wanted[1] else None

    def curvature(self, directions: Partials, wanted: Sequence[bool]) -> Partials:
        action = difference(directions) * self._scales.reshape(-1, 1, 1, 1, 1)
        if self._weight is not None:
            action *= self._weight
        if self._delta < 1e29:
            action *= abs(self._a - self._b) <= self._delta
        return action, -action if wanted[1] else None

    @cached_property
    def _opposite(self) -> NDArray:
        return self._layout.zeros(len(self._scales))


class Moments:
    """See `ImageSpace.moments`."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        nx, ny, nz = layout.box.cell_shape
        self._means = np.zeros((nx, 5, ny, nz), layout.dtype)
        self._partials = layout.zeros(1), layout.zeros(1)

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        self._a, self._b = inputs
        _moments(self._layout.nx, self._layout.owned_spans, self._a[0], self._b[0], self._means)
        return self._means

    def tangent(self, directions: Partials) -> NDArray:
        a, b = self._a, self._b
        da, db = (np.zeros_like(a) if d is None else d for d in directions)
        products = np.concatenate([da, db, 2 * a * da, 2 * b * db, a * db + b * da])
        means = products[:, EDGE:-EDGE].mean(axis=3)[..., : self._means.shape[3]]
        return np.ascontiguousarray(
            (means * self._layout.box.cell_columns.owned[..., None]).swapaxes(0, 1)
        )

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        spans, pair = self._layout.owned_spans, (self._a[0], self._b[0])
        for n in np.flatnonzero(wanted):
            out = self._partials[n][0]
            _moments_adjoint(len(spans), spans, pair[n], pair[1 - n], cotangent, n, out)
        return self._partials


@threaded
def _huber(
    part: Part,
    spans: NDArray,
    a: NDArray,
    b: NDArray,
    weight: NDArray,
    weighted: bool,
    scales: NDArray,
    delta: float,
    slope: NDArray,
) -> float:
    real = a.dtype.type
    total = 0.0
    for i in range(*part):
        for c in range(len(a)):
            scale = scales[c]
            for j in range(spans.shape[1]):
                first, last = spans[i, j, 0], spans[i, j, 1]
                subtotal = real(0)
                for q in range(8):
                    x, y = a[c, i + EDGE, j, q, first:last], b[c, i + EDGE, j, q, first:last]
                    w, out = weight[0, i + EDGE, j, q, first:], slope[c, i + EDGE, j, q, first:]
                    for k in range(len(x)):
                        r = x[k] - y[k]
                        clipped = min(max(r, -delta), delta)
                        out[k] = (scale * w[k] if weighted else scale) * clipped
                        subtotal += out[k] * (r - real(0.5) * clipped)
                total += subtotal
    return total


@threaded
def _moments(part: Part, spans: NDArray, a: NDArray, b: NDArray, out: NDArray) -> None:
    zero, eighth = a.dtype.type(0), a.dtype.type(0.125)
    for i in range(*part):
        means = out[i]
        for j in range(spans.shape[1]):
            x, y = a[i + EDGE, j], b[i + EDGE, j]
            for k in range(np.uint32(spans[i, j, 0]), np.uint32(spans[i, j, 1])):
                sx = sy = sxx = syy = sxy = zero
                for q in range(8):
                    sx += x[q, k]
                    sy += y[q, k]
                    sxx += x[q, k] * x[q, k]
                    syy += y[q, k] * y[q, k]
                    sxy += x[q, k] * y[q, k]
                means[0, j, k], means[1, j, k] = eighth * sx, eighth * sy
                means[2, j, k], means[3, j, k] = eighth * sxx, eighth * syy
                means[4, j, k] = eighth * sxy


@threaded
def _moments_adjoint(
    part: Part, spans: NDArray, own: NDArray, other: NDArray, g: NDArray, n: int, out: NDArray
) -> None:
    eighth = own.dtype.type(0.125)
    for i in range(*part):
        for j in range(spans.shape[1]):
            first, last = spans[i, j, 0], spans[i, j, 1]
            mean, square = g[i, n, j, first:last], g[i, 2 + n, j, first:last]
            cross = g[i, 4, j, first:last]
            for q in range(8):
                x, y = own[i + EDGE, j, q, first:], other[i + EDGE, j, q, first:]
                row = out[i + EDGE, j, q, first:]
                for k in range(len(mean)):
                    row[k] = eighth * (mean[k] + square[k] * (x[k] + x[k]) + cross[k] * y[k])

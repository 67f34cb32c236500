"""Local correlation and mutual information, from the moments of two images in each cube."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fem_sibia.backends.interface import Partials
from fem_sibia.errors import InputError
from fem_sibia.parallel.box import Box
from fem_sibia.runtime.jit import Part, threaded

_SHARE = 0.9


class LocalCorrelation:
    """`forms.misfit.correlation`, or `information`, of the cubes' moments in their `window`."""

    def __init__(
        self, box: Box, weight: NDArray, side: float, floor: float, information: bool = False
    ) -> None:
        self._box, self._side, self._floor, self._information = box, side, floor, information
        # A 2D box passes as one with a single row of cubes, which is not smoothed across.
        self._flat = box.dimension == 2
        nx, nz = len(weight), weight.shape[-1]
        weight = box.cell_columns.masked(weight)
        self._weight = weight.reshape(nx, -1, nz) * weight.dtype.type(box.cell_volume)
        used = self._weight != 0
        last = (nz - used[..., ::-1].argmax(axis=2)) * used.any(axis=2)
        self._spans = np.stack([used.argmax(axis=2), last], axis=-1)
        shape = (nx, 5, used.shape[1], nz)
        self._means, self._slopes, self._gradient = (np.zeros(shape, weight.dtype) for _ in "abc")
        self._beyond = np.zeros(shape[1:], weight.dtype)

    def __call__(self, inputs: Sequence[NDArray]) -> float:
        self._shape = inputs[0].shape
        self._blur(inputs[0].reshape(self._means.shape), self._means)
        sums = _correlate(
            len(self._spans),
            self._spans,
            self._means,
            self._weight,
            self._floor,
            self._information,
            self._slopes,
        )
        return self._box.cell_columns.sum(sum(sums))

    def gradient(self, wanted: Sequence[bool]) -> Partials:
        self._blur(self._slopes, self._gradient)
        return [self._gradient.reshape(self._shape)]

    def curvature(self, directions: Partials, wanted: Sequence[bool]) -> Partials:
        raise InputError(
            "this misfit has no Hessian for a Newton method; give --misfit l2 or huber"
        )

    def _blur(self, values: NDArray, out: NDArray) -> None:
        with self._box.cell_columns.ghosted(np.moveaxis(values.reshape(self._shape), 1, 2), 1):
            across = 0.0 if self._flat else self._side
            _blur(len(out), values, self._beyond, self._side, across, out)


@threaded
def _blur(
    part: Part, u: NDArray, beyond: NDArray, side: float, across: float, out: NDArray
) -> None:
    real = u.dtype.type
    s, centre = real(side), real(1 - 2 * side)
    t, middle = real(across), real(1 - 2 * across)
    nx, channels, ny, nz = u.shape
    plane, line = np.zeros((ny + 2, nz), u.dtype), np.zeros(nz + 2, u.dtype)
    for i in range(*part):
        before, after = u[i - 1] if i > 0 else beyond, u[i + 1] if i + 1 < nx else beyond
        for c in range(channels):
            for j in range(ny):
                p, x, q, row = before[c, j], u[i, c, j], after[c, j], plane[j + 1]
                for k in range(nz):
                    row[k] = centre * x[k] + s * (p[k] + q[k])
            for j in range(ny):
                p, x, q, row = plane[j], plane[j + 1], plane[j + 2], out[i, c, j]
                for k in range(nz):
                    line[k + 1] = middle * x[k] + t * (p[k] + q[k])
                for k in range(nz):
                    row[k] = centre * line[k + 1] + s * (line[k] + line[k + 2])


@threaded
def _correlate(
    part: Part,
    spans: NDArray,
    means: NDArray,
    weight: NDArray,
    floor: float,
    information: bool,
    slopes: NDArray,
) -> float:
    real = means.dtype.type
    epsilon, half, one, share = real(floor), real(0.5), real(1), real(_SHARE)
    total = 0.0
    lines = np.empty((5, means.shape[3]), means.dtype)
    for i in range(*part):
        for j in range(means.shape[2]):
            first, last = spans[i, j, 0], spans[i, j, 1]
            ma, mb, w = means[i, 0, j, first:], means[i, 1, j, first:], weight[i, j, first:]
            aa, bb, ab = means[i, 2, j, first:], means[i, 3, j, first:], means[i, 4, j, first:]
            subtotal = real(0)
            for k in range(last - first if information else 0):
                a, b = ma[k], mb[k]
                var_a, var_b = aa[k] - a * a + epsilon, bb[k] - b * b + epsilon
                slope = share * (ab[k] - a * b) / (var_a * var_b)
                explained = min(slope * (ab[k] - a * b), share)
                subtotal += half * w[k] * np.log((one - explained) / (one - share))
                scale = w[k] / (one - explained)
                by_aa, by_bb = half * scale * explained / var_a, half * scale * explained / var_b
                lines[0, k] = scale * slope * b - (a + a) * by_aa
                lines[1, k] = scale * slope * a - (b + b) * by_bb
                lines[2, k], lines[3, k], lines[4, k] = by_aa, by_bb, -scale * slope
            for k in range(0 if information else last - first):
                a, b = ma[k], mb[k]
                var_a, var_b = aa[k] - a * a + epsilon, bb[k] - b * b + epsilon
                scale = w[k] / np.sqrt(var_a * var_b)
                correlation = (ab[k] - a * b + epsilon) * scale
                subtotal += w[k] - correlation
                by_aa, by_bb = half * correlation / var_a, half * correlation / var_b
                lines[0, k] = scale * b - (a + a) * by_aa
                lines[1, k] = scale * a - (b + b) * by_bb
                lines[2, k], lines[3, k], lines[4, k] = by_aa, by_bb, -scale
            total += subtotal
            for c in range(5):
                row = slopes[i, c, j, first:last]
                for k in range(len(row)):
                    row[k] = lines[c, k]
    return total

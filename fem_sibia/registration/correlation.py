"""Local correlation and mutual information, from the moments of two images in each cube."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from fem_sibia.backends.interface import Partials
from fem_sibia.backends.matrix_free.layout import spans_around
from fem_sibia.backends.pointwise.operators import Packing, PointwiseFunctional, Rows
from fem_sibia.backends.pointwise.symbols import symbol, symbols
from fem_sibia.errors import InputError
from fem_sibia.forms import misfit
from fem_sibia.parallel.box import Box
from fem_sibia.runtime.jit import Part, threaded

_MEANS = ("a", "b", "aa", "bb", "ab")


class LocalCorrelation:
    """`forms.misfit.correlation`, or `information`, of the cubes' moments in their `window`."""

    def __init__(
        self, box: Box, weight: NDArray, side: float, floor: float, information: bool = False
    ) -> None:
        self._box, self._side = box, side
        # A 2D box passes as one with a single row of cubes, which is not smoothed across.
        self._flat = box.dimension == 2
        nx, nz = len(weight), weight.shape[-1]
        weight = box.cell_columns.masked(weight)
        weight = weight.reshape(nx, -1, nz) * weight.dtype.type(box.cell_volume)
        zeros = partial(np.zeros, (nx, len(_MEANS), *weight.shape[1:]), weight.dtype)
        self._means, self._gradient = zeros(), zeros()
        self._beyond = np.zeros_like(self._means[0])
        form = misfit.information if information else misfit.correlation
        density = symbol("weight") * form(symbols(_MEANS), floor)
        rows = Rows(spans_around(weight != 0), [Packing(lambda m: m.swapaxes(0, 1), zeros)])
        self._integral = PointwiseFunctional(density, [_MEANS], {"weight": weight}, box.comm, rows)

    def __call__(self, inputs: Sequence[NDArray]) -> float:
        self._shape = inputs[0].shape
        self._blur(inputs[0].reshape(self._means.shape), self._means)
        return self._integral([self._means])

    def gradient(self, wanted: Sequence[bool]) -> Partials:
        (by_means,) = self._integral.gradient([True])
        assert by_means is not None
        self._blur(by_means, self._gradient)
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

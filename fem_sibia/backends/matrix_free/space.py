"""Discontinuous Q1 functions with their unknowns at the Gauss points of a box's cubes."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from numpy.typing import DTypeLike, NDArray
from ufl.core.expr import Expr

from fem_sibia.backends.interface import Functional, Operator, TransportScheme
from fem_sibia.backends.matrix_free import misfits, penalties
from fem_sibia.backends.matrix_free.compiler import reference_tables
from fem_sibia.backends.matrix_free.layout import EDGE, LANES, Layout
from fem_sibia.backends.matrix_free.scheme import TimeScheme
from fem_sibia.errors import InputError
from fem_sibia.forms import misfit as forms
from fem_sibia.parallel.box import Box
from fem_sibia.runtime.jit import Part, threaded


class MatrixFreeSpace:
    """See `ImageSpace`. Functions are zero, and cost nothing, away from the cells in `support`.

    `misfit` is a caller's density, in place of ours.
    """

    steps_per_cell = 3.0

    def __init__(
        self,
        box: Box,
        dtype: DTypeLike = np.float32,
        support: NDArray | None = None,
        misfit: Callable[[Expr, Expr], Expr] | None = None,
    ) -> None:
        if box.dimension != 3:
            raise InputError("the matrix-free back end is three-dimensional; use the assembled one")
        self.box, self.dtype = box, np.dtype(dtype)
        self._own_misfit = misfit and misfits.pointwise_density(misfit)
        support = np.ones(box.cell_shape, bool) if support is None else support
        self.layout = Layout(box, self.dtype, support)
        self._spans = self.layout.owned_spans
        lengths = 8 * (self._spans[..., 1] - self._spans[..., 0]).astype(np.int64)
        self._first_point = np.cumsum(lengths).reshape(lengths.shape) - lengths
        self._count = int(lengths.sum())
        self._point = reference_tables()["POINT"]

    @property
    def points(self) -> NDArray:
        """Made anew each time: they take as much memory as three states."""
        points, box = np.empty((self._count, 3), self.dtype), self.box
        _place(
            self.layout.nx,
            self._spans,
            self._first_point,
            box.first,
            self._point,
            box.spacing,
            points,
        )
        return points

    def zeros(self, channels: int) -> NDArray:
        return self.layout.zeros(channels)

    def state(self, values: NDArray) -> NDArray:
        values = np.ascontiguousarray(values, self.dtype)
        state = self.zeros(values.shape[1])
        _copy(self.layout.nx, self._spans, self._first_point, values, state, True)
        return state

    def values(self, state: NDArray) -> NDArray:
        values = np.empty((self._count, len(state)), self.dtype)
        _copy(self.layout.nx, self._spans, self._first_point, values, state, False)
        return values

    def speed(self, velocity: NDArray) -> float:
        return max(_speeds(len(velocity), self._vertex_spans, velocity))

    def transport_scheme(self, channels: int, epsilon: float) -> TransportScheme:
        return TimeScheme(self.layout, channels, epsilon)

    def misfit(
        self, scales: Sequence[float], weight: NDArray | None = None, delta: float = np.inf
    ) -> Functional:
        ours = forms.squared if np.isinf(delta) else partial(forms.huber, delta=delta)
        return misfits.misfit(self.layout, scales, weight, self._own_misfit or ours)

    def moments(self) -> Operator:
        return misfits.moments(self.layout)

    def pointwise(self, outputs: Sequence[Expr], inputs: Sequence[Sequence[str]]) -> Operator:
        return misfits.pointwise(self.layout, outputs, inputs)

    def roughness(self, beta: float) -> Functional:
        return penalties.Roughness(self.box, beta)

    def compression(
        self,
        beta: float,
        length: float,
        offset: NDArray | None = None,
        stiffness: NDArray | None = None,
    ) -> Functional:
        return penalties.Compression(self.box, beta, length, offset, stiffness)

    @cached_property
    def _vertex_spans(self) -> NDArray:
        """For each row of vertices, a range that holds those of the active cells around it."""
        nx, ny, _ = self.box.vertex_shape
        faces = self.layout.spans[1 : nx + 2, 1 : ny + 1, 2:4]
        first = np.where(faces[..., 1] > 0, faces[..., 0], self.box.cells[2] + LANES)
        last = np.minimum(np.maximum(faces[1:, :, 1], faces[:-1, :, 1]), self.box.cells[2]) + 1
        return np.stack([np.minimum(first[1:], first[:-1]), last], axis=-1)


@threaded
def _place(
    part: Part,
    spans: NDArray,
    starts: NDArray,
    first: NDArray,
    point: float,
    h: float,
    out: NDArray,
) -> None:
    gap = 1 - 2 * point
    for i in range(*part):
        for j in range(spans.shape[1]):
            n = starts[i, j]
            for a in range(8):
                for k in range(spans[i, j, 0], spans[i, j, 1]):
                    out[n, 0] = h * (first[0] + i + point + gap * (a >> 2))
                    out[n, 1] = h * (first[1] + j + point + gap * (a >> 1 & 1))
                    out[n, 2] = h * (k + point + gap * (a & 1))
                    n += 1


@threaded
def _copy(
    part: Part, spans: NDArray, starts: NDArray, values: NDArray, state: NDArray, inward: bool
) -> None:
    for i in range(*part):
        for j in range(spans.shape[1]):
            first, length = spans[i, j, 0], spans[i, j, 1] - spans[i, j, 0]
            for c in range(state.shape[0]):
                for a in range(8):
                    row, n = state[c, i + EDGE, j, a, first:], starts[i, j] + a * length
                    for k in range(length):
                        if inward:
                            row[k] = values[n + k, c]
                        else:
                            values[n + k, c] = row[k]


@threaded
def _speeds(part: Part, spans: NDArray, v: NDArray) -> float:
    largest = total = 0.0
    for i in range(*part):
        for j in range(v.shape[1]):
            for k in range(spans[i, j, 0], spans[i, j, 1]):
                speed = abs(v[i, j, 0, k]) + abs(v[i, j, 1, k]) + abs(v[i, j, 2, k])
                largest = max(largest, speed)
                total += speed
    return largest if np.isfinite(total) else np.inf

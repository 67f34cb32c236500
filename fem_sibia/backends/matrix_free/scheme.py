"""The Python side of transport.c: halos, scaling and buffers."""

import math
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from fem_sibia.backends.matrix_free.compiler import transport_library
from fem_sibia.backends.matrix_free.layout import EDGE, Layout, aligned_zeros
from fem_sibia.runtime import pool
from fem_sibia.runtime.jit import Part, threaded
from fem_sibia.runtime.native import address

_PAD = 16
_BEFORE = 2
"""Layers before the first, in the kernel's arrays of vertices."""
_STRIP = 48
"""The most rows that a thread takes at once: more repeat less work, and fewer fit the cache."""


class TimeScheme:
    """See `TransportScheme`."""

    def __init__(self, layout: Layout, channels: int, epsilon: float) -> None:
        self._layout, self._box = layout, layout.box
        self._shape = layout.shape(channels)
        library = transport_library()
        self._kernel = library[layout.dtype]
        self._velocity = self._vertex_array()
        problem = self._problem = library.ffi.new("problem *")
        problem.nx, problem.ny, problem.nz = layout.nx, layout.ny, layout.nz
        # Equal strips, and the same number for every thread.
        strips = math.ceil(layout.ny / _STRIP / pool.count()) * pool.count()
        problem.channels, problem.strip = channels, math.ceil(layout.ny / strips)
        # The middle strips of a brain are the largest; taking them first evens out the threads.
        starts = range(0, layout.ny, problem.strip)
        self._strips = sorted(starts, key=lambda j: abs(2 * j + problem.strip - layout.ny))
        problem.epsilon = epsilon / self._box.spacing
        problem.velocity, problem.spans = address(self._velocity), address(layout.spans)

    def set_velocity(self, velocity: NDArray, factor: float, dt: float) -> None:
        self._scale, self._problem.dt = factor / self._box.spacing, dt
        self._load(velocity, self._velocity)

    def set_direction(self, direction: NDArray) -> None:
        self._load(direction, self._direction)

    def refresh(self, state: NDArray) -> None:
        self._check(state)
        self._box.cell_columns.fill(np.moveaxis(state[:, EDGE:], 0, 2))

    def step(self, state: NDArray, out: NDArray) -> None:
        self._check(state)
        self._call("step", state, out)
        self.refresh(out)

    def step_tangent(self, state: NDArray, tangent: NDArray, out: NDArray) -> None:
        self.refresh(tangent)
        self._call("step_tangent", state, tangent, self._direction, out)

    def step_adjoint(
        self, state: NDArray, adjoint: NDArray, out: NDArray | None, gradient: bool
    ) -> None:
        self.refresh(adjoint)
        self._call("step_adjoint", state, adjoint, out, *(self._sums if gradient else [None] * 2))

    def take_gradient(self) -> NDArray:
        box = self._box
        gradient = np.empty(box.velocity_shape, self._layout.dtype)
        _unload(len(gradient), *self._sums, self._layout.dtype.type(self._scale), gradient)
        # The velocity is fixed on the boundary.
        gradient[[0, -1]] = gradient[:, [0, -1]] = gradient[..., [0, -1]] = 0
        return box.vertex_columns.add_up(gradient, 1)

    @cached_property
    def _direction(self) -> NDArray:
        return self._vertex_array()

    @cached_property
    def _sums(self) -> tuple[NDArray, NDArray]:
        return self._vertex_array(), self._vertex_array()

    def _vertex_array(self) -> NDArray:
        layout = self._layout
        shape = (layout.nx + 2 * _BEFORE + 1, layout.ny + 2, 3, layout.nz + _PAD)
        return aligned_zeros(shape, layout.dtype)

    def _load(self, velocity: NDArray, out: NDArray) -> None:
        _load(len(velocity), velocity, self._layout.dtype.type(self._scale), out)
        self._box.vertex_columns.fill(out[_BEFORE:])

    def _check(self, state: NDArray) -> None:
        # C would read out of bounds.
        if (state.shape, state.dtype) != (self._shape, self._layout.dtype):
            raise ValueError(f"not a state of this space: {state.shape}, {state.dtype}")

    def _call(self, name: str, *arrays: NDArray | None) -> None:
        kernel = partial(getattr(self._kernel, name), self._problem, *map(address, arrays))
        if any(pool.together([partial(kernel, strip) for strip in self._strips])):
            raise MemoryError("the transport kernel found no memory for its work space")


@threaded
def _load(part: Part, velocity: NDArray, scale: float, out: NDArray) -> None:
    for i in range(*part):
        for j in range(velocity.shape[1]):
            for axis in range(3):
                source, target = velocity[i, j, axis], out[i + _BEFORE, j, axis]
                for k in range(len(source)):
                    target[k] = scale * source[k]


@threaded
def _unload(part: Part, even: NDArray, odd: NDArray, scale: float, out: NDArray) -> None:
    """Add up the two halves of a gradient, and clear them."""
    for i in range(*part):
        for j in range(out.shape[1]):
            for axis in range(3):
                a, b, target = (
                    even[i + _BEFORE, j, axis],
                    odd[i + _BEFORE, j, axis],
                    out[i, j, axis],
                )
                for k in range(len(target)):
                    target[k] = scale * (a[k] + b[k])
                for k in range(len(a)):
                    a[k] = b[k] = 0

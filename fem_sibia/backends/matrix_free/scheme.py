"""The Python side of transport.c: halos, scaling and buffers."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia import runtime
from fem_sibia.backends.matrix_free.compiler import ffi, transport_kernel
from fem_sibia.backends.matrix_free.layout import Layout, aligned_zeros
from fem_sibia.parallel.layers import HALO
from fem_sibia.runtime.jit import prange, threaded

_PAD = 16
_STRIP = 48
"""The most rows that a thread takes at once: more repeat less work, and fewer fit the cache."""


class Scheme:
    """See `TransportScheme`."""

    def __init__(self, layout: Layout, channels: int, epsilon: float) -> None:
        self._layout, self._box = layout, layout.box
        self._shape = layout.shape(channels)
        self._kernel = transport_kernel(layout.dtype)
        self._velocity = self._vertex_array()
        problem = self._problem = ffi.new("problem *")
        problem.nx, problem.ny, problem.nz = layout.nx, layout.ny, layout.nz
        # Equal strips, and the same number for every thread.
        strips = math.ceil(layout.ny / _STRIP / runtime.threads()) * runtime.threads()
        problem.channels, problem.strip = channels, math.ceil(layout.ny / strips)
        problem.epsilon = epsilon / self._box.spacing
        problem.velocity, problem.spans = _address(self._velocity), _address(layout.spans)

    def set_velocity(self, velocity: NDArray, factor: float, dt: float) -> None:
        self._scale, self._problem.dt = factor / self._box.spacing, dt
        self._load(velocity, self._velocity)

    def set_direction(self, direction: NDArray) -> None:
        self._load(direction, self._direction)

    def step(self, state: NDArray, out: NDArray) -> None:
        self._exchange(state)
        self._call("step", state, out)

    def step_tangent(self, state: NDArray, tangent: NDArray, out: NDArray) -> None:
        self._exchange(state, tangent)
        self._call("step_tangent", state, tangent, self._direction, out)

    def step_adjoint(
        self, state: NDArray, adjoint: NDArray, out: NDArray | None, gradient: bool
    ) -> None:
        self._exchange(state, adjoint)
        self._call("step_adjoint", state, adjoint, out, *(self._sums if gradient else [None] * 2))

    def take_gradient(self) -> NDArray:
        box = self._box
        first = box.cell_layers.start
        gradient = np.empty((self._layout.nx + 1, *box.velocity_shape[1:]), self._layout.dtype)
        _unload(*self._sums, self._layout.dtype.type(self._scale), gradient)
        # The velocity is fixed on the boundary.
        gradient[:, [0, -1]] = gradient[..., [0, -1]] = 0
        gradient[[i - first for i in (0, box.cells[0]) if 0 <= i - first < len(gradient)]] = 0
        return box.vertex_layers.accumulate(gradient, first) if box.comm.size > 1 else gradient

    @cached_property
    def _direction(self) -> NDArray:
        return self._vertex_array()

    @cached_property
    def _sums(self) -> tuple[NDArray, NDArray]:
        return self._vertex_array(), self._vertex_array()

    def _vertex_array(self) -> NDArray:
        layout = self._layout
        shape = (layout.nx + 2 * HALO + 1, layout.ny + 2, 3, layout.nz + _PAD)
        return aligned_zeros(shape, layout.dtype)

    def _load(self, velocity: NDArray, out: NDArray) -> None:
        _load(velocity, self._layout.dtype.type(self._scale), out)
        # The last layer of a ghost cell's vertices is only read for faces that no stage uses.
        self._box.vertex_layers.exchange(out[: len(velocity) + 2 * HALO])

    def _exchange(self, *states: NDArray) -> None:
        for state in states:
            # C would read out of bounds.
            if (state.shape, state.dtype) != (self._shape, self._layout.dtype):
                raise ValueError(f"not a state of this space: {state.shape}, {state.dtype}")
            for channel in state:
                self._box.cell_layers.exchange(channel)

    def _call(self, name: str, *arrays: NDArray | None) -> None:
        if getattr(self._kernel, name)(self._problem, *map(_address, arrays)):
            raise MemoryError("the transport kernel found no memory for its work space")


def _address(array: NDArray | None) -> Any:
    return ffi.NULL if array is None else ffi.from_buffer(array)


@threaded
def _load(velocity: NDArray, scale: float, out: NDArray) -> None:
    for i in prange(len(velocity)):
        for j in range(velocity.shape[1]):
            for axis in range(3):
                source, target = velocity[i, j, axis], out[i + HALO, j, axis]
                for k in range(len(source)):
                    target[k] = scale * source[k]


@threaded
def _unload(even: NDArray, odd: NDArray, scale: float, out: NDArray) -> None:
    """Add up the two halves of a gradient, and clear them."""
    for i in prange(len(out)):
        for j in range(out.shape[1]):
            for axis in range(3):
                a, b, target = even[i + HALO, j, axis], odd[i + HALO, j, axis], out[i, j, axis]
                for k in range(len(target)):
                    target[k] = scale * (a[k] + b[k])
                for k in range(len(a)):
                    a[k] = b[k] = 0

"""Trilinear interpolation of multi-channel lattices, and its transpose.

Lattices are (X, Y, Z, C) and continue as zero outside. Points are (N, 3), and reach the lattice's
index space through a 3 x 4 matrix, so that no caller has to store transformed copies of them.
"""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.runtime import pool
from fem_sibia.runtime.jit import serial
from fem_sibia.runtime.native import Library, address

LIBRARY = Library(
    Path(__file__).with_suffix(".c"),
    """
    typedef struct { void *values; ptrdiff_t size[3], channels; double to_index[3][4]; } lattice;
    void at_points(ptrdiff_t, ptrdiff_t, lattice *, void *, void *);
    void on_lattice(ptrdiff_t, ptrdiff_t, lattice *, ptrdiff_t, ptrdiff_t, void *);
    void slopes(ptrdiff_t, ptrdiff_t, lattice *, void *, void *, void *);
    """,
)


def at_points(data: NDArray, matrix: NDArray, points: NDArray) -> NDArray:
    """Values (N, C) at the index positions `matrix @ (point, 1)`."""
    out = np.empty((len(points), data.shape[3]), data.dtype)
    return _fill(out, len(out), "at_points", data, matrix, _rows(points, data))


def slopes(data: NDArray, matrix: NDArray, points: NDArray, directions: NDArray) -> NDArray:
    """The derivative of `at_points` as each point moves in its direction."""
    out = np.empty((len(points), data.shape[3]), data.dtype)
    arguments = _rows(points, data), _rows(directions.reshape(points.shape), data)
    return _fill(out, len(out), "slopes", data, matrix, *arguments)


def on_lattice(data: NDArray, matrix: NDArray, shape: tuple[int, int, int]) -> NDArray:
    """Values (*shape, C) at the index positions `matrix @ (i, j, k, 1)`."""
    out = np.empty((*shape, data.shape[3]), data.dtype)
    return _fill(out, shape[0] * shape[1], "on_lattice", data, matrix, *shape[1:])


def _fill(
    out: NDArray, items: int, name: str, data: NDArray, matrix: NDArray, *arguments: Any
) -> NDArray:
    kernel, data = getattr(LIBRARY[data.dtype], name), np.ascontiguousarray(data)
    arguments = (_lattice(data, matrix), *arguments, address(out))
    pool.spread(lambda part: kernel(*part, *arguments), items, 8 * out.size)
    return out


def _lattice(data: NDArray, matrix: NDArray) -> Any:
    fields = address(data), data.shape[:3], data.shape[3], matrix[:3].tolist()
    return LIBRARY.ffi.new("lattice *", fields)


def _rows(points: NDArray, like: NDArray) -> Any:
    return address(np.ascontiguousarray(points, like.dtype).reshape(len(points), 3))


@serial
def extent(matrix: NDArray, points: NDArray) -> NDArray:
    """The least and the greatest first two indices (2, 2) that a matrix takes points (N, 3) to."""
    ends = np.empty((2, 2))
    for axis in range(2):
        a, b, c = matrix[axis, 0], matrix[axis, 1], matrix[axis, 2]
        least, most = np.inf, -np.inf
        for n in range(len(points)):
            index = a * points[n, 0] + b * points[n, 1] + c * points[n, 2]
            least, most = min(least, index), max(most, index)
        ends[0, axis], ends[1, axis] = least + matrix[axis, 3], most + matrix[axis, 3]
    return ends

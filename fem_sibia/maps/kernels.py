"""Characteristics, Jacobians and inverses of piecewise trilinear vector fields (X, Y, Z, 3).

The fields are zero on their boundary, and so continue as zero. All lengths here are in cells.
"""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.runtime import pool
from fem_sibia.runtime.jit import Part, inline, threaded
from fem_sibia.runtime.native import Library, address

Vector = tuple[float, float, float]

_SINGLE = np.dtype(np.float32)
LIBRARY = Library(
    Path(__file__).with_name("characteristics.c"),
    """
    typedef struct { void *values; int size[3]; } field;
    void flow(ptrdiff_t, ptrdiff_t, field, int, int, float, float, int, void *);
    void displacements(
        ptrdiff_t, ptrdiff_t, field, void *, void *, void *, void *, int, int, void *);
    """,
)


def flow(
    v: NDArray, first: NDArray, spacing: float, time: float, steps: int, points: NDArray
) -> None:
    """Carry points (N, 3) in millimetres along v, whose columns start at `first`, in place."""
    kernel, moved = LIBRARY[_SINGLE].flow, np.ascontiguousarray(points, _SINGLE)
    arguments = _field(v), *first[:2], spacing, time, steps, address(moved)
    pool.spread(lambda part: kernel(*part, *arguments), len(moved), 16 * steps * moved.size)
    if moved is not points:
        points[:] = moved


def displacements(
    u: NDArray, guess: NDArray | None, into: NDArray, back: NDArray, own: NDArray, shape: tuple
) -> NDArray:
    """back(f(into(index))) − own(index), where f is x + u(x), or with a `guess` its inverse."""
    kernel, out = LIBRARY[_SINGLE].displacements, np.empty((*shape, 3), _SINGLE)
    start = address(None) if guess is None else _field(guess)[0]
    columns = (address(np.ascontiguousarray(x.T, float)) for x in (into, back @ into - own, back))
    arguments = _field(u), start, *columns, *shape[1:], address(out)
    pool.spread(lambda part: kernel(*part, *arguments), shape[0] * shape[1], 8 * out.size)
    return out


def _field(values: NDArray) -> tuple[Any, tuple[int, ...]]:
    return address(np.ascontiguousarray(values, _SINGLE)), values.shape[:3]


@inline
def _det(a: Vector, b: Vector, c: Vector) -> float:
    return (
        a[0] * (b[1] * c[2] - b[2] * c[1])
        - a[1] * (b[0] * c[2] - b[2] * c[0])
        + a[2] * (b[0] * c[1] - b[1] * c[0])
    )


@inline
def _edge(u: NDArray, i: int, j: int, k: int, di: int, dj: int, dk: int) -> Vector:
    p, q, r = i + di, j + dj, k + dk
    return (
        di + u[p, q, r, 0] - u[i, j, k, 0],
        dj + u[p, q, r, 1] - u[i, j, k, 1],
        dk + u[p, q, r, 2] - u[i, j, k, 2],
    )


@inline
def cell_determinants(u: NDArray, i: int, j: int, k: int) -> tuple[float, float]:
    """The least and the mean det J of x + u(x) over the eight corners of a cell."""
    least, total = np.inf, 0.0
    for corner in range(8):
        p, q, r = i + (corner >> 2), j + (corner >> 1 & 1), k + (corner & 1)
        along_x, along_y = _edge(u, i, q, r, 1, 0, 0), _edge(u, p, j, r, 0, 1, 0)
        det = _det(along_x, along_y, _edge(u, p, q, k, 0, 0, 1))
        least, total = min(least, det), total + det
    return least, total / 8


def determinants(u: NDArray) -> tuple[NDArray, NDArray]:
    """`cell_determinants` of every cell."""
    least, mean = (np.empty(np.subtract(u.shape[:3], 1), u.dtype) for _ in range(2))
    _determinants(len(mean), u, least, mean)
    return least, mean


@threaded
def _determinants(part: Part, u: NDArray, least: NDArray, mean: NDArray) -> None:
    for i in range(*part):
        for j in range(mean.shape[1]):
            for k in range(mean.shape[2]):
                least[i, j, k], mean[i, j, k] = cell_determinants(u, i, j, k)


def central_determinants(field: NDArray, axes: NDArray, inside: NDArray) -> NDArray:
    """det J of x + field(x) by central differences, in a grid whose voxel has the edges `axes`.

    Computed where `inside`, off the grid's faces, and 1 elsewhere.
    """
    out = np.ones(inside.shape, np.float32)
    x, y, z = (tuple(edge) for edge in (2.0 * axes.T).tolist())
    _central(len(out), field, x, y, z, inside, out)
    return out


@threaded
def _central(
    part: Part, field: NDArray, x: Vector, y: Vector, z: Vector, inside: NDArray, out: NDArray
) -> None:
    volume = _det(x, y, z)
    for i in range(max(part[0], 1), min(part[1], len(inside) - 1)):
        for j in range(1, inside.shape[1] - 1):
            for k in range(1, inside.shape[2] - 1):
                if inside[i, j, k]:
                    a, b = _across(field, x, i, j, k, 1, 0, 0), _across(field, y, i, j, k, 0, 1, 0)
                    out[i, j, k] = _det(a, b, _across(field, z, i, j, k, 0, 0, 1)) / volume


@inline
def _across(u: NDArray, edge: Vector, i: int, j: int, k: int, di: int, dj: int, dk: int) -> Vector:
    return (
        edge[0] + u[i + di, j + dj, k + dk, 0] - u[i - di, j - dj, k - dk, 0],
        edge[1] + u[i + di, j + dj, k + dk, 1] - u[i - di, j - dj, k - dk, 1],
        edge[2] + u[i + di, j + dj, k + dk, 2] - u[i - di, j - dj, k - dk, 2],
    )

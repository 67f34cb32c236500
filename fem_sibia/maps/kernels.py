"""Characteristics, Jacobians and inverses of piecewise trilinear vector fields (X, Y, Z, 3).

The fields are zero on their boundary, and so continue as zero. All lengths here are in cells.
"""

import numpy as np
from numpy.typing import NDArray

from fem_sibia.runtime.jit import inline, prange, signed, threaded

Vector = tuple[float, float, float]

_NEWTON_STEPS = 40
_NEWTON_TOLERANCE = 1e-3


@inline
def _cell(x: float, count: int) -> tuple[np.uint64, float]:
    x = min(max(x, 0.0), count - 1.0)
    i = min(int(x), count - 2)
    return np.uint64(i), x - i


@inline
def _component(
    flat: NDArray, at: np.uint64, dx: np.uint64, dy: np.uint64, s: float, t: float, u: float
) -> tuple[float, float, float, float]:
    """One component in one cell, and its three derivatives."""
    dz = np.uint64(3)
    a, b, c, d = flat[at], flat[at + dy], flat[at + dx], flat[at + dx + dy]
    da, db = flat[at + dz] - a, flat[at + dy + dz] - b
    dc, dd = flat[at + dx + dz] - c, flat[at + dx + dy + dz] - d
    a, b, c, d = a + u * da, b + u * db, c + u * dc, d + u * dd
    low, high = a + t * (b - a), c + t * (d - c)
    by_z = da + t * (db - da)
    by_z += s * (dc + t * (dd - dc) - by_z)
    return low + s * (high - low), high - low, b - a + s * (d - c - b + a), by_z


@inline
def _evaluate(flat: NDArray, shape: tuple[int, ...], x: float, y: float, z: float) -> tuple:
    """The vector, and then its derivatives by x, y and z: twelve numbers."""
    (i, s), (j, t), (k, u) = _cell(x, shape[0]), _cell(y, shape[1]), _cell(z, shape[2])
    real = flat.dtype.type
    s, t, u = real(s), real(t), real(u)
    dy = np.uint64(3 * shape[2])
    dx = dy * np.uint64(shape[1])
    at = i * dx + j * dy + k * np.uint64(3)
    a = _component(flat, at, dx, dy, s, t, u)
    b = _component(flat, at + np.uint64(1), dx, dy, s, t, u)
    c = _component(flat, at + np.uint64(2), dx, dy, s, t, u)
    return a[0], b[0], c[0], a[1], b[1], c[1], a[2], b[2], c[2], a[3], b[3], c[3]


@inline
def _det(a: Vector, b: Vector, c: Vector) -> float:
    return (
        a[0] * (b[1] * c[2] - b[2] * c[1])
        - a[1] * (b[0] * c[2] - b[2] * c[0])
        + a[2] * (b[0] * c[1] - b[1] * c[0])
    )


@threaded
def flow(
    v: NDArray, first: NDArray, spacing: float, time: float, steps: int, points: NDArray
) -> None:
    """Carry points (N, 3) in millimetres along v, whose columns start at `first`, in place."""
    flat, dt, block = v.ravel(), time / steps, 64
    x, y = first[0], first[1]
    shape = (v.shape[0], v.shape[1], v.shape[2])
    for start in prange((len(points) + block - 1) // block):
        # One point's stages wait for each other, so a block of points takes each stage together.
        part = points[start * block : (start + 1) * block]
        position, probe = np.empty((len(part), 3)), np.empty((len(part), 3))
        for n in range(len(part)):
            for axis in range(3):
                position[n, axis] = probe[n, axis] = part[n, axis] / spacing
        for stage in range(2 * steps):
            length = dt if stage % 2 else dt / 2
            for n in range(len(part)):
                speed = _evaluate(flat, shape, probe[n, 0] - x, probe[n, 1] - y, probe[n, 2])
                probe[n, 0] = position[n, 0] + length * speed[0]
                probe[n, 1] = position[n, 1] + length * speed[1]
                probe[n, 2] = position[n, 2] + length * speed[2]
            if stage % 2:
                for n in range(len(part)):
                    for axis in range(3):
                        position[n, axis] = probe[n, axis]
        for n in range(len(part)):
            for axis in range(3):
                part[n, axis] = position[n, axis] * spacing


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


@threaded
def determinants(u: NDArray) -> tuple[NDArray, NDArray]:
    """`cell_determinants` of every cell."""
    nx, ny, nz = u.shape[0] - 1, u.shape[1] - 1, u.shape[2] - 1
    least, mean = np.empty((nx, ny, nz), u.dtype), np.empty((nx, ny, nz), u.dtype)
    for i in prange(nx):
        for j in range(ny):
            for k in range(nz):
                least[i, j, k], mean[i, j, k] = cell_determinants(u, signed(i), j, k)
    return least, mean


@inline
def _invert(flat: NDArray, guess: NDArray, shape: tuple[int, ...], target: Vector) -> Vector:
    """Solve x + u(x) = target by Newton's method, halving a step that does not help."""
    start = _evaluate(guess, shape, *target)
    x, y, z = target[0] + start[0], target[1] + start[1], target[2] + start[2]
    best, dx, dy, dz = np.inf, 0.0, 0.0, 0.0
    for _ in range(_NEWTON_STEPS):
        u = _evaluate(flat, shape, x + dx, y + dy, z + dz)
        r = (
            target[0] - x - dx - u[0],
            target[1] - y - dy - u[1],
            target[2] - z - dz - u[2],
        )
        error = r[0] * r[0] + r[1] * r[1] + r[2] * r[2]
        if error >= best:
            dx, dy, dz = dx / 2, dy / 2, dz / 2
            continue
        best, x, y, z = error, x + dx, y + dy, z + dz
        if error < _NEWTON_TOLERANCE**2:
            break
        a = (1.0 + u[3], 0.0 + u[4], 0.0 + u[5])
        b = (0.0 + u[6], 1.0 + u[7], 0.0 + u[8])
        c = (0.0 + u[9], 0.0 + u[10], 1.0 + u[11])
        scale = 1 / max(_det(a, b, c), 1e-3)
        dx, dy, dz = scale * _det(r, b, c), scale * _det(a, r, c), scale * _det(a, b, r)
    return x, y, z


@inline
def _apply(m: NDArray, x: float, y: float, z: float) -> Vector:
    return (
        m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3],
        m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3],
        m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3],
    )


@threaded
def displacements(
    u: NDArray,
    guess: NDArray,
    invert: bool,
    into: NDArray,
    back: NDArray,
    own: NDArray,
    out: NDArray,
) -> None:
    """out = back(f(into(index))) − own(index), where f is x + u(x) or its inverse."""
    flat, start = u.ravel(), guess.ravel()
    shape = (u.shape[0], u.shape[1], u.shape[2])
    for row in prange(out.shape[0] * out.shape[1]):
        i, j = np.int64(row) // out.shape[1], np.int64(row) % out.shape[1]
        for k in range(out.shape[2]):
            x, y, z = _apply(into, i, j, k)
            if 0 < x < shape[0] - 1 and 0 < y < shape[1] - 1 and 0 < z < shape[2] - 1:
                if invert:
                    x, y, z = _invert(flat, start, shape, (x, y, z))
                else:
                    shift = _evaluate(flat, shape, x, y, z)
                    x, y, z = x + shift[0], y + shift[1], z + shift[2]
            end, origin = _apply(back, x, y, z), _apply(own, i, j, k)
            out[i, j, k, 0] = end[0] - origin[0]
            out[i, j, k, 1] = end[1] - origin[1]
            out[i, j, k, 2] = end[2] - origin[2]


@threaded
def central_determinants(field: NDArray, axes: NDArray, inside: NDArray) -> NDArray:
    """det J of x + field(x) by central differences, in a grid whose voxel has the edges `axes`.

    Computed where `inside`, off the grid's faces, and 1 elsewhere.
    """
    out = np.ones(inside.shape, np.float32)
    x = (2 * axes[0, 0], 2 * axes[1, 0], 2 * axes[2, 0])
    y = (2 * axes[0, 1], 2 * axes[1, 1], 2 * axes[2, 1])
    z = (2 * axes[0, 2], 2 * axes[1, 2], 2 * axes[2, 2])
    volume = _det(x, y, z)
    for i in prange(1, inside.shape[0] - 1):
        for j in range(1, inside.shape[1] - 1):
            for k in range(1, inside.shape[2] - 1):
                if inside[i, j, k]:
                    a = _across(field, x, signed(i), j, k, 1, 0, 0)
                    b = _across(field, y, signed(i), j, k, 0, 1, 0)
                    c = _across(field, z, signed(i), j, k, 0, 0, 1)
                    out[i, j, k] = _det(a, b, c) / volume
    return out


@inline
def _across(u: NDArray, edge: Vector, i: int, j: int, k: int, di: int, dj: int, dk: int) -> Vector:
    return (
        edge[0] + u[i + di, j + dj, k + dk, 0] - u[i - di, j - dj, k - dk, 0],
        edge[1] + u[i + di, j + dj, k + dk, 1] - u[i - di, j - dj, k - dk, 1],
        edge[2] + u[i + di, j + dj, k + dk, 2] - u[i - di, j - dj, k - dk, 2],
    )

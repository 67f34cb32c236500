"""Trilinear interpolation of multi-channel lattices, and its transpose.

Lattices are (X, Y, Z, C) and continue as zero outside. Points are (N, 3), and reach the lattice's
index space through a 3 x 4 matrix, so that no caller has to store transformed copies of them.
"""

import numpy as np
from numpy.typing import NDArray

from fem_sibia.runtime.jit import inline, prange, serial, threaded


@inline
def _locate(x: float, n: int) -> tuple[int, int, float, float]:
    """The two lattice indices around x and their weights; an index outside gets weight zero."""
    x = min(max(x, -1.0), float(n))
    i = int(x + 1.0) - 1
    t = x - i
    lower = 1.0 - t if 0 <= i < n else 0.0
    upper = t if i + 1 < n else 0.0
    return min(max(i, 0), n - 1), min(i + 1, n - 1), lower, upper


@inline
def _row(matrix: NDArray, row: int, x: float, y: float, z: float) -> float:
    return matrix[row, 0] * x + matrix[row, 1] * y + matrix[row, 2] * z + matrix[row, 3]


@inline
def _blend(data: NDArray, x: float, y: float, z: float, out: NDArray, n: int) -> None:
    i0, i1, a0, a1 = _locate(x, data.shape[0])
    j0, j1, b0, b1 = _locate(y, data.shape[1])
    k0, k1, c0, c1 = _locate(z, data.shape[2])
    for c in range(data.shape[3]):
        out[n, c] = a0 * (
            b0 * (c0 * data[i0, j0, k0, c] + c1 * data[i0, j0, k1, c])
            + b1 * (c0 * data[i0, j1, k0, c] + c1 * data[i0, j1, k1, c])
        ) + a1 * (
            b0 * (c0 * data[i1, j0, k0, c] + c1 * data[i1, j0, k1, c])
            + b1 * (c0 * data[i1, j1, k0, c] + c1 * data[i1, j1, k1, c])
        )


@threaded
def at_points(data: NDArray, matrix: NDArray, points: NDArray) -> NDArray:
    """Values (N, C) at the index positions `matrix @ (point, 1)`."""
    out = np.empty((points.shape[0], data.shape[3]), data.dtype)
    for n in prange(points.shape[0]):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        i, j, k = _row(matrix, 0, x, y, z), _row(matrix, 1, x, y, z), _row(matrix, 2, x, y, z)
        _blend(data, i, j, k, out, n)
    return out


@inline
def _rates(x: float, n: int) -> tuple[float, float]:
    """The derivatives by x of the weights of `_locate`."""
    return -1.0 if 0 <= x < n else 0.0, 1.0 if -1 <= x < n - 1 else 0.0


@threaded
def slopes(data: NDArray, matrix: NDArray, points: NDArray, directions: NDArray) -> NDArray:
    """The derivative of `at_points` as each point moves in its direction."""
    out = np.zeros((points.shape[0], data.shape[3]), data.dtype)
    for n in prange(points.shape[0]):
        p, d = points[n], directions[n]
        x, y = _row(matrix, 0, p[0], p[1], p[2]), _row(matrix, 1, p[0], p[1], p[2])
        z = _row(matrix, 2, p[0], p[1], p[2])
        dx = _row(matrix, 0, d[0], d[1], d[2]) - matrix[0, 3]
        dy = _row(matrix, 1, d[0], d[1], d[2]) - matrix[1, 3]
        dz = _row(matrix, 2, d[0], d[1], d[2]) - matrix[2, 3]
        i0, i1, a0, a1 = _locate(x, data.shape[0])
        j0, j1, b0, b1 = _locate(y, data.shape[1])
        k0, k1, c0, c1 = _locate(z, data.shape[2])
        da0, da1 = _rates(x, data.shape[0])
        db0, db1 = _rates(y, data.shape[1])
        dc0, dc1 = _rates(z, data.shape[2])
        for i, a, da in ((i0, a0, da0), (i1, a1, da1)):
            for j, b, db in ((j0, b0, db0), (j1, b1, db1)):
                across, along = da * dx * b + a * db * dy, a * b * dz
                low, high = across * c0 + along * dc0, across * c1 + along * dc1
                for c in range(data.shape[3]):
                    out[n, c] += low * data[i, j, k0, c] + high * data[i, j, k1, c]
    return out


@threaded
def on_lattice(data: NDArray, matrix: NDArray, shape: tuple[int, int, int]) -> NDArray:
    """Values (*shape, C) at the index positions `matrix @ (i, j, k, 1)`."""
    nx, ny, nz = shape
    out = np.empty((nx, ny, nz, data.shape[3]), data.dtype)
    for x in prange(nx):
        for y in range(ny):
            line = out[x, y]
            for z in range(nz):
                i, j = _row(matrix, 0, x, y, z), _row(matrix, 1, x, y, z)
                _blend(data, i, j, _row(matrix, 2, x, y, z), line, z)
    return out


@serial
def spread(values: NDArray, matrix: NDArray, points: NDArray, data: NDArray) -> None:
    """Add the transpose of `at_points`, applied to `values` (N, C), to `data`."""
    for n in range(points.shape[0]):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        i0, i1, a0, a1 = _locate(_row(matrix, 0, x, y, z), data.shape[0])
        j0, j1, b0, b1 = _locate(_row(matrix, 1, x, y, z), data.shape[1])
        k0, k1, c0, c1 = _locate(_row(matrix, 2, x, y, z), data.shape[2])
        for i, a in ((i0, a0), (i1, a1)):
            for j, b in ((j0, b0), (j1, b1)):
                if a * b != 0.0:
                    for c in range(data.shape[3]):
                        data[i, j, k0, c] += a * b * c0 * values[n, c]
                        data[i, j, k1, c] += a * b * c1 * values[n, c]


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

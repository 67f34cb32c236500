"""The lower bound on det J of a sampled map.

A flow never folds, but its trilinear interpolant can where it shears strongly within a cell.
"""

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import SolverError
from fem_sibia.maps.kernels import cell_determinants, determinants
from fem_sibia.runtime.jit import serial

_SWEEPS = 2000
_PATIENCE = 8
"""Sweeps that a cell may stay below the bound before the smoothing reaches one ring further."""


def enforce_bound(u: NDArray, bound: float, suspects: NDArray | None = None) -> None:
    """Smooth u (in cells) in place around the cells with det J below `bound` at any corner.

    The cells `suspects` (N, 3) are smoothed once, whatever their determinant.
    """
    cells = np.argwhere(determinants(u)[0] < bound) if suspects is None else suspects
    if _relax(u, np.ascontiguousarray(cells, np.int64), bound):
        raise SolverError(
            f"the map could not be kept above det J = {bound:g}; lower min_determinant, "
            "or regularise more strongly"
        )


@serial
def _relax(u: NDArray, start: NDArray, bound: float) -> int:
    """Returns the number of cells still below the bound."""
    nx, ny, nz = u.shape[0] - 1, u.shape[1] - 1, u.shape[2] - 1
    failures = np.zeros((nx, ny, nz), np.int32)
    smoothed = np.zeros(u.shape[:3], np.int32)
    checked = np.zeros((nx, ny, nz), np.int32)
    cells = [(start[n, 0], start[n, 1], start[n, 2]) for n in range(len(start))]
    for sweep in range(1, _SWEEPS):
        if not cells:
            break
        vertices = []
        for x, y, z in cells:
            ring = failures[x, y, z] // _PATIENCE
            failures[x, y, z] += 1
            for i in range(max(x - ring, 1), min(x + 2 + ring, nx)):
                for j in range(max(y - ring, 1), min(y + 2 + ring, ny)):
                    for k in range(max(z - ring, 1), min(z + 2 + ring, nz)):
                        if smoothed[i, j, k] != sweep:
                            smoothed[i, j, k] = sweep
                            vertices.append((i, j, k))
        # All move at once, so that the result does not depend on the order of the axes.
        targets = np.empty((len(vertices), 3), u.dtype)
        for n, (i, j, k) in enumerate(vertices):
            for c in range(3):
                around = u[i - 1, j, k, c] + u[i + 1, j, k, c] + u[i, j - 1, k, c]
                around += u[i, j + 1, k, c] + u[i, j, k - 1, c] + u[i, j, k + 1, c]
                targets[n, c] = 0.7 * u[i, j, k, c] + 0.05 * around
        for n, (i, j, k) in enumerate(vertices):
            for c in range(3):
                u[i, j, k, c] = targets[n, c]
        cells.clear()
        for x, y, z in vertices:
            for corner in range(8):
                i, j, k = x - (corner >> 2), y - (corner >> 1 & 1), z - (corner & 1)
                if checked[i, j, k] != sweep:
                    checked[i, j, k] = sweep
                    if cell_determinants(u, i, j, k)[0] < bound:
                        cells.append((i, j, k))
    return len(cells)

"""The lower bound on det J of a sampled map.

A flow never folds, but its trilinear interpolant can where it shears strongly within a cell.
"""

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import SolverError
from fem_sibia.maps.kernels import cell_determinants, determinants
from fem_sibia.parallel.slabs import Slabs
from fem_sibia.runtime.jit import inline, serial

_SWEEPS = 2000
_PATIENCE = 8
"""Sweeps that a cell may stay below the bound before the smoothing reaches one ring further."""


def enforce_bound(u: Slabs, bound: float, suspects: NDArray | None = None) -> None:
    """Smooth u (in cells) in place around the cells with det J below `bound` at any corner.

    The cells `suspects` (N, 3) are smoothed once, whatever their determinant. Collective.
    """
    columns, data = u.columns, u.columns.fill(u.data)
    first, shape = np.append(columns.low, 0), np.subtract(data.shape[:3], 1)
    cells = np.argwhere(determinants(data)[0] < bound) if suspects is None else suspects - first
    cells = cells[((cells >= 0) & (cells < shape)).all(axis=1)]
    cells = cells[columns.owned[cells[:, 0], cells[:, 1]]]
    failures, checked = np.zeros(shape, np.int32), np.zeros(shape, np.int32)
    smoothed = np.zeros(shape, np.int32)
    for sweep in range(1, _SWEEPS):
        own = np.column_stack([cells + first, failures[*cells.T] // _PATIENCE])
        failures[*cells.T] += 1
        places = np.concatenate(columns.comm.allgather(own)) - np.append(first, 0)
        if not len(places):
            return
        vertices = _smooth(data, np.ascontiguousarray(places), smoothed, sweep)
        cells = _below(columns.fill(data), bound, vertices, columns.owned, checked, sweep)
    raise SolverError(
        f"the map could not be kept above det J = {bound:g}; lower min_determinant, "
        "or regularise more strongly"
    )


@serial
def _smooth(u: NDArray, places: NDArray, smoothed: NDArray, sweep: int) -> NDArray:
    """A place is a cell and the rings around it. Returns the vertices that have moved.

    A lattice that is one cell thick holds a 2D map, whose two layers move alike.
    """
    nx, ny, nz = smoothed.shape
    vertices, flat = [], nz == 1
    for n in range(len(places)):
        x, y, z, ring = places[n, 0], places[n, 1], places[n, 2], places[n, 3]
        for i in range(max(x - ring, 1), min(x + 2 + ring, nx)):
            for j in range(max(y - ring, 1), min(y + 2 + ring, ny)):
                for k in range(0 if flat else max(z - ring, 1), min(z + 2 + ring, nz)):
                    if smoothed[i, j, k] != sweep:
                        smoothed[i, j, k] = sweep
                        vertices.append((i, j, k))
    # All move at once, so that the result depends on the order of neither axes nor ranks.
    targets = np.empty((len(vertices), 3), u.dtype)
    for n, (i, j, k) in enumerate(vertices):
        for c in range(3):
            around = u[i - 1, j, k, c] + u[i + 1, j, k, c] + u[i, j - 1, k, c]
            around += u[i, j + 1, k, c] + u[i, j, max(k - 1, 0), c] + u[i, j, k + 1, c]
            targets[n, c] = 0.7 * u[i, j, k, c] + 0.05 * around
    for n, (i, j, k) in enumerate(vertices):
        for c in range(3):
            u[i, j, k, c] = u[i, j, k + flat, c] = targets[n, c]
    return _rows(vertices)


@serial
def _below(
    u: NDArray, bound: float, vertices: NDArray, owned: NDArray, checked: NDArray, sweep: int
) -> NDArray:
    """This rank's cells at the vertices that are below the bound."""
    cells = []
    for n in range(len(vertices)):
        x, y, z = vertices[n, 0], vertices[n, 1], vertices[n, 2]
        for corner in range(8):
            i, j, k = x - (corner >> 2), y - (corner >> 1 & 1), max(z - (corner & 1), 0)
            if owned[i, j] and checked[i, j, k] != sweep:
                checked[i, j, k] = sweep
                if cell_determinants(u, i, j, k)[0] < bound:
                    cells.append((i, j, k))
    return _rows(cells)


@inline
def _rows(triples: list[tuple[int, int, int]]) -> NDArray:
    """Numba makes no array of an empty list."""
    out = np.empty((len(triples), 3), np.int64)
    for n, (i, j, k) in enumerate(triples):
        out[n, 0], out[n, 1], out[n, 2] = i, j, k
    return out

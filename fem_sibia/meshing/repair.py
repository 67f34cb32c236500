"""Untangle and reshape tetrahedra, moving their vertices as little as possible.

With x the vertices, x0 where the map put them, and (s)+ = max(s, 0), minimise

    sum over vertices  w |x - x0|^2 / h^2
      + penalty * sum over cells  (1 - quality / wanted)+^2 + (1 - volume / least)+^2

for a rising penalty, around the cells that are still poor. The quality is the radius ratio, which
says nothing of an inverted cell: the signed volume, with a small floor, leads those back. h is the
size of the cells at a vertex.
"""

import logging
from itertools import product

import numpy as np
from numpy.typing import NDArray

from fem_sibia.runtime.jit import inline, serial

logger = logging.getLogger(__name__)

_PENALTIES = (1.0, 10.0, 100.0, 1000.0)
_RINGS = (1, 3, 8)
_ITERATIONS = 80
_ENOUGH = 0.98
"""Of the quality that is wanted."""
_SLIVER = 0.3
"""Below this quality the penalty is scaled down. A sliver's is so steep as to stall the rest."""
_MANY = 100_000
"""Cells, beyond which a repair shows its progress."""
_SLACK = 1.03
"""A penalty is met from below, so the aim is a little higher than what is wanted."""

Vector = tuple[float, float, float]


def repair(points: NDArray, tetrahedra: NDArray, wanted: NDArray, weights: NDArray) -> NDArray:
    """Points for which every cell has positive volume and, where that can be had, its quality.

    `wanted` is the least radius ratio of each cell, above 0. `weights` is the cost of moving each
    vertex; infinity holds it. Vertices away from the poor cells stay exactly where they are.
    """
    result = points.copy()
    for rings, penalty in product(_RINGS, _PENALTIES):
        if not (poor := _poor(result, tetrahedra, _ENOUGH * wanted)).any():
            break
        if len(tetrahedra) > _MANY:
            logger.info("repairing: %d poor cells are left", poor.sum())
        near = np.zeros(len(points), bool)
        near[tetrahedra[poor]] = True
        for _ in range(rings):
            near[tetrahedra[near[tetrahedra].any(axis=1)]] = True
        free = near & np.isfinite(weights)
        patch = free[tetrahedra].any(axis=1)
        cells = tetrahedra[patch], wanted[patch]
        _relax(result, points, *cells, np.flatnonzero(free), weights, penalty)
    return result


def _relax(
    points: NDArray,
    start: NDArray,
    cells: NDArray,
    wanted: NDArray,
    free: NDArray,
    cost: NDArray,
    penalty: float,
) -> None:
    """Minimise over the `free` vertices, in place."""
    from scipy.optimize import minimize

    spokes = start[cells] - start[cells].mean(axis=1, keepdims=True)
    size = np.sqrt(2 / 3 * (spokes**2).sum(axis=(1, 2))) + 1e-9  # the root-mean-square edge
    least = 0.15 * wanted * size**3 / np.sqrt(72)
    total, count = (np.bincount(cells.ravel(), w, len(points)) for w in (size.repeat(4), None))
    unit = (total[free] / count[free] / np.sqrt(cost[free]))[:, None]
    # The free vertices come first in a small array of those that these cells have.
    used, number = np.concatenate([free, np.setdiff1d(cells, free)]), np.empty(len(points), int)
    number[used] = np.arange(len(used))
    cells, moved, origin, aim = number[cells], points[used], start[free], _SLACK * wanted

    def objective(shift: NDArray) -> tuple[float, NDArray]:
        moved[: len(free)] = origin + unit * shift.reshape(-1, 3)
        value, gradient = _defects(moved, cells, aim, least)
        slope = shift + penalty * (unit * gradient[: len(free)]).ravel()
        return shift @ shift / 2 + penalty * value, slope

    shift = ((points[free] - origin) / unit).ravel()
    options = {"maxiter": _ITERATIONS, "maxcor": 6, "ftol": 1e-5, "maxls": 40}
    shift = minimize(objective, shift, method="L-BFGS-B", jac=True, options=options).x
    points[free] = origin + unit * shift.reshape(-1, 3)


@inline
def _edge(x: NDArray, i: int, j: int) -> Vector:
    return x[j, 0] - x[i, 0], x[j, 1] - x[i, 1], x[j, 2] - x[i, 2]


@inline
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def _length(a: Vector) -> float:
    return np.sqrt(_dot(a, a))


@inline
def _mix(s: float, a: Vector, t: float, b: Vector) -> Vector:
    return s * a[0] + t * b[0], s * a[1] + t * b[1], s * a[2] + t * b[2]


@inline
def _shape(a: Vector, b: Vector, c: Vector) -> tuple[float, float, float, Vector, Vector]:
    """Of a tetrahedron with these edges from one vertex: its volume, radius ratio and area.

    Also twice the far face's area vector, and 12 V times the circumscribed sphere's centre.
    """
    bc, ca, ab = _cross(b, c), _cross(c, a), _cross(a, b)
    volume, base = _dot(a, bc) / 6, _mix(1.0, bc, 1.0, _mix(1.0, ca, 1.0, ab))
    area = (_length(bc) + _length(ca) + _length(ab) + _length(base)) / 2
    centre = _mix(_dot(a, a), bc, 1.0, _mix(_dot(b, b), ca, _dot(c, c), ab))
    ratio = 108 * volume**2 / (area * _length(centre)) if volume > 0 else 0.0
    return volume, ratio, area, base, centre


@inline
def _edges(x: NDArray, cell: NDArray) -> tuple[Vector, Vector, Vector]:
    return _edge(x, cell[0], cell[1]), _edge(x, cell[0], cell[2]), _edge(x, cell[0], cell[3])


@serial
def _poor(points: NDArray, cells: NDArray, least: NDArray) -> NDArray:
    poor = np.empty(len(cells), np.bool_)
    for n in range(len(cells)):
        a, b, c = _edges(points, cells[n])
        poor[n] = _shape(a, b, c)[1] < least[n]
    return poor


@serial
def _defects(
    points: NDArray, cells: NDArray, wanted: NDArray, least: NDArray
) -> tuple[float, NDArray]:
    """The summed penalty and its gradient."""
    total, gradient = 0.0, np.zeros_like(points)
    for n in range(len(cells)):
        a, b, c = _edges(points, cells[n])
        volume, ratio, area, base, centre = _shape(a, b, c)
        misshapen, small = max(1 - ratio / wanted[n], 0.0), max(1 - volume / least[n], 0.0)
        if misshapen + small == 0:
            continue
        soft = min(wanted[n] / _SLIVER, 1.0)
        total += soft * misshapen**2 + (soft * small) ** 2
        by_log, small = -2 * soft * misshapen * ratio / wanted[n], soft**2 * small
        for corner in range(1, 4):
            bc, ca, ab = _cross(b, c), _cross(c, a), _cross(a, b)
            slope = _mix(-small / (3 * least[n]), bc, 0.0, bc)
            if by_log:
                # log ratio = 2 log V − log area − log |centre|, each by the edge a.
                far, square = 0.5 / (area * _length(base)), _dot(centre, centre)
                q = _mix(
                    0.5 / (area * _length(ca)),
                    ca,
                    1.0,
                    _mix(far, base, _dot(b, b) / square, centre),
                )
                r = _mix(
                    0.5 / (area * _length(ab)),
                    ab,
                    1.0,
                    _mix(far, base, _dot(c, c) / square, centre),
                )
                own = _mix(1 / (3 * volume), bc, -2 * _dot(centre, bc) / square, a)
                own = _mix(1.0, own, -1.0, _mix(1.0, _cross(q, c), 1.0, _cross(b, r)))
                slope = _mix(1.0, slope, by_log, own)
            for k in range(3):
                gradient[cells[n, corner], k] += slope[k]
                gradient[cells[n, 0], k] -= slope[k]
            a, b, c = b, c, a
    return total, gradient

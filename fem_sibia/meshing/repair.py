"""Untangle and reshape tetrahedra, moving their vertices as little as possible.

With x the vertices, x0 where the map put them, and (s)+ = max(s, 0), minimise

    sum over vertices  w |x - x0|^2 / h^2
      + penalty * sum over cells  (1 - quality / wanted)+^2 + (1 - volume / least)+^2

for a rising penalty. The quality is the radius ratio, which says nothing of an inverted cell: the
signed volume, with a small floor, leads those back. h is the size of the cells at a vertex.
"""

import numpy as np
from numpy.typing import NDArray

from fem_sibia.meshing import quality
from fem_sibia.runtime.jit import inline, serial

_PENALTIES = (1.0, 10.0, 100.0, 1000.0)
_RINGS = (1, 3, 8)
_ITERATIONS = 150
_SLACK = 1.03
"""A penalty is met from below, so the aim is a little higher than what is wanted."""

Vector = tuple[float, float, float]


def repair(points: NDArray, tetrahedra: NDArray, wanted: NDArray, weights: NDArray) -> NDArray:
    """Points for which every cell has positive volume and, where that can be had, its quality.

    `wanted` is the least radius ratio of each cell, above 0. `weights` is the cost of moving each
    vertex; infinity holds it. Vertices away from the poor cells stay exactly where they are.
    """
    result = points.copy()
    free = np.zeros(len(points), bool)
    for rings in _RINGS:
        inverted = quality.volumes(result, tetrahedra) <= 0
        poor = inverted | (quality.radius_ratios(result, tetrahedra) < 0.98 * wanted)
        if not poor.any():
            break
        near = np.zeros(len(points), bool)
        near[tetrahedra[poor]] = True
        for _ in range(rings):
            near[tetrahedra[near[tetrahedra].any(axis=1)]] = True
        free |= near & np.isfinite(weights)
        patch = free[tetrahedra].any(axis=1)
        _relax(result, points, tetrahedra[patch], wanted[patch], np.flatnonzero(free), weights)
    return result


def _relax(
    points: NDArray, start: NDArray, cells: NDArray, wanted: NDArray, free: NDArray, cost: NDArray
) -> None:
    """Minimise over the `free` vertices, in place."""
    from scipy.optimize import minimize

    spokes = start[cells] - start[cells].mean(axis=1, keepdims=True)
    size = np.sqrt(2 / 3 * (spokes**2).sum(axis=(1, 2))) + 1e-9  # the root-mean-square edge
    least = 0.15 * wanted * size**3 / np.sqrt(72)
    total, count = (np.bincount(cells.ravel(), w, len(points)) for w in (size.repeat(4), None))
    unit = (total[free] / count[free] / np.sqrt(cost[free]))[:, None]

    def objective(shift: NDArray, penalty: float) -> tuple[float, NDArray]:
        points[free] = start[free] + unit * shift.reshape(-1, 3)
        value, gradient = _defects(points, cells, _SLACK * wanted, least, size)
        slope = shift + penalty * (unit * gradient[free]).ravel()
        return shift @ shift / 2 + penalty * value, slope

    shift = ((points[free] - start[free]) / unit).ravel()
    for penalty in _PENALTIES:
        options = {"maxiter": _ITERATIONS, "maxcor": 6, "ftol": 1e-5, "maxls": 40}
        shift = minimize(objective, shift, (penalty,), "L-BFGS-B", jac=True, options=options).x
        points[free] = start[free] + unit * shift.reshape(-1, 3)
        valid = (quality.volumes(points, cells) > 0).all()
        if valid and (quality.radius_ratios(points, cells) >= 0.98 * wanted).all():
            break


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


@serial
def _defect(x: NDArray, wanted: float, least: float) -> float:
    """The penalty of the tetrahedron with vertices x (4, 3)."""
    a, b, c = _edge(x, 0, 1), _edge(x, 0, 2), _edge(x, 0, 3)
    bc, ca, ab = _cross(b, c), _cross(c, a), _cross(a, b)
    volume = _dot(a, bc) / 6
    ratio = 0.0
    if volume > 0:
        base = _cross(_edge(x, 1, 2), _edge(x, 1, 3))
        area = (_length(bc) + _length(ca) + _length(ab) + _length(base)) / 2
        aa, bb, cc = _dot(a, a), _dot(b, b), _dot(c, c)
        centre = (  # of the circumscribed sphere, times 12 V
            aa * bc[0] + bb * ca[0] + cc * ab[0],
            aa * bc[1] + bb * ca[1] + cc * ab[1],
            aa * bc[2] + bb * ca[2] + cc * ab[2],
        )
        ratio = 108 * volume**2 / (area * _length(centre))
    return max(1 - ratio / wanted, 0.0) ** 2 + max(1 - volume / least, 0.0) ** 2


@serial
def _defects(
    points: NDArray, cells: NDArray, wanted: NDArray, least: NDArray, size: NDArray
) -> tuple[float, NDArray]:
    """The summed penalty and its gradient. Few cells have any, so differences cost little."""
    total, gradient, x = 0.0, np.zeros_like(points), np.empty((4, 3))
    for n in range(len(cells)):
        for i in range(4):
            for k in range(3):
                x[i, k] = points[cells[n, i], k] - points[cells[n, 0], k]
        value = _defect(x, wanted[n], least[n])
        if value == 0:
            continue
        total += value
        step = 1e-7 * size[n]
        for i in range(4):
            for k in range(3):
                centre = x[i, k]
                x[i, k] = centre + step
                above = _defect(x, wanted[n], least[n])
                x[i, k] = centre - step
                gradient[cells[n, i], k] += (above - _defect(x, wanted[n], least[n])) / (2 * step)
                x[i, k] = centre
    return total, gradient

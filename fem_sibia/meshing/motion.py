"""Carry a mesh through a map, and leave it valid."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fem_sibia.imaging.image import Image, transform
from fem_sibia.meshing import quality
from fem_sibia.meshing.mesh import Mesh
from fem_sibia.meshing.repair import repair

PointMap = Callable[[NDArray], NDArray]

_SURFACE_WEIGHT = 4.0
"""Surfaces carry the anatomy, so moving a vertex on one costs more than moving one inside."""
_KEPT = 0.9
"""The share of its quality that a cell keeps if it was poor to begin with."""
_FLAT = 1e-9


def field_map(field: Image) -> PointMap:
    """x + u(x), which continues beyond the field's grid with the slope of its best affine fit."""
    last = np.array(field.grid.shape) - 1
    ticks = [np.unique(np.linspace(0, n, 24).round().astype(int)) for n in last]
    index = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, 3)
    values = field.data[tuple(index.T)].astype(float)
    slope = np.linalg.lstsq(index - index.mean(axis=0), values - values.mean(axis=0))[0]

    def move(points: NDArray) -> NDArray:
        index = transform(np.linalg.inv(field.affine), points)
        nearest = np.clip(index, 0, last)
        return points + field.sample(transform(field.affine, nearest)) + (index - nearest) @ slope

    return move


@dataclass(frozen=True, eq=False)
class Carried:
    points: NDArray
    metrics: dict[str, float]


def carry(mesh: Mesh, move: PointMap, *, min_quality: float, smooth: bool) -> Carried:
    """Move the vertices, smooth the surfaces if asked, and repair the cells that this spoils.

    A cell is spoilt if it turned inside out, or if its radius ratio fell below both `min_quality`
    and nine tenths of what it was. Cells that were flat already are left out of account.
    """
    if mesh.dimension < 2:
        return Carried(move(mesh.points), {"vertices": len(mesh.points)})
    cells, owner = quality.simplices(mesh)
    before = quality.radius_ratios(mesh.points, cells)
    metrics: dict[str, float] = {"vertices": len(mesh.points), "cells": int(owner[-1]) + 1}
    metrics["flat_cells_before"] = len(np.unique(owner[before <= _FLAT]))
    cells, owner = cells[before > _FLAT], owner[before > _FLAT]
    if not len(cells):
        return Carried(move(mesh.points), metrics)
    triangles, region = quality.surfaces(mesh)
    on_surface = np.zeros(len(mesh.points), bool)
    on_surface[triangles] = True

    mapped = start = move(mesh.points)
    if smooth:
        from fem_sibia.meshing import smoothing

        start = smoothing.smooth(mapped, triangles, region)
        if mesh.dimension == 3:
            start = mapped + smoothing.follow(start - mapped, cells, on_surface)
        metrics["smoothing_mm_mean"] = _distances(start, mapped)[on_surface].mean()

    if mesh.dimension == 3:
        cells = quality.oriented(mesh.points, cells)
        tetrahedra, apexes, shapes = cells, np.empty((0, 3)), before[before > _FLAT]
    else:
        # A triangle has no inside, so it is given one: a fixed vertex above it.
        tetrahedra = np.column_stack([cells, len(mapped) + np.arange(len(cells))])
        original = _apexes(mesh.points, cells, quality.normals(mesh.points, cells))
        shapes = quality.radius_ratios(np.concatenate([mesh.points, original]), tetrahedra)
        apexes = _apexes(start, cells, _mapped_normals(mesh.points, cells, move))
    wanted = np.maximum(np.minimum(_KEPT * shapes, max(min_quality, 0.01)), _FLAT)
    weights = np.append(np.where(on_surface, _SURFACE_WEIGHT, 1), np.full(len(apexes), np.inf))
    points = repair(np.concatenate([start, apexes]), tetrahedra, wanted, weights)[: len(mapped)]

    for stage, x in (("before", mesh.points), ("mapped", mapped), ("after", points)):
        ratios = quality.radius_ratios(x, cells)
        if stage != "before":
            inverted = quality.volumes(np.concatenate([x, apexes]), tetrahedra) <= 0
            metrics[f"inverted_cells_{stage}"] = len(np.unique(owner[inverted]))
            ratios[inverted] = 0
        for name, percentile in (("min", 0), ("p1", 1), ("median", 50)):
            metrics[f"quality_{name}_{stage}"] = np.percentile(ratios, percentile)
        if mesh.dimension == 3 and len(triangles):
            metrics[f"volume_ml_{stage}"] = quality.volumes(x, cells).sum() / 1000
    shift = _distances(points, start)
    metrics["repaired_vertices"] = int((shift > 1e-6).sum())
    metrics["repair_mm_mean"] = shift.sum() / max(metrics["repaired_vertices"], 1)
    metrics["repair_mm_max"] = shift.max()
    return Carried(points, {k: v if isinstance(v, int) else float(v) for k, v in metrics.items()})


def _distances(a: NDArray, b: NDArray) -> NDArray:
    return np.linalg.norm(a - b, axis=-1)


def _unit(vectors: NDArray) -> NDArray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-30)


def _apexes(points: NDArray, triangles: NDArray, directions: NDArray) -> NDArray:
    """The points that make regular tetrahedra of equilateral triangles."""
    corners = points[triangles]
    centres = corners.mean(axis=1)
    radius = _distances(corners, centres[:, None]).mean(axis=1, keepdims=True)
    return centres + np.sqrt(2) * radius * _unit(directions)


def _mapped_normals(points: NDArray, triangles: NDArray, move: PointMap) -> NDArray:
    """The normals that the triangles would have if the map were linear across each."""
    corners = points[triangles]
    centres = corners.mean(axis=1)
    reach = _distances(corners, centres[:, None]).mean(axis=1, keepdims=True)
    along = _unit(corners[:, 1] - corners[:, 0])
    across = np.cross(_unit(quality.normals(points, triangles)), along)
    first, second = (move(centres + reach * t) - move(centres - reach * t) for t in (along, across))
    return np.cross(first, second)

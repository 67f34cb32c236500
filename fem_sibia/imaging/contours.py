"""From planar contours to cross-sections, and from a mask to contours."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging import planes
from fem_sibia.imaging.image import Grid, transform

logger = logging.getLogger(__name__)

_PIXEL = 0.5
"""Millimetres, in planes that are not the grid's own."""
_FLAT = 1.0
"""Millimetres by which a polygon may rise over its plane."""
_OFF_PLANE = 0.35
"""The share of the planes' spacing by which an island may lie off its own."""
_HOLE_OFF_PLANE = 0.25
"""Millimetres. Further off, it may be the next plane of a body that tapers."""
_WITHIN = 0.98
"""The share of a hole that lies within its outline, at the least."""

_HEADINGS = (1, 0), (0, 1), (-1, 0), (0, -1)

type _Edge = tuple[tuple[int, int], tuple[int, int]]
"""The corner of a pixel that it starts from, and its heading."""


def sections(
    polygons: Sequence[NDArray],
    grid: Grid,
    name: str,
    *,
    others: Sequence[NDArray] = (),
    on_grid: bool = False,
    exclusive: bool = False,
) -> planes.Sections:
    """Of polygons (N, 3) in parallel planes. One within another is a hole.

    The `others` of the same file show which planes there are, as does the grid if they may have
    been drawn `on_grid`. Where `exclusive` polygons overlap they cancel; others are joined.
    """
    frame = _frame(polygons, grid)
    flat = [transform(np.linalg.inv(frame), polygon) for polygon in polygons]
    if max(np.ptp(x[:, 2]) for x in flat) > _FLAT:
        raise InputError(
            f"{name}: its contours do not lie in parallel planes; export it on one series' slices"
        )
    # In an order of their own, so that the file's does not matter. A copy would cancel its twin.
    flat = [x for _, x in sorted({x.round(3).tobytes(): x for x in flat}.items())]
    corners = np.concatenate(flat)[:, :2]
    low = np.floor(corners.min(axis=0)) - 1
    shape = (np.ceil(corners.max(axis=0)) + 2 - low).astype(int)
    frame[:3, 3] = transform(frame, [*low, 0])
    heights, drawn = _planes(
        np.array([x[:, 2].mean() for x in flat]), [_inside(x[:, :2] - low, shape) for x in flat]
    )
    masks, overlaps = zip(*(_painted(own, shape, exclusive) for own in drawn), strict=True)
    if any(overlaps):
        logger.warning(
            "%s: on %d of its planes contours overlap in part, and are joined", name, sum(overlaps)
        )
    rise = np.linalg.inv(frame)[2]
    levels = [x @ rise[:3] + rise[3] for x in others]
    series = [planes.distinct(np.array([x.mean() for x in levels if np.ptp(x) <= _FLAT]))]
    series += [planes.slices_of(grid, frame)] * on_grid
    thickness = 1 / np.linalg.norm(np.linalg.solve(grid.affine, frame)[:3, 2])
    return planes.Sections(masks, heights, frame, series, float(thickness), contoured=True)


def area(polygon: NDArray) -> NDArray:
    """Along its normal."""
    arms = polygon - polygon[0]
    return np.cross(arms[:-1], arms[1:]).sum(axis=0) / 2


def _frame(polygons: Sequence[NDArray], grid: Grid) -> NDArray:
    """From (pixel, pixel, mm along the normal) to the world, with the grid's pixels if it can."""
    normal = max(map(area, polygons), key=np.linalg.norm)
    normal = normal * np.sign(normal[abs(normal).argmax()])
    normal, frame = normal / np.linalg.norm(normal), grid.affine.copy()
    within = abs(normal @ grid.affine[:3, :3]) / grid.spacing < 1e-3
    if within.sum() == 2:
        frame[:3, :2] = grid.affine[:3, :3][:, within]
    else:
        frame[:3, :2] = _PIXEL * np.linalg.svd(normal[None])[2][1:].T
    frame[:3, 2] = np.cross(frame[:3, 0], frame[:3, 1])
    frame[:3, 2] /= np.linalg.norm(frame[:3, 2])
    return frame


def _planes(own: NDArray, pixels: list[NDArray]) -> tuple[NDArray, list[list[NDArray]]]:
    """From each polygon's height and pixels, the heights of the planes and what is drawn in each.

    An island or a hole that lies a little off its plane belongs to it, and makes no new one.
    """
    levels = planes.distinct(own)
    drawn: list[list[NDArray]] = [[] for _ in levels]
    for n, x in zip(np.searchsorted(levels, own, side="right") - 1, pixels, strict=True):
        drawn[n].append(x)
    heights, gaps = list(levels), np.diff(levels)
    near = _OFF_PLANE * np.percentile(gaps, 75) if len(gaps) else 0
    for n in np.flatnonzero(gaps < near)[::-1]:
        lower, upper = (np.unique(np.concatenate(x)) for x in drawn[n : n + 2])
        shared = np.isin(lower, upper).sum() / max(len(lower), len(upper), 1)
        if shared == 0 or (shared < 0.8 and gaps[n] <= _HOLE_OFF_PLANE):
            del heights[n + (len(lower) >= len(upper))]
            drawn[n] += drawn.pop(n + 1)
    return np.array(heights), drawn


def _painted(drawn: list[NDArray], shape: NDArray, exclusive: bool) -> tuple[NDArray, bool]:
    """A plane from the pixels of its polygons, and whether some of them overlap in part."""
    mask, touched, overlaps = np.zeros(shape.prod(), bool), np.zeros(shape.prod(), bool), False
    painted: list[tuple[NDArray, bool]] = []
    for own in sorted(drawn, key=len, reverse=True):
        is_solid = True
        for other, other_is_solid in painted[::-1] if touched[own].any() and not exclusive else ():
            shared = np.isin(own, other).sum()
            if shared >= _WITHIN * len(own):
                is_solid = other_is_solid == (shared >= _WITHIN * len(other))  # a copy, or a hole
                break
            overlaps |= bool(shared > (1 - _WITHIN) * len(own))
        mask[own], touched[own] = ~mask[own] if exclusive else is_solid, True
        painted.append((own, is_solid))
    return mask.reshape(shape), overlaps


def _inside(polygon: NDArray, shape: NDArray) -> NDArray:
    """The flat indices of the pixels that have an odd number of edges before their centre."""
    low = np.floor(polygon.min(axis=0)).astype(int)
    start = polygon - low
    end, crossings = np.roll(start, 1, axis=0), np.zeros(start.max(axis=0).astype(int) + 2, int)
    rows = np.arange(crossings.shape[1])
    edge, row = np.nonzero((start[:, 1:] <= rows) != (end[:, 1:] <= rows))
    (x, y), (dx, dy) = start[edge].T, (end - start)[edge].T
    np.add.at(crossings, (np.ceil(x + (row - y) * dx / dy).astype(int), row), 1)
    return (np.argwhere(crossings.cumsum(axis=0) % 2) + low) @ [shape[1], 1]


def outlines(mask: NDArray) -> Iterator[NDArray]:
    """A polygon (N, 2) of indices for each island of a slice, between its pixels and the others.

    A hole is joined to the outline around it by a channel of no width, as DICOM asks.
    """
    if not mask.any():
        return
    edges, channels = _edges(np.pad(mask, 1))
    left = set(edges)
    for edge in sorted(edges):
        points = []
        while edge in left:
            left.remove(edge)
            (x, y), (dx, dy) = edge
            points += [(x + t * dx, y + t * dy) for t in ((0, 1) if edge in channels else (0.5,))]
            turns = (((x + dx, y + dy), heading) for heading in ((-dy, dx), (dx, dy), (dy, -dx)))
            edge = next(filter(edges.__contains__, turns))
        if points:
            polygon = np.array(points, float) - 1.5
            polygon = polygon[(polygon != np.roll(polygon, 1, axis=0)).any(axis=1)]
            (ax, ay), (bx, by) = ((np.roll(polygon, n, axis=0) - polygon).T for n in (1, -1))
            yield polygon[ax * by != ay * bx]


def _edges(mask: NDArray) -> tuple[set[_Edge], set[_Edge]]:
    """The sides of pixels that have the mask on their left, channels included; and the channels."""
    from scipy import ndimage

    edges: set[_Edge] = set()
    for (dx, dy), corner in zip(_HEADINGS, ((0, 0), (1, 0), (1, 1), (0, 1)), strict=True):
        exposed = np.argwhere(mask & ~np.roll(mask, (-dy, dx), (0, 1))) + corner
        edges |= {((x, y), (dx, dy)) for x, y in exposed.tolist()}
    channels: set[_Edge] = set()
    gaps = ndimage.label(~mask, np.ones((3, 3)))[0]
    for label, (rows, _) in enumerate(ndimage.find_objects(gaps)[1:], 2):
        x, y = rows.start, int(np.argmax(gaps[rows.start] == label))
        while mask[x - 1, y - 1] and mask[x - 1, y]:
            channels |= {((x, y), (-1, 0)), ((x - 1, y), (1, 0))}
            x -= 1
    return edges | channels, channels

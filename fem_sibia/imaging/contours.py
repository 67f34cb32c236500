"""From planar contours to a mask, and back."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from fem_sibia.imaging.image import Grid, Image, transform

_PIXEL = 0.5
"""Millimetres, in planes that are not the grid's own."""
_SAME_PLANE = 0.05

_HEADINGS = (1, 0), (0, 1), (-1, 0), (0, -1)

type _Edge = tuple[tuple[int, int], tuple[int, int]]
"""The corner of a pixel that it starts from, and its heading."""


def filled(polygons: Sequence[NDArray], grid: Grid, others: Sequence[NDArray] = ()) -> NDArray:
    """The voxels inside polygons (N, 3) that lie in parallel planes. One within another is a hole.

    Between two planes the outlines are blended, and each end reaches half way to the next plane.
    The `others` of the same series show how far that is, if these are too few.
    """
    from scipy import ndimage

    frame = _frame(polygons, grid)
    flat = [transform(np.linalg.inv(frame), polygon) for polygon in polygons]
    flat = list({x.round(3).tobytes(): x for x in flat}.values())  # a copy would cancel its twin
    heights, plane = _planes(flat)
    known = (
        heights
        if len(heights) > 2
        else _planes([transform(np.linalg.inv(frame), x) for x in (*polygons, *others)])[0]
    )
    thickness = 1 / np.linalg.norm(np.linalg.solve(grid.affine, frame)[:3, 2])
    step = np.diff(known).min() if len(known) > 1 else thickness
    pixel = np.linalg.norm(frame[:3, :2], axis=0)
    corners = np.concatenate(flat)[:, :2]
    low = np.floor(corners.min(axis=0) - step / pixel) - 1
    shape = (np.ceil(corners.max(axis=0) + step / pixel) + 2 - low).astype(int)

    layers: list[NDArray] = []
    levels: list[float] = []
    empty = np.full(shape, -step, np.float32)
    for n, height in enumerate(heights):
        inside = _inside(
            [x[:, :2] - low for x, own in zip(flat, plane, strict=True) if own == n], shape
        )
        depth, gap = (ndimage.distance_transform_edt(x, pixel) for x in (inside, ~inside))
        distance = depth - gap - (inside - 0.5) * pixel.min()
        stack = [(height, distance.clip(-step, step) if inside.any() else empty)]
        if n == 0 or height - heights[n - 1] > 1.5 * step:
            stack.insert(
                0,
                (
                    height - min(step, (height - levels[-1]) / 2 if levels else step),
                    -abs(stack[0][1]),
                ),
            )
        if n + 1 == len(heights) or heights[n + 1] - height > 1.5 * step:
            stack.append((height + step, -abs(stack[-1][1])))
        for level, layer in stack:
            if not levels or level > levels[-1]:
                levels.append(level)
                layers.append(layer)
    distances = Image(np.stack(layers, axis=-1, dtype=np.float32), np.eye(4))

    frame[:3, 3] = transform(frame, [*low, 0])
    box = np.array(np.meshgrid([0, shape[0]], [0, shape[1]], [levels[0], levels[-1]])).reshape(
        3, -1
    )
    index = transform(np.linalg.solve(grid.affine, frame), box.T)
    start, stop = (
        np.clip(x, 0, grid.shape).astype(int)
        for x in (np.floor(index.min(axis=0)), np.ceil(index.max(axis=0)) + 1)
    )
    points = transform(np.linalg.inv(frame), grid.part(start, stop).points())
    # The nudge decides for a voxel that lies exactly half way past an end.
    points[..., 2] = np.interp(points[..., 2] + 1e-3 * step, levels, np.arange(len(levels)))
    mask = np.zeros(grid.shape, bool)
    mask[*map(slice, start, stop)] = distances.sample(points) > 0
    return mask


def _frame(polygons: Sequence[NDArray], grid: Grid) -> NDArray:
    """From (pixel, pixel, mm along the normal) to the world, with the grid's pixels if it can."""
    areas = [np.cross(x - x[0], np.roll(x, 1, axis=0) - x[0]).sum(axis=0) for x in polygons]
    normal = max(areas, key=np.linalg.norm)
    normal, frame = normal / np.linalg.norm(normal), grid.affine.copy()
    within = abs(normal @ grid.affine[:3, :3]) / grid.spacing < 1e-3
    if within.sum() == 2:
        frame[:3, :2] = grid.affine[:3, :3][:, within]
    else:
        frame[:3, :2] = _PIXEL * np.linalg.svd(normal[None])[2][1:].T
    frame[:3, 2] = np.cross(frame[:3, 0], frame[:3, 1])
    frame[:3, 2] /= np.linalg.norm(frame[:3, 2])
    return frame


def _planes(polygons: Sequence[NDArray]) -> tuple[NDArray, NDArray]:
    """The heights of the planes, and the plane of each polygon."""
    own = np.array([polygon[:, 2].mean() for polygon in polygons])
    heights = np.sort(own)
    heights = heights[np.diff(heights, prepend=-np.inf) > _SAME_PLANE]
    return heights, np.searchsorted(heights, own, side="right") - 1


def _inside(polygons: Sequence[NDArray], shape: NDArray) -> NDArray:
    """The pixels whose centre has an odd number of edges before it along the first axis."""
    crossings, rows = np.zeros(shape, int), np.arange(shape[1])
    for start in polygons:
        end = np.roll(start, 1, axis=0)
        edge, row = np.nonzero((start[:, 1:] <= rows) != (end[:, 1:] <= rows))
        (x, y), (dx, dy) = start[edge].T, (end - start)[edge].T
        np.add.at(crossings, (np.ceil(x + (row - y) * dx / dy).astype(int), row), 1)
    return crossings.cumsum(axis=0) % 2 == 1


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

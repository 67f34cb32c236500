"""Masks carried from one grid to another."""

from itertools import product

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging.image import Grid, Image, transform

_MOST_CUT_OFF = 0.01


def nearest_voxel(image: Image, points: NDArray) -> NDArray:
    """The nearest voxel's value at world points (..., 3), whatever order the file has its axes in.

    Grids of 1 and 2 mm put many points exactly between two voxels. Those go to the right, anterior
    or superior one, not to whichever rounding and the order of storage favour.
    """
    image = image.canonical()
    nudged = image.affine.copy()
    nudged[:3, 3] = transform(image.affine, (-1e-3, -1e-3, -1e-3))
    source = Image(image.data, nudged)
    # In pieces, since the indices of a whole volume take several times its memory.
    flat = points.reshape(-1, 3)
    pieces = np.array_split(flat, len(flat) // 2**18 + 1)
    values = np.concatenate([source.sample(piece, nearest=True) for piece in pieces])
    return values.reshape(points.shape[:-1])


def union(*masks: Image | None) -> Image | None:
    """The greatest of those that are given, on the finest one's lattice."""
    given = sorted(filter(None, masks), key=lambda mask: mask.grid.voxel_volume)
    if len(given) < 2:
        return given[0] if given else None
    if all(mask.grid.matches(given[0].grid) for mask in given):
        return given[0].with_data(np.maximum.reduce([mask.data for mask in given]))
    corners = np.concatenate([mask.grid.corners() for mask in given])
    index = transform(np.linalg.inv(given[0].affine), corners).round(3)
    grid = given[0].grid.part(np.floor(index.min(axis=0)), np.ceil(index.max(axis=0)) + 1)
    return Image(np.maximum.reduce([mask.resampled(grid).data for mask in given]), grid.affine)


def carry_mask(mask: Image, grid: Grid) -> NDArray:
    """The voxels of `grid` whose centre lies in the mask."""
    if mask.grid.matches(grid):
        return mask.data
    carried = np.zeros(grid.shape, bool)
    mask = mask.cropped()
    wider = mask.grid.part((-1, -1, -1), np.add(mask.grid.shape, 1))
    corners = transform(np.linalg.inv(grid.affine), wider.corners())
    start = np.clip(np.floor(corners.min(axis=0)), 0, grid.shape).astype(int)
    stop = np.clip(np.ceil(corners.max(axis=0)) + 1, 0, grid.shape).astype(int)
    carried[*map(slice, start, stop)] = nearest_voxel(mask, grid.part(start, stop).points())
    return carried


def check_cut_off(share: float, name: object, reference: object) -> None:
    """Refuse an image of which more than a trace, by its `share`, lies beyond the reference."""
    if share > _MOST_CUT_OFF:
        raise InputError(
            f"{name}: by its header, {share:.0%} of it lies outside the field of view of "
            f"{reference}; give images of one subject in one space, and all of the scan's slices"
        )


def are_nested(first: Grid, second: Grid) -> bool:
    """Whether one grid is the other, cropped or binned, with its axes in any order.

    Two scans never are by chance, so one of such images was made on the other's grid.
    """

    def lies_on(part: Grid, grid: Grid) -> bool:
        to_index = np.linalg.solve(grid.affine, part.affine)
        ends = transform(to_index, np.array([(0, 0, 0), part.shape]) - 0.5) + 0.5
        whole = np.vstack([to_index[:3, :3], ends])
        return bool(np.abs(whole - np.rint(whole)).max() < 0.02)

    def holds(grid: Grid, part: Grid) -> bool:
        index = transform(np.linalg.inv(grid.affine), part.corners())
        return bool(((index > -0.6) & (index < np.subtract(grid.shape, 0.4))).all())

    pairs = (first, second), (second, first)
    return any(lies_on(*x) for x in pairs) and any(holds(*x) for x in pairs)


def carry_wall(mask: Image, grid: Grid) -> NDArray:
    """The voxels of `grid` that the mask reaches into, so that a thin wall gets no holes."""
    from scipy import ndimage

    if mask.grid.matches(grid):
        return mask.data
    wall, mask = carry_mask(mask, grid), mask.cropped()
    surface = np.argwhere(mask.data & ~ndimage.binary_erosion(mask.data))
    to_grid = np.linalg.solve(grid.affine, mask.affine)
    centres = transform(to_grid, surface)
    counts = np.ceil(2 * np.linalg.norm(to_grid[:3, :3], axis=0)).astype(int) + 1
    for offset in product(*(np.linspace(-0.49, 0.49, n) for n in counts)):
        index = np.rint(centres + to_grid[:3, :3] @ offset).astype(np.intp)
        wall[*index[((index >= 0) & (index < grid.shape)).all(axis=1)].T] = True
    return wall

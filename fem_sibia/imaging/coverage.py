"""Scans whose field of view cuts through the brain."""

import numpy as np
from numpy.typing import NDArray

from fem_sibia.imaging.image import Image

_SIDES = ("left", "right"), ("back", "front"), ("bottom", "top")
_DEPTH = 0.9
"""How far beyond a cut the rest of a brain may lie, in sizes: cube roots of the visible volume."""


def cuts(image: Image) -> NDArray:
    """For each axis (3, 2), whether the grid's first and last slices cut through the brain."""
    if not any(image.data.take([0, -1], axis).any() for axis in range(3)):
        return np.zeros((3, 2), bool)
    inside, grid = _inside(image), image.grid
    size = np.cbrt(np.count_nonzero(inside) * grid.voxel_volume)
    counts = [[np.count_nonzero(inside.take(end, axis)) for end in (0, -1)] for axis in range(3)]
    thickness = grid.spacing[:, None]
    # A slice that only grazes a brain holds a cap, of 2π × radius × thickness, or the brainstem.
    return np.multiply(counts, grid.voxel_volume / thickness) > size * (6 * thickness + 0.1 * size)


def sides(image: Image) -> list[str]:
    """Where the brain is cut, in words."""
    directions = [image.affine[:3, axis] * (2 * end - 1) for axis, end in np.argwhere(cuts(image))]
    return [_SIDES[abs(d).argmax()][int(d[abs(d).argmax()] > 0)] for d in directions]


def unseen(image: Image, reach: float = 0.0) -> Image | None:
    """1 beyond the cuts and `reach` millimetres short of them; None for a whole brain.

    Its grid is a wider part of the image's own lattice.
    """
    cut, grid = cuts(image), image.grid
    if not cut.any():
        return None
    size = np.cbrt(volume(image))
    width = np.ceil(np.where(cut, _DEPTH, _DEPTH / 5) * size / grid.spacing[:, None]).astype(int)
    wide = grid.part(-width[:, 0], grid.shape + width[:, 1])
    mask = np.ones(wide.shape, np.float32)
    first, last = ((width + np.rint(reach / grid.spacing[:, None]).astype(int)) * cut).T
    mask[tuple(map(slice, first, wide.shape - last))] = 0
    return Image(mask, wide.affine)


def continued(image: Image, depth: float) -> Image:
    """With the slice at each cut repeated for `depth` millimetres, so that the cut is no edge."""
    grid = image.grid
    width = cuts(image) * np.ceil(depth / grid.spacing[:, None]).astype(int)
    if not width.any():
        return image
    data = np.pad(image.data, [*width, *[(0, 0)] * (image.data.ndim - 3)], mode="edge")
    return Image(data, grid.part(-width[:, 0], grid.shape + width[:, 1]).affine)


def volume(image: Image) -> float:
    """Of the brain that an image shows, in cubic millimetres."""
    return np.count_nonzero(_inside(image)) * image.grid.voxel_volume


def _inside(image: Image) -> NDArray:
    total = image.data if image.data.ndim == 3 else image.data.sum(axis=3)
    sample = total[::2, ::2, ::2]
    return total > 0.1 * (sample[sample > 0].mean() if (sample > 0).any() else 0)

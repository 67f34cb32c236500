"""Scans whose field of view cuts through the brain."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from fem_sibia.imaging.image import Image

_SIDES = ("left", "right"), ("back", "front"), ("bottom", "top")
_DEPTH = 0.9
"""How far beyond a cut the rest of a brain may lie, in sizes: cube roots of the visible volume."""


class _Survey(NamedTuple):
    cut: NDArray
    ends: NDArray
    """The index range (3, 2) of the brain. Beyond a cut, the grid may be padded with zeros."""
    volume: float


_surveys: WeakKeyDictionary[Image, _Survey] = WeakKeyDictionary()


def cuts(image: Image) -> NDArray:
    """For each axis (3, 2), whether the first and last slices with any brain cut through it."""
    return _survey(image).cut


def _survey(image: Image) -> _Survey:
    if image in _surveys:
        return _surveys[image]
    inside, grid = relative(image).data > 0.1, image.grid
    rows = inside.sum(axis=2)
    areas = rows.sum(axis=1), rows.sum(axis=0), inside.sum(axis=(0, 1))
    cut, ends = np.zeros((3, 2), bool), np.array([(0, n) for n in grid.shape])
    size = np.cbrt(rows.sum() * grid.voxel_volume)
    for axis, (area, thickness) in enumerate(zip(areas, grid.spacing, strict=True)):
        if (used := np.flatnonzero(area)).size:
            ends[axis] = used[0], used[-1] + 1
            # A slice that only grazes a brain holds a cap, of 2π × radius × thickness, or the stem.
            grazing = size * (6 * thickness + 0.1 * size)
            cut[axis] = area[used[[0, -1]]] * grid.voxel_volume / thickness > grazing
    return _surveys.setdefault(image, _Survey(cut, ends, float(size**3)))


def sides(image: Image) -> list[str]:
    """Where the brain is cut, in words."""
    return [direction(image.affine[:3, a] * (2 * end - 1)) for a, end in np.argwhere(cuts(image))]


def direction(vector: NDArray) -> str:
    """In words, for a vector in RAS."""
    axes = [axis for axis in (2, 1, 0) if abs(vector[axis]) > 0.6 * abs(vector).max()]
    return " ".join(_SIDES[axis][int(vector[axis] > 0)] for axis in axes)


def unseen(image: Image, reach: float = 0.0) -> Image | None:
    """1 beyond the cuts and `reach` millimetres short of them; None for a whole brain.

    Its grid is a wider part of the image's own lattice.
    """
    (cut, ends, _), spacing = _survey(image), image.grid.spacing[:, None]
    if not cut.any():
        return None
    size = np.cbrt(volume(image))
    width = np.ceil(np.where(cut, _DEPTH, _DEPTH / 5) * size / spacing).astype(int)
    wide = image.grid.part(*(ends + width * [-1, 1]).T)
    mask = np.ones(wide.shape, np.float32)
    first, last = ((width + np.rint(reach / spacing).astype(int)) * cut).T
    mask[tuple(map(slice, first, wide.shape - last))] = 0
    return Image(mask, wide.affine)


def continued(image: Image, depth: float) -> Image:
    """With the slice at each cut repeated for `depth` millimetres, so that the cut is no edge."""
    (cut, ends, _), grid = _survey(image), image.grid
    if not cut.any():
        return image
    ends = np.where(cut, ends, [(0, n) for n in grid.shape])
    width = cut * np.ceil(depth / grid.spacing[:, None]).astype(int)
    data = image.data[tuple(map(slice, *ends.T))]
    data = np.pad(data, [*width, *[(0, 0)] * (data.ndim - 3)], mode="edge")
    return Image(data, grid.part(*(ends + width * [-1, 1]).T).affine)


def volume(image: Image) -> float:
    """Of the brain that an image shows, in cubic millimetres."""
    return _survey(image).volume


def relative(image: Image) -> Image:
    """A scan, or the sum of tissue maps, over its median in the brain."""
    data = image.data
    total = data if data.ndim == 3 else data @ np.ones(data.shape[3], np.float32)
    sample = total[::2, ::2, ::2]
    if not (sample := sample[sample > 0][::7]).size:
        return image.with_data(total)
    return image.with_data(total / np.float32(np.median(sample[sample > 0.05 * sample.mean()])))

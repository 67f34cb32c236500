"""A simulated tumor beside the plain geometry that it has to beat, and focus by focus."""

import numpy as np
from numpy.typing import NDArray

from fem_sibia.growth.scan import Scan
from fem_sibia.imaging.image import Image, transform

_REACH = 25.0
"""Millimetres around a tumor's box, beyond which no shape of its volume is looked for."""


def equal_volume_dice(scan: Scan, concentration: Image, brain: Image) -> dict[str, float]:
    """Dice of the whole tumor and of its core with as many voxels of highest concentration.

    Beside each, that of a ball about its centre and of an ellipsoid with its moments, in `brain`.
    """
    own = scan.image.grid
    reach = np.ceil(_REACH / own.spacing)
    grid = own.part(-reach, own.shape + reach)
    parts = np.pad(scan.image.data[..., :2] >= 0.5, [(int(n), int(n)) for n in (*reach, 0)])
    inside = (brain.resampled(grid).data > 0.5) | parts[..., 0]
    values, points = concentration.resampled(grid).data[inside], grid.points()[inside]
    found = {}
    for name, region in zip(("whole", "core"), parts[inside].T, strict=True):
        if not region.any():
            continue
        offsets = points - points[region].mean(axis=0, dtype=float).astype(np.float32)
        moments = offsets[region].T @ offsets[region] / region.sum() + 0.01 * np.eye(3)
        stretched = offsets @ np.linalg.inv(moments).astype(np.float32)
        costs = -values, np.vecdot(offsets, offsets), np.vecdot(offsets, stretched)
        for shape, cost in zip(("", "_ball", "_ellipsoid"), costs, strict=True):
            found[f"dice_{name}{shape}"] = _share_of_cheapest(cost, region)
    return found


def _share_of_cheapest(cost: NDArray, region: NDArray) -> float:
    """Points that tie at the limit count by their mean."""
    count = int(region.sum())
    limit = np.partition(cost, count - 1)[count - 1]
    below = cost < limit
    return float(region[below].sum() + (count - below.sum()) * region[cost == limit].mean()) / count


def by_focus(scan: Scan, concentration: Image, threshold: float) -> NDArray:
    """The Dice of each focus and speck.

    A simulated voxel outside the tumor counts against the focus nearest to it.
    """
    from scipy import ndimage, spatial

    numbers, count = scan.numbers, len(scan.foci) + 1
    hit = concentration.resampled(numbers.grid).data >= threshold
    shared, sizes = (
        np.bincount(x, minlength=count) for x in (numbers.data[hit], numbers.data.ravel())
    )
    points = transform(concentration.affine, np.argwhere(concentration.data >= threshold))
    stray = points[numbers.sample(points, nearest=True) == 0]
    rim = (numbers.data > 0) & ~ndimage.binary_erosion(numbers.data > 0)
    _, nearest = spatial.KDTree(transform(numbers.affine, np.argwhere(rim))).query(stray)
    extra = np.bincount(numbers.data[rim][nearest], minlength=count)
    return 2 * shared[1:] / (sizes + shared + extra)[1:]

"""Treatment volumes: the uniform margins, level sets of a given volume, and their overlaps."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fem_sibia.geodesic.distance import geodesic_distance
from fem_sibia.imaging import background
from fem_sibia.imaging.image import Image

ROUNDING = 1 + 1e-5
"""A factor on a margin: voxels at exactly its distance belong to it, however that was rounded."""
_ROUNDS = 20


def uniform_distances(
    source: Image, domain: NDArray, reach: float, voxels: int = 0
) -> tuple[NDArray, NDArray]:
    """Millimetres from `source` around the barriers of `domain`, and straight through them.

    Both are computed out to `reach`, or as much farther as takes in `voxels`; beyond, they are
    infinite.
    """
    grid = source.grid
    longest = np.linalg.norm(grid.shape * grid.spacing)
    slack = 0.5 * grid.voxel_volume ** (1 / 3)
    while True:
        straight = straight_distance(source, reach)
        around = geodesic_distance(source, domain & np.isfinite(straight))
        # A detour this short is the marching's own error, and the straight line is exact.
        direct = around <= straight + slack
        around[direct] = straight[direct]
        around[source.data] = 0
        if reach > longest:
            return around, straight
        around[around > reach] = np.inf
        if np.isfinite(around).sum() >= voxels:
            return around, straight
        reach *= 1.6


def straight_distance(source: Image, reach: float) -> NDArray:
    """Millimetres from a mask that is not empty; infinite beyond `reach`."""
    axes = source.affine[:3, :3]
    extra = np.ceil(reach * np.linalg.norm(np.linalg.inv(axes), axis=1)).astype(int)
    tight = ndimage.find_objects(source.data.view(np.uint8))[0]
    box = tuple(slice(max(s.start - n, 0), s.stop + n) for s, n in zip(tight, extra, strict=True))
    offsets = ndimage.distance_transform_edt(
        ~source.data[box], source.grid.spacing, return_distances=False, return_indices=True
    )
    for axis, index in enumerate(np.indices(offsets.shape[1:], sparse=True)):
        offsets[axis] -= index
    # Lengths come from the affine, since the transform knows nothing of shear.
    squared = sum(
        np.square(sum(offset.astype(np.float32) * np.float32(a) for offset, a in pairs))
        for pairs in (zip(offsets, row, strict=True) for row in axes)
    )
    distance = np.full(source.grid.shape, np.inf, np.float32)
    distance[box] = np.where(squared <= reach**2, np.sqrt(squared), np.inf)
    return distance


def lowest(values: NDArray, voxels: int) -> NDArray:
    """The mask of the `voxels` lowest values, or of all the finite ones if they are fewer."""
    finite = np.isfinite(values)
    if finite.sum() <= voxels:
        return finite
    level = np.partition(values[finite], voxels - 1)[voxels - 1]
    mask = values < level
    # Whole shells of a grid tie. Taking an even share of one keeps the margin from leaning.
    tied, missing = np.flatnonzero(values == level), voxels - int(mask.sum())
    mask.flat[tied[np.arange(missing) * len(tied) // missing]] = True
    return mask


def solid(mask: NDArray, hollow: NDArray) -> NDArray:
    """A mask that is not empty with what it encloses, but for what is `hollow`."""
    return mask | (background.filled(mask.copy()) & ~hollow)


def adjoining(mask: NDArray, anchors: NDArray) -> NDArray:
    """The pieces of a mask that overlap `anchors`."""
    pieces, count = ndimage.label(mask)
    return mask & (np.bincount(pieces[anchors], minlength=count + 1) > 0)[pieces]


def solid_ranking(
    values: NDArray, voxels: int, hollow: NDArray, anchors: NDArray | None = None
) -> NDArray:
    """Changed so that its `lowest` voxels are `solid`, with no island away from any `anchors`."""
    whole = values.copy()
    # The outline moves by no more than is added or dropped, so most of the grid plays no part.
    (box,) = ndimage.find_objects(lowest(values, 2 * voxels).view(np.uint8))
    values, hollow = whole[box], hollow[box]
    for _ in range(_ROUNDS):
        mask = lowest(values, voxels)
        kept = solid(mask if anchors is None else adjoining(mask, anchors[box]), hollow)
        if np.array_equal(kept, mask):
            break
        values[kept & ~mask], values[mask & ~kept] = values.min(), np.inf
    return whole


def jaccard(first: NDArray, second: NDArray) -> float:
    return float((first & second).sum() / (first | second).sum())

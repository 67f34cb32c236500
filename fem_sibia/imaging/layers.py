"""Which of three maps is which tissue, by how they lie: white within grey, and grey within CSF."""

import numpy as np
from numpy.typing import NDArray

from fem_sibia.imaging.anatomy import Anatomy

_SAMPLES = 300_000
_LEAST_ML = 250
"""Less than a newborn's brain is a phantom or an animal's, whose layers may be otherwise."""
_FULLEST = 0.8
"""A brain fills less of any box around it."""
_OUTER = 0.4
"""The share of the brain that counts as its outer part."""
_SHARES = {"gm": (0.25, 0.7), "wm": (0.2, 0.6)}
"""Of the three together: the least and the most that a map can have and be that tissue."""
_VENTRICLES = 0.15
_CLEAR = 1.5
"""The factor by which the evidence has to contradict the maps' names."""


def true_order(anatomy: Anatomy) -> tuple[int, int, int]:
    """The channels that hold grey matter, white matter and CSF; (0, 1, 2) if in any doubt."""
    from scipy import ndimage

    data, grid = anatomy.tissues.data, anatomy.tissues.grid
    voxels = 64 * np.count_nonzero(data[::4, ::4, ::4].sum(axis=3) > 0.5)
    if voxels * grid.voxel_volume < 1000 * _LEAST_ML or voxels > _FULLEST * np.prod(grid.shape):
        return 0, 1, 2
    step = max(round((voxels / _SAMPLES) ** (1 / 3)), 1)
    maps = data[::step, ::step, ::step]
    kinds = np.where(maps @ np.ones(3, np.float32) > 0.5, maps.argmax(axis=3), 3).astype(np.uint8)
    if anatomy.tumor is not None:
        kinds[anatomy.tumor.data[::step, ::step, ::step] > 0.5] = 4
    counts, faces = np.bincount(kinds.ravel(), minlength=3)[:3], _faces(kinds)
    shares = counts / max(counts.sum(), 1)

    def may_be(tissue: str, channel: int) -> bool:
        return bool(_SHARES[tissue][0] <= shares[channel] <= _SHARES[tissue][1])

    # White matter keeps away from the brain's surface, and borders grey more than CSF.
    coarse = np.pad(kinds[::2, ::2, ::2], 1, constant_values=3)
    coarse = coarse[ndimage.find_objects(ndimage.binary_dilation(coarse != 3).view(np.uint8))[0]]
    depth = ndimage.distance_transform_edt(ndimage.binary_fill_holes(coarse != 3), grid.spacing)
    outer = depth <= np.percentile(depth[depth > 0], 100 * _OUTER)
    exposure = [outer[coarse == c].mean() if (coarse == c).any() else 1.0 for c in range(3)]
    white = min((c for c in range(3) if may_be("wm", c)), key=exposure.__getitem__, default=1)
    if may_be("wm", 1) and exposure[1] < _CLEAR * exposure[white]:
        white = 1
    fluid, grey = sorted(
        {0, 1, 2} - {white}, key=lambda c: faces[white, c] * (_CLEAR if c == 0 else 1)
    )
    # Only the ventricles lie as deep as white matter.
    outside = shares[fluid] < _VENTRICLES or exposure[fluid] > _CLEAR * exposure[white]
    layered = outside and may_be("gm", grey) and may_be("wm", white)
    return (grey, white, fluid) if layered else (0, 1, 2)


def _faces(kinds: NDArray) -> NDArray:
    """How often each kind of voxel (5, 5) lies beside each other."""
    counts = np.zeros(25, int)
    for axis in range(3):
        along = np.moveaxis(kinds, axis, 0)
        counts += np.bincount((5 * along[1:] + along[:-1]).ravel(), minlength=25)
    return counts.reshape(5, 5) + counts.reshape(5, 5).T

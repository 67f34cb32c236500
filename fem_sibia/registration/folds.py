"""Whether two aligned scans show the same folds of the cortex, as only one person's scans do.

Ventricles and white matter are alike in all people, and contrast agent changes how they correlate
about as much as another person does. The folds differ between people, whatever the contrast.
"""

import numpy as np
from numpy.typing import NDArray

from fem_sibia.imaging.image import Image
from fem_sibia.imaging.pyramid import binned

ONE_BRAIN = 0.22
"""The least `likeness` of one person. Two people have up to 0.13. A T1 with contrast agent and one
without have 0.39, and 0.32 where the brain has shifted by up to 6 mm."""
_VOXEL, _DETAIL, _WINDOW = 2.0, 2.0, 8.0
"""Millimetres."""


def likeness(moving: Image, fixed: Image, matrix: NDArray, lesion: Image) -> float:
    """The median size of the local correlation of the finest detail, from 0 to 1.

    The scans are stripped and normalised. `matrix` takes a point of `fixed` to its match in
    `moving`, and the `lesion` of `fixed` is left out.
    """
    from scipy import ndimage

    fixed = binned(fixed, _VOXEL)
    moving = binned(Image(moving.data, np.linalg.solve(matrix, moving.affine)), _VOXEL)
    scans = moving.resampled(fixed.grid).data, fixed.data
    inside = ndimage.binary_erosion((scans[0] > 0.1) & (scans[1] > 0.1), iterations=2)
    inside &= lesion.resampled(fixed.grid).data < 0.1
    if not inside.any():
        return 0.0

    def summed(values: NDArray, width: float) -> NDArray:
        return fixed.with_data(values * inside).blurred(width).data

    weight = np.maximum(summed(inside, _DETAIL), 1e-3)
    details = [x - summed(x, _DETAIL) / weight for x in scans]
    # Vessels that have taken up contrast agent would outweigh everything else.
    a, b = (x.clip(*np.percentile(x[inside], [3, 97])) for x in details)
    shared, first, second = (summed(x, _WINDOW)[inside] for x in (a * b, a * a, b * b))
    return float(np.median(abs(shared) / np.sqrt(first * second + 1e-12)))

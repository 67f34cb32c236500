"""Coarser copies of an image, free of aliasing and in the same place in the world."""

import numpy as np
from numpy.typing import NDArray

from fem_sibia.imaging.image import Image
from fem_sibia.runtime.jit import Part, threaded

FINE, COARSE, COARSEST = 1.4, 2.8, 5.6
"""Millimetres: the bounds between the levels of about 1, 2, 4 and 8 mm."""


def resolutions(finest: float, coarsest: float = COARSEST) -> list[float]:
    """Those that halve down to `finest`, from no coarser than `coarsest` if it can."""
    levels = [finest]
    while 2 * levels[0] <= coarsest:
        levels.insert(0, 2 * levels[0])
    return levels


def binned(image: Image, spacing: float) -> Image:
    """Means over blocks of whole voxels, each side as near to `spacing` millimetres as can be."""
    # Not 0.5: round ratios such as 1.5 would go either way with the rounding of the header.
    factors = np.maximum(np.floor(spacing / image.grid.spacing + 0.45), 1).astype(np.int64)
    if (factors == 1).all():
        return image
    nx, ny, nz = -(-np.array(image.grid.shape) // factors)
    data = np.ascontiguousarray(image.data, np.float32).reshape(*image.grid.shape, -1)
    means = np.zeros((nx, ny, nz, data.shape[3]), np.float32)
    _add_blocks(nx, data, factors, means)
    means /= np.float32(factors.prod())
    step = np.diag([*factors, 1.0])
    step[:3, 3] = (factors - 1) / 2
    return Image(means.reshape(nx, ny, nz, *image.data.shape[3:]), image.affine @ step)


def padded(image: Image, margin: float) -> Image:
    """With at least `margin` millimetres of zeros on every side."""
    width = np.ceil(margin / image.grid.spacing - 1e-3).astype(int)
    data = np.pad(image.data, [(n, n) for n in width] + [(0, 0)] * (image.data.ndim - 3))
    return Image(data, image.grid.part(-width, image.grid.shape + width).affine)


@threaded
def _add_blocks(part: Part, data: NDArray, factors: NDArray, sums: NDArray) -> None:
    for x in range(part[0] * factors[0], min(part[1] * factors[0], len(data))):
        for y in range(data.shape[1]):
            i, j = x // factors[0], y // factors[1]
            for k in range(sums.shape[2]):
                for z in range(k * factors[2], min((k + 1) * factors[2], data.shape[2])):
                    for c in range(data.shape[3]):
                        sums[i, j, k, c] += data[x, y, z, c]

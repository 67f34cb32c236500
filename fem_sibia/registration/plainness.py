"""Plain shapes, which have nothing inside their outlines for a registration of brains to go by."""

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging import coverage, pyramid
from fem_sibia.imaging.image import Image
from fem_sibia.registration import overlap

_SPACING, _RIM = 1 / 30, 1 / 5
"""In cube roots of the image's volume."""
_PLAIN = 0.04
"""The variation below which an image is plain. 17 real scans have 0.09 to 0.65, and six shapes with
soft edges have at most 0.022."""


def refuse_plain_shapes(moving: Image, fixed: Image, matrix: NDArray) -> None:
    """Refuse two whose outlines differ by so much that the difference would be left out.

    `matrix` takes the fixed world to the moving one.
    """
    if all(_variation(x) < _PLAIN for x in (fixed, moving)) and overlap.region(
        moving, fixed, matrix
    ):
        raise InputError(
            "the images are plain shapes and not scans, and where their outlines differ would be "
            "left out as tissue that one brain lacks; give two scans of a brain, or register "
            "other images with fem_sibia.TransportProblem in Python"
        )


def _variation(image: Image) -> float:
    """The standard deviation of the intensities well inside the outline, over their median."""
    from scipy import ndimage

    size = float(np.cbrt(coverage.volume(image)))
    coarse = pyramid.binned(coverage.relative(image), _SPACING * size)
    inside = ndimage.binary_fill_holes(np.pad(coarse.data > 0.1, 1))
    depth = ndimage.distance_transform_edt(inside, coarse.grid.spacing)[1:-1, 1:-1, 1:-1]
    deep = coarse.data[depth >= min(_RIM * size, 0.5 * depth.max())]
    return float(deep.std() / max(np.median(deep), 0.1))

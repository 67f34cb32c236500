"""The parts that one of two aligned brains has and the other lacks, such as a cerebellum."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fem_sibia.imaging import coverage, pyramid
from fem_sibia.imaging.image import Image, transform

# Lengths are in cube roots of the larger brain's volume, about 115 mm.
_SPACING = 1 / 28
_LEAST_DEPTH = 0.085
"""How far a part reaches beyond the other brain. Two whole brains differ by less."""
_LEAST_SHARE = 0.03
"""Of the brain's volume. A longer brain stem or a flap of dura is less."""
_RIM = 0.06
_DARK, _BRIGHT = 0.25, 0.65
"""Of a brain's median: less is background, and more is no leftover of skull stripping."""


@dataclass(frozen=True, eq=False)
class Unshared:
    region: Image
    """1 in the parts and around them, in the fixed world."""
    parts: list[tuple[int, float, str]]
    """Who lacks each (0 is the moving brain), its share of the other's volume, and where it is."""

    @property
    def share(self) -> float:
        return sum(share for _, share, _ in self.parts)


def region(
    first: Image,
    second: Image,
    matrix: NDArray,
    *,
    moving: Image | None = None,
    fixed: Image | None = None,
) -> Image | None:
    """That of `unshared`, for two whole images that have these lesions.

    The second's field of view is left to the caller.
    """
    turned = moving and Image(moving.data, np.linalg.solve(matrix, moving.affine))
    ignored = tuple(filter(None, (turned, fixed, coverage.unseen(second))))
    found = unshared(first, second, matrix, ignored)
    return found.region if found else None


def unshared(
    moving: Image, fixed: Image, matrix: NDArray, ignored: tuple[Image, ...] = ()
) -> Unshared | None:
    """`matrix` takes the fixed world to the moving one; the `ignored` are in the fixed world."""
    from scipy import ndimage

    images = [coverage.relative(x) for x in (moving, fixed)]
    images[0] = Image(images[0].data, np.linalg.solve(matrix, images[0].affine))
    size = float(
        np.cbrt(max(np.count_nonzero(x.data > _DARK) * x.grid.voxel_volume for x in images))
    )
    first, second = (pyramid.binned(x, _SPACING * size) for x in images)
    second = second.cropped(0).canonical()
    points = transform(first.affine, np.argwhere(first.data > _DARK))
    index = transform(np.linalg.inv(second.affine), points)
    start = np.floor(index.min(axis=0)).clip(None, 0) - 3
    grid = second.grid.part(start, np.maximum(np.ceil(index.max(axis=0)), second.grid.shape) + 3)
    brains = [x.resampled(grid).data for x in (first, second)]
    seen = sum((x.resampled(grid).data for x in ignored), np.zeros(grid.shape)) < 0.5

    def distance(mask: NDArray) -> NDArray:
        return ndimage.distance_transform_edt(~mask, grid.spacing) / size

    found, parts = np.zeros(grid.shape, bool), []
    for side, (own, other) in enumerate((brains, brains[::-1])):
        lacking, whole = ndimage.binary_fill_holes(own > _DARK), other > _BRIGHT
        only = whole & seen & ~lacking
        far = only & (distance(lacking | ~seen) > _LEAST_DEPTH)
        pieces = ndimage.label(only & (distance(far) < 2 * _LEAST_DEPTH) & far.any())[0]
        large = np.bincount(pieces.ravel()) > _LEAST_SHARE * whole.sum()
        if (part := large[pieces] & (pieces > 0)).any():
            offset = np.subtract(*(np.argwhere(x).mean(axis=0) for x in (part, whole)))
            place = coverage.direction(grid.affine[:3, :3] @ offset)
            parts.append((side, float(part.sum() / whole.sum()), place))
            found |= part
    if not parts:
        return None
    return Unshared(Image((distance(found) <= _RIM).astype(np.float32), grid.affine), parts)

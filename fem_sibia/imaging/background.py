"""The brain in a skull-stripped scan, whatever was left in its background."""

import numpy as np
from numpy.typing import NDArray

from fem_sibia.imaging.image import Image

_FAINT = 0.05
"""Of the brain's contrast against the background. Splines ring below this from the second lobe."""
_MOST_FAINT = 0.15
"""Faint voxels for each bright one: a blurred edge has fewer, and ringing or noise more."""
_MOST_NEGATIVE = 0.05
"""The share of a brain below its background that ringing explains."""
_MP2RAGE = 0.5
"""Its uniform image runs from minus this to this."""
_SAMPLE = np.s_[::2, ::3, ::2]


def cleared(scan: Image) -> Image:
    """With the background at exactly 0 and the brain above it; the scan itself if it is so already.

    A scan whose background lies among the brain's values, as after z-scoring, has lost its zero.
    That is then put just below the darkest voxel, unless the values are on MP2RAGE's scale.
    """
    data, level = scan.data, _level(scan.data)
    if level == 0 and (inner := scan.cropped(0)).data.size < data.size and _level(inner.data):
        return cleared(inner).resampled(scan.grid, nearest=True)  # it was padded with zeros since
    sample = data[_SAMPLE] - level
    faint = _FAINT * _contrast(sample)
    bright = sample[abs(sample) > faint]
    if not bright.size:
        return scan
    signed = np.mean(bright < 0) > _MOST_NEGATIVE
    if not signed and level < 0 and np.mean(bright + level > 0) > 1 - _MOST_NEGATIVE:
        return cleared(scan.with_data(np.maximum(data, 0)))  # only a mark, such as -1 or -1000
    noisy = _is_noisy(sample, faint)
    if not (level or signed or noisy):
        return scan if data.min() >= 0 else scan.with_data(np.maximum(data, 0))
    values = data - level
    inside = _solid(abs(values) if signed else values, faint) if noisy else filled(values != 0)
    if signed and _is_negative_inside(values, inside):
        low, high = np.percentile(values[inside], [0.001, 99])
        if level == 0 and abs(values).max() <= _MP2RAGE and high - low > _MP2RAGE / 2:
            values = values + np.float32(_MP2RAGE)
        else:
            values = np.maximum(values - low, 0) + (high - low) / 100
    return scan.with_data((np.maximum(values, 0) * inside).astype(np.float32, copy=False))


def without_ringing(total: NDArray) -> NDArray | None:
    """The brain in the sum of tissue maps, if faint values lie all around it."""
    return _solid(total, _FAINT) if _is_noisy(total[_SAMPLE], _FAINT) else None


def _is_noisy(sample: NDArray, faint: float) -> bool:
    bright = np.count_nonzero(abs(sample) > faint)
    return bool(0 < _MOST_FAINT * bright < np.count_nonzero(sample) - bright)


def _level(data: NDArray) -> np.float32:
    """The value along the edges of the grid, if they all have about one and the brain has not."""
    ends = [0, -1]
    parts = data[ends][:, ends], data[ends][:, :, ends], data[:, ends][:, :, ends]
    edges = np.concatenate([part.ravel() for part in parts])
    level = np.float32(np.median(edges))
    if not level:
        return level
    contrast, spread = _contrast(data[_SAMPLE] - level), np.percentile(abs(edges - level), 75)
    rounding = abs(level) < 1e-3 * contrast
    return level if spread < _FAINT * contrast and not rounding else np.float32(0)


def _contrast(values: NDArray) -> float:
    """The typical size of the values that are not near zero."""
    sizes = abs(values)
    large = sizes[sizes > sizes.mean(dtype=np.float64)]
    return float(np.median(large)) if large.size else 0.0


def _solid(values: NDArray, faint: float) -> NDArray:
    """The large parts above `faint`, with their holes and the voxels that adjoin them."""
    from scipy import ndimage

    bright = values > faint
    box = _around(bright)
    parts = ndimage.label(bright[box])[0]
    sizes = np.bincount(parts.ravel())
    sizes[0] = 0
    bright[box] = ndimage.binary_dilation((sizes > 0.01 * sizes.max())[parts])
    return filled(bright)


def filled(mask: NDArray) -> NDArray:
    """A mask that is not empty with its holes filled, in place, and faster than by SciPy."""
    from scipy import ndimage

    box = _around(mask)
    outside = ndimage.label(np.pad(~mask[box], 1, constant_values=True))[0]
    mask[box] = outside[1:-1, 1:-1, 1:-1] != outside[0, 0, 0]
    return mask


def _around(mask: NDArray) -> tuple[slice, ...]:
    used = (np.flatnonzero(mask.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1)))
    return tuple(slice(max(index[0] - 1, 0), index[-1] + 2) for index in used)


def _is_negative_inside(values: NDArray, inside: NDArray) -> bool:
    """And not only in a ring around the brain, as splines leave it."""
    from scipy import ndimage

    deep = values[_SAMPLE][ndimage.binary_erosion(inside[_SAMPLE], iterations=2)]
    return bool(deep.size and np.mean(deep < 0) > _MOST_NEGATIVE)

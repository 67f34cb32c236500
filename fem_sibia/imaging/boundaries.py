"""A T1 with the boundaries of its tissues brought out: they are what two brains share."""

from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from fem_sibia.imaging import pyramid
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.imaging.intensity import BRIGHTEST

_PERCENTILES = (14, 30, 60, 77)
"""Where CSF ends, grey matter begins and ends, and white matter begins."""
_LEVELS = (0.0, 0.08, 0.38, 0.6, 1.0, 1.15)
"""What those become, between the background and the brightest value."""
_TABLE = 3000
_LEAST_CONTRAST = 1.1
"""Of a brain's depth over its cortex. A healthy T1 has 1.2 to 1.5, and a T2 or FLAIR about 1."""
_LEAST_BIAS = 0.03
"""The fit finds this much, as a standard deviation, in a scan that is already even."""
_SAMPLES, _LATTICE = 30_000, 16


def stepped(scan: Image) -> Image | None:
    """A normalised T1, made flatter within each tissue and steeper between; None if it is no T1."""
    if not _is_t1(scan):
        return None
    inside = np.flatnonzero(scan.data > 0.05)
    chosen = np.unravel_index(inside[:: len(inside) // _SAMPLES + 1], scan.grid.shape)
    even = scan.data * _gain(scan, chosen)
    knots = [0, *np.percentile(even[chosen], _PERCENTILES), BRIGHTEST]
    if np.diff(knots).min() < 0.04:  # the steps are there already, and would be made of noise
        return None
    table = np.interp(np.linspace(0, BRIGHTEST, _TABLE + 1), knots, _LEVELS).astype(np.float32)
    even *= _TABLE / BRIGHTEST
    return scan.with_data(table.take(even.astype(np.int16), mode="clip"))


def _is_t1(scan: Image) -> bool:
    from scipy import ndimage

    size = np.cbrt(np.count_nonzero(scan.data) * scan.grid.voxel_volume)
    coarse = pyramid.binned(scan, size / 35)
    brain = np.pad(ndimage.binary_fill_holes(coarse.data > 0.1), 1)
    depth = ndimage.distance_transform_edt(brain, coarse.grid.spacing / size)[1:-1, 1:-1, 1:-1]
    deep, cortex = coarse.data[depth > 0.16], coarse.data[(depth > 0.04) & (depth < 0.08)]
    return bool(deep.size and cortex.size and np.median(deep) > _LEAST_CONTRAST * np.median(cortex))


def _gain(t1: Image, chosen: tuple[NDArray, ...]) -> NDArray:
    """What makes white matter equally bright throughout: its logarithm is a quadratic."""
    values, terms = np.log(t1.data[chosen]), _terms(np.transpose(chosen) / t1.grid.shape)
    weights = np.zeros(terms.shape[1])
    for _ in range(12):
        even = values - terms @ weights
        low, high = np.percentile(even, [70, 98])
        white = (even >= low) & (even <= high)
        weights = np.linalg.lstsq(terms[white], values[white], rcond=1e-8)[0]
    weights *= 1 - (_LEAST_BIAS / max((terms @ weights).std(), _LEAST_BIAS)) ** 2
    lattice = Grid((_LATTICE + 1,) * 3, np.diag([*[1 / _LATTICE] * 3, 1]))
    bias = (_terms(lattice.points().reshape(-1, 3)) @ weights).reshape(lattice.shape)
    to_world = t1.affine @ np.diag([*t1.grid.shape, 1]) @ lattice.affine
    return Image(np.exp(-bias.clip(-1, 1), dtype=np.float32), to_world).resampled(t1.grid).data


def _terms(points: NDArray) -> NDArray:
    """Of a quadratic polynomial on the unit cube."""
    factors = np.ones(len(points)), *(2 * points.T - 1)
    return np.column_stack([a * b for a, b in combinations_with_replacement(factors, 2)])

"""Whether two scans differ in contrast, and the affine step for those that do."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.imaging import coverage, pyramid
from fem_sibia.imaging.image import Image
from fem_sibia.registration import affine
from fem_sibia.runtime.ranks import on_root

logger = logging.getLogger(__name__)

# Lengths are in cube roots of the brain's volume, about 115 mm.
_SPACING = 1 / 80
_WINDOW = 1 / 12
_RIM = 1 / 20
_LEAST = 0.05
"""Of both correlations. Two people's scans of one contrast have 0.13 or more."""
_LEAST_IN_TISSUE = 0.35
"""Of the overall correlation. One contrast keeps 0.67 or more, and a FLAIR with a T1 none."""
_TISSUE = 0.9
"""Of the local mean. What is darker has CSF in it, and that is dark in a FLAIR as in a T1."""


@dataclass(frozen=True, eq=False)
class Alignment:
    matrix: NDArray
    overall: float
    """The correlation of the two scans' detail, in which CSF against tissue counts most."""
    differ: bool
    """Whether the contrasts do."""


def align(moving: Image, fixed: Image, *, differ: bool | None = None, **options: Any) -> Alignment:
    """As `affine.align`, for two scans of any contrasts. Give `differ` if that is known."""
    comm, weight = options.get("comm"), options.get("fixed_weight")

    def compared(matrix: NDArray) -> Alignment:
        overall, in_tissue = on_root(comm, lambda: _correlations(moving, fixed, matrix, weight))
        unlike = overall < _LEAST or in_tissue < max(_LEAST, _LEAST_IN_TISSUE * overall)
        return Alignment(matrix, overall, unlike if differ is None else differ)

    found = affine.find(moving, fixed, thorough=False, **options)
    alignment = compared(found.to_moving)
    if alignment.differ or found.is_poor:
        pair = moving, fixed
        if alignment.differ:
            pair = on_root(comm, lambda: (self_similarity(moving), self_similarity(fixed)))
        found = affine.find(*pair, **options)
        alignment = compared(found.to_moving)
    found.judge()
    return alignment


def likeness(moving: Image, fixed: Image, found: Alignment) -> float:
    """As its `overall`, between two contrasts."""
    return _correlations(self_similarity(moving), self_similarity(fixed), found.matrix, None)[0]


def self_similarity(scan: Image) -> Image:
    """1 in a brain, and more or less as a point is less or more like its neighbours than is usual.

    Tissues meet at the same places in every contrast, whichever of them is the brighter.
    """
    from scipy import ndimage

    size = float(np.cbrt(coverage.volume(scan)))
    scan = pyramid.binned(coverage.relative(scan), _SPACING * size)
    brain = ndimage.binary_fill_holes(scan.data > 0.1)
    slopes = np.gradient(scan.blurred(0.5 * _SPACING * size).data, *scan.grid.spacing)
    unlike, core = np.sqrt(sum(x * x for x in slopes)), _core(scan, brain, _RIM * size / 2)
    usual = _local_mean(scan.with_data(unlike), core, _WINDOW * size)
    ratio = unlike / (unlike + usual + 1e-3 * usual.max() + 1e-12)
    return scan.with_data((brain * np.where(core, 0.5 + 1.2 * ratio, 1)).astype(np.float32))


def _correlations(
    moving: Image, fixed: Image, matrix: NDArray, weight: Image | None
) -> tuple[float, float]:
    """Of the scans' detail: in all of the brain, and where neither is dark."""
    size = float(np.cbrt(coverage.volume(fixed)))
    placed = Image(moving.data, np.linalg.solve(matrix, moving.affine))
    first, second = (
        pyramid.binned(coverage.relative(x), 2 * _SPACING * size) for x in (placed, fixed)
    )
    first = first.resampled(second.grid)
    core = _core(second, (first.data > 0.1) & (second.data > 0.1), _RIM * size)
    if weight:
        core &= weight.with_data(1 - weight.data).resampled(second.grid).data < 0.1

    def correlation(where: NDArray) -> float:
        a, b = ((x.data - _local_mean(x, where, _WINDOW * size))[where] for x in (first, second))
        # Two plain shapes have no contrast to differ in.
        return (
            float(np.corrcoef(a, b)[0, 1]) if a.size > 100 and min(a.std(), b.std()) > 5e-3 else 1.0
        )

    bright = [x.data > _TISSUE * _local_mean(x, core, _WINDOW * size) for x in (first, second)]
    return correlation(core), correlation(core & bright[0] & bright[1])


def _core(image: Image, brain: NDArray, depth: float) -> NDArray:
    """Below a rim, whose look depends on how the skull was stripped."""
    from scipy import ndimage

    filled = ndimage.binary_fill_holes(np.pad(brain, 1))
    return ndimage.distance_transform_edt(filled, image.grid.spacing)[1:-1, 1:-1, 1:-1] > depth


def _local_mean(image: Image, where: NDArray, width: float) -> NDArray:
    total, count = (image.with_data(x).blurred(width).data for x in (image.data * where, where))
    return total / np.maximum(count, 1e-3)

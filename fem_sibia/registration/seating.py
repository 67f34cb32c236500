"""Whether a brain that was aligned with a CT is that CT's own, and lies where it should.

A skull fits many brains, and ventricles look much alike. Sulci do not, so the brain is cut into
blocks, and each block is shifted to where the CT's detail matches it best. Under the right
alignment the blocks stay. That holds for a faint or noisy CT too, in which any overlap is low.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

from fem_sibia.imaging import pyramid
from fem_sibia.imaging.image import Grid, Image, transform

_SPACING = 1.5
"""Millimetres."""
_BLOCK, _REACH = 20, 4
"""Voxels: the side of a block, and how far it is shifted each way."""
_STAYED = 1.5
"""Voxels, by which a block that confirms the alignment may move."""
_DEPTH = 5.0
"""Millimetres below which no brain mask has bone in it."""
_BONE, _TISSUES = 300, (-10, 60)
"""Hounsfield units."""
_DETAIL = 1.0, 5.0
"""Millimetres: the blurs between which noise and bias are left out."""
_CLASSES = 24
"""Of the scan's detail, for each of which the CT's mean detail is found."""


@dataclass(frozen=True)
class Seating:
    """How well a brain lies in a CT."""

    unseen: float
    """The share of the brain beyond the CT."""
    misplaced: float
    """The share of the rest that lies in bone or air."""
    confirmed: float
    """The share of the blocks that match the CT best where they are."""

    @classmethod
    def of(cls, brain: Image, lesion: Image, ct: Image) -> "Seating":
        """Of a stripped scan and a CT in one world. The `lesion` looks unlike itself in the two."""
        from scipy import ndimage

        brain = pyramid.binned(brain.cropped(), _SPACING)
        corners = brain.grid.corners() / _SPACING
        lattice = Grid((1, 1, 1), np.diag([_SPACING] * 3 + [1.0]))
        grid = lattice.part(np.floor(corners.min(axis=0)) - 1, np.ceil(corners.max(axis=0)) + 2)
        mask = brain.with_data(brain.data > 0).resampled(grid)
        inside = ndimage.binary_fill_holes(mask.data > 0.5)
        at = transform(np.linalg.inv(ct.affine), grid.points())
        seen = np.asarray(((at >= 0) & (at <= np.subtract(ct.grid.shape, 1))).all(axis=3))
        unseen = float(1 - seen[inside].mean())
        deep = ndimage.distance_transform_edt(inside & seen, _SPACING) > _DEPTH
        deep &= lesion.resampled(grid).blurred(2.0).data < 0.02
        if not deep.any():
            return cls(unseen, 1.0, 0.0)
        units = pyramid.binned(ct, _SPACING).resampled(grid)
        misplaced = float(np.mean(abs(units.data[deep]) > _BONE))
        found = _detail(units.with_data(units.data.clip(*_TISSUES)), deep)
        expected = _as_in_ct(_detail(brain.resampled(grid), deep), found, deep)
        return cls(unseen, misplaced, _share_staying(expected, found, deep))


def _detail(image: Image, where: NDArray) -> NDArray:
    """The difference of two blurs that see only `where`, and zero elsewhere."""
    weight, values = image.with_data(where), image.with_data(image.data * where)
    fine, wide = (values.blurred(x).data / weight.blurred(x).data.clip(1e-3) for x in _DETAIL)
    return (fine - wide) * where


def _as_in_ct(scan: NDArray, ct: NDArray, where: NDArray) -> NDArray:
    """The CT's detail as the scan's predicts it, whether CSF is dark in the scan or bright."""
    low, high = np.percentile(scan[where], [0.5, 99.5])
    edges = np.linspace(low, high, _CLASSES - 1)
    classes = np.digitize(scan[where], edges)
    means = np.bincount(classes, ct[where]) / np.maximum(np.bincount(classes), 1)
    expected = np.zeros_like(ct)
    expected[where] = means[classes] - ct[where].mean()
    return expected


def _share_staying(expected: NDArray, found: NDArray, where: NDArray) -> float:
    """Of the blocks that lie in `where` to a third or more."""
    from scipy import signal

    padded, stayed = np.pad(found, _REACH), []
    for corner in product(*(range(0, n, _BLOCK) for n in where.shape)):
        block = tuple(slice(n, n + _BLOCK) for n in corner)
        if where[block].sum() >= _BLOCK**3 / 3:
            around = padded[tuple(slice(n, n + _BLOCK + 2 * _REACH) for n in corner)]
            scores = signal.correlate(around, expected[block], "valid", "fft")
            shift = np.subtract(np.unravel_index(scores.argmax(), scores.shape), _REACH)
            stayed.append(np.linalg.norm(shift) <= _STAYED)
    return float(np.mean(stayed)) if stayed else 0.0

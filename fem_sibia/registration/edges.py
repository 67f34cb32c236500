"""Where the edges of two aligned scans agree, whatever their contrasts."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fem_sibia.imaging.image import Image, transform
from fem_sibia.imaging.pyramid import binned

_VOXEL, _WINDOW = 2.0, 4.0
"""Millimetres of an adult's brain."""
_FLAT = 5e-5
"""The square of a gradient, per millimetre, that is no edge. White matter is 1."""
_AGREED = 0.6
"""Unrelated edges reach about 0.45, and the same ones 1."""


@dataclass(frozen=True, eq=False)
class Unmatched:
    """The part of two brains in which their edges lie apart or across each other."""

    region: Image
    """Where this exceeds 0.5."""
    share: float
    largest: NDArray
    """The world points of its largest piece."""

    @classmethod
    def of(cls, registered: Image, fixed: Image, scale: float = 1.0) -> "Unmatched":
        """The local correlation of the gradients, less their signs. Both scans are on one grid."""
        from scipy import ndimage

        first, second = (binned(x, _VOXEL / scale) for x in (registered, fixed))
        steps = first.grid.spacing * scale
        a, b = (np.array(np.gradient(x.data, *steps), np.float32) for x in (first, second))
        both, own, other = (
            first.with_data(abs((x * y).sum(axis=0))).blurred(_WINDOW / scale).data + _FLAT
            for x, y in ((a, b), (a, a), (b, b))
        )
        brain = (first.data > 0.1) | (second.data > 0.1)
        level = np.clip(0.5 + 2 * (_AGREED - both / np.sqrt(own * other)), 0, 1) * brain
        pieces, _ = ndimage.label(level > 0.5)
        sizes = np.bincount(pieces[pieces > 0], minlength=2)
        largest = transform(first.affine, np.argwhere(pieces == 1 + sizes[1:].argmax()))
        return cls(first.with_data(level), float(sizes.sum() / max(brain.sum(), 1)), largest)

    @property
    def largest_ml(self) -> float:
        return len(self.largest) * self.region.grid.voxel_volume / 1000

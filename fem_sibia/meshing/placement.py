"""How well a mesh sits in a brain, which tells scanner RAS from FreeSurfer's surface RAS.

The two frames differ by a centimetre or three: enough to push a hemisphere out of the brain, but
not the ventricles. Those show the right frame by lying on an edge of the image.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fem_sibia.imaging.image import Grid, Image
from fem_sibia.meshing import quality

_SPACING = 2.0
_TOLERANCE = 4.0
"""Millimetres by which a vertex may miss the brain."""
_REACH = 1.5
"""Millimetres to either side of a surface at which the image is compared."""


@dataclass(frozen=True)
class Placement:
    outside: float
    """The share of the vertices outside the brain."""
    contrast: float
    """The mean step in brightness across the mesh's surface, over the brain's mean brightness."""

    @property
    def follows_an_edge(self) -> bool:
        return self.contrast > 0.15

    def sharper_than(self, other: "Placement", factor: float = 2) -> bool:
        """Whether the surface clearly follows an edge of the image here, and less so there."""
        return self.follows_an_edge and self.contrast > factor * other.contrast


class Enclosure:
    """The non-zero part of some images of one subject, with its holes filled."""

    def __init__(self, images: Sequence[Image]) -> None:
        self._images = [image.cropped() for image in images]
        corners = np.concatenate([image.grid.corners() for image in self._images]) / _SPACING
        steps = round(_TOLERANCE / _SPACING)
        lattice = Grid((1, 1, 1), np.diag([_SPACING, _SPACING, _SPACING, 1]))
        grid = lattice.part(np.floor(corners.min(0)) - steps, np.ceil(corners.max(0)) + steps + 1)
        inside = np.zeros(grid.shape, bool)
        self._means = []
        for image in self._images:
            values = image.resampled(grid).data
            bright = values[values > 0]
            self._means.append(float(bright.mean()) if bright.size else 1.0)
            inside |= values > 0.1 * self._means[-1]
        inside = ndimage.binary_fill_holes(ndimage.binary_dilation(inside, iterations=steps))
        self._inside = Image(inside, grid.affine)

    def place(self, points: NDArray, triangles: NDArray) -> Placement:
        """`triangles` face outwards; there may be none."""
        outside = 1 - float(self._inside.sample(points, nearest=True).mean())
        normals = quality.normals(points, triangles)
        areas = np.linalg.norm(normals, axis=1)
        if not areas.any():
            return Placement(outside, 0.0)
        centres = points[triangles].mean(axis=1)
        reach = _REACH * normals / np.maximum(areas, 1e-30)[:, None]
        steps = [
            areas @ (image.sample(centres + reach) - image.sample(centres - reach)) / mean
            for image, mean in zip(self._images, self._means, strict=True)
        ]
        return Placement(outside, float(np.abs(steps).max() / areas.sum()))

"""What a tumor does not cross, as far as tissue maps alone show it. `anatomy.walls` knows more."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fem_sibia.imaging.image import Image, transform
from fem_sibia.imaging.midline import Midline
from fem_sibia.imaging.pyramid import binned, padded

LEAST_TISSUE = 0.25
"""No cell gets to a point with less tissue than this."""

_WHITE = 0.75
"""Where a map puts the dura in this much white matter, as under a tumor, the map is wrong."""
_SPACING = 2.0
_CLOSING = 6.0
"""Millimetres: the radius of a ball that fits into no sulcus."""
_LEAST_DEPTH = 12.0
"""Millimetres below the brain's surface, of any part of a ventricle."""
_SPREAD = 10.0
"""Millimetres that a ventricle reaches beyond where white matter lines it."""
_LEAST_VOLUME = 200.0
"""Cubic millimetres of CSF against white matter: less is a vessel's space, or noise."""
_DEFAULT_BOX = np.array([[-72.0, -106.0, -72.0], [72.0, 74.0, 82.0]])
"""The lowest and the highest corner of the default atlas's brain."""


@dataclass(frozen=True, eq=False)
class Walls:
    zones: Image
    """Three channels: where CSF is a ventricle's, where the midplane is a fissure, and the hull."""
    midplane: NDArray
    """(4): a point's distance from it is `midplane @ (x, y, z, 1)`, positive on the right."""
    dura: Callable[[NDArray, float], NDArray] | None = None
    """Which points of a lattice with some spacing are falx or tentorium. Else the fissure is."""
    placement: NDArray | None = None
    """An affine map of the default atlas into this brain. Else their bounding boxes give one."""

    @classmethod
    def of(cls, tissues: Image) -> "Walls":
        coarse = binned(tissues.cropped(0).canonical(), _SPACING)
        near, hull = coarse.blurred(_SPACING).data, hull_of(coarse)
        # The corpus callosum and the brain stem join the two sides, and so do the thalami.
        fissure = (coarse.data[..., 1] < 0.25) & (near[..., 0] + near[..., 1] < 0.9)
        zones = np.stack([_ventricles(coarse, near, hull), fissure, hull], axis=-1)
        return cls(coarse.with_data(zones.astype(np.float32)), _midplane(coarse))

    @property
    def midline(self) -> Midline:
        placement = self.placement
        if placement is None:
            hull = transform(self.zones.affine, np.argwhere(self.zones.data[..., 2] > 0.5))
            scales = np.ptp(hull, axis=0) / np.ptp(_DEFAULT_BOX, axis=0)
            placement = np.diag([*scales, 1])
            placement[:3, 3] = hull.min(axis=0) - scales * _DEFAULT_BOX[0]
        return Midline.of(placement, self.midplane)

    def side(self, points: NDArray) -> NDArray:
        """The signed distance from the midplane."""
        return points @ self.midplane[:3] + self.midplane[3]

    def mirrored(self, points: NDArray) -> NDArray:
        return points - 2 * self.side(points)[..., None] * self.midplane[:3]

    def shares(self, points: NDArray, tissues: NDArray, spacing: float) -> tuple[NDArray, NDArray]:
        """At the points of a lattice, with these `tissues`: the CSF in sulci, and what is wall.

        The dura is as thick as the lattice's `spacing`, so that no edge passes through it.
        """
        ventricle, fissure, hull = np.moveaxis(self.zones.sample(points), -1, 0)
        solid = tissues[..., 0] + tissues[..., 1]
        wall = (ventricle > 0.45) & (solid < LEAST_TISSUE)
        if self.dura:
            near = (hull > 0) | (solid > 0)
            wall[near] |= self.dura(points[near], spacing) & (tissues[near, 1] < _WHITE)
        else:
            side = np.round(self.side(points) / spacing, 2)
            wall |= (fissure > 0.45) & (side > -0.51) & (side <= 0.51)
        # FreeSurfer's labels, among others, leave the sulci blank.
        return np.maximum(tissues[..., 2], (hull > 0.99) - solid) * (ventricle <= 0.45), wall


def hull_of(tissues: Image) -> NDArray:
    """The brain with its sulci closed."""
    from scipy import ndimage

    wide = padded(tissues.with_data(tissues.data.sum(axis=3) > 0.3), _CLOSING + _SPACING)
    grown = ndimage.distance_transform_edt(~wide.data, wide.grid.spacing) <= _CLOSING
    closed = ndimage.distance_transform_edt(ndimage.binary_fill_holes(grown), wide.grid.spacing)
    return wide.with_data(closed > _CLOSING).resampled(tissues.grid).data > 0.5


def _ventricles(tissues: Image, near: NDArray, hull: NDArray) -> NDArray:
    """Deep CSF that touches white matter, and what adjoins it. A sulcus is lined with grey."""
    from scipy import ndimage

    grid = tissues.grid
    depth = ndimage.distance_transform_edt(np.pad(hull, 1), grid.spacing)[1:-1, 1:-1, 1:-1]
    fluid = (tissues.data[..., 2] > 0.5) & (depth > _LEAST_DEPTH)
    parts, _ = ndimage.label(fluid & (near[..., 1] > near[..., 0]), np.ones((3, 3, 3)))
    large = np.bincount(parts.ravel()) * grid.voxel_volume >= _LEAST_VOLUME
    steps = max(round(_SPREAD / grid.spacing.mean()), 1)
    found = ndimage.binary_dilation(large[parts] & (parts > 0), iterations=steps, mask=fluid)
    return ndimage.binary_dilation(found)


def _midplane(tissues: Image) -> NDArray:
    """The plane about which the brain is most nearly symmetric."""
    from scipy.optimize import least_squares

    picture = tissues.with_data(tissues.data @ np.array([0.7, 1.0, 0.3], np.float32))
    coarse = binned(picture, 6.0)
    points = transform(coarse.affine, np.argwhere(coarse.data > 0.1))
    centre = points.mean(axis=0)
    # The header's left to right; for a head that lies askew, the nearest of its own axes.
    axes = np.linalg.eigh(np.cov(points.T))[1].T
    own = axes[abs(axes[:, 0]).argmax()]
    starts = [np.zeros(3), np.append(own[1:] / own[0], 0)]

    def plane(unknowns: NDArray) -> NDArray:
        normal = np.append(1, unknowns[:2]) / np.sqrt(1 + unknowns[:2] @ unknowns[:2])
        return np.append(normal, 50 * unknowns[2] - normal @ centre)

    def asymmetry(unknowns: NDArray, image: Image, values: NDArray) -> NDArray:
        found = plane(unknowns)
        return image.sample(Walls(image, found).mirrored(points)) - values

    for image in (binned(picture, 4.0).blurred(4.0), picture):
        image = image.with_data(image.data.astype(np.float64))
        options = {"args": (image, image.sample(points)), "ftol": 1e-4, "max_nfev": 15}
        fits = [least_squares(asymmetry, start, **options) for start in starts]
        starts = [min(fits, key=lambda fit: fit.cost).x]
    return plane(starts[0])

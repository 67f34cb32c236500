"""Move a surface within a mesh onto the outline of a mask."""

import numpy as np
from numpy.typing import NDArray

from fem_sibia.imaging.image import Image
from fem_sibia.imaging.pyramid import padded
from fem_sibia.meshing import quality

_REACH, _STEP = 2.5, 0.25
_BLUR, _LEVEL = 0.6, 0.35
"""Millimetres, and the level of the blurred mask. Facets cut corners, so it is below a half."""


def snapped(points: NDArray, triangles: NDArray, mask: Image) -> NDArray:
    """Each vertex of the outward `triangles` goes along its normal to the nearest such outline.

    One that has none within reach stays, as where a thin part is missing from the mask.
    """
    normals = np.zeros_like(points)
    np.add.at(normals, triangles, quality.normals(points, triangles)[:, None])
    own = np.unique(triangles)
    normals = normals[own] / np.linalg.norm(normals[own], axis=1, keepdims=True).clip(1e-12)
    offsets = np.arange(-_REACH, _REACH + _STEP / 2, _STEP)
    along = points[own, None] + offsets[:, None] * normals[:, None]
    excess = padded(mask, 3 * _BLUR).blurred(_BLUR).sample(along) - _LEVEL
    inner, outer = excess[:, :-1], excess[:, 1:]
    leaving = (inner > 0) & (outer <= 0)
    crossings = np.where(leaving, offsets[:-1] + _STEP * inner / (inner - outer + ~leaving), np.inf)
    nearest = crossings[np.arange(len(own)), abs(crossings).argmin(axis=1)]
    moved = points.copy()
    moved[own] += np.nan_to_num(nearest, posinf=0)[:, None] * normals
    return moved

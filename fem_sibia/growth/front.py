"""A concentration from a segmentation: the model's own front, laid along the tumor's outline."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fem_sibia.backends.interface import Partials
from fem_sibia.geodesic.distance import geodesic_distance
from fem_sibia.geodesic.plans import straight_distance
from fem_sibia.imaging.image import Image
from fem_sibia.parallel.box import Box

REACH = 30.0
"""Millimetres of white matter beyond the outline, where the tail ends."""
_SLOPE, _BEND = 0.46, 0.029
"""The log odds of c are −0.46 ξ − 0.029 ξ² at ξ infiltration lengths ahead of c = ½, and linear
behind it. A tumor that grew from a point has about this shape at any visible size."""
_FLATTER = 3.0
_TO_OUTLINE = 0.4
"""Voxels, from the centre of a mask's last one."""
_UNDER_CAVITY = 5.0
"""Millimetres. A cavity is taken to have had the tumor's outline this far within its wall."""
_SLOWEST = 0.1


def nearness(lesion: Image, mobility: Image, resected: bool = False) -> Image:
    """`REACH` less the signed distance from the outline, in the model's metric and walls.

    `lesion` has the channels of a `Scan`, and `mobility` is the pattern of k. With `resected`,
    a cavity has left cells around it.
    """
    tumor, _, cavity = np.moveaxis(lesion.resampled(mobility.grid).data >= 0.5, -1, 0)
    if not (tumor | cavity).any():
        return mobility.with_data(0 * mobility.data)
    near = np.isfinite(straight_distance(mobility.with_data(tumor | cavity), REACH))
    (box,) = ndimage.find_objects(near.view(np.uint8))
    grid = mobility.grid.part([x.start for x in box], [x.stop for x in box])
    tumor, cavity, near, k = (x[box] for x in (tumor, cavity, near, mobility.data))
    tissue = (k > 0) & near & ~cavity
    k = np.maximum(k, _SLOWEST)
    tensors = k[..., None] * np.array([1, 1, 1, 0, 0, 0], np.float32)
    half = _TO_OUTLINE * grid.spacing.mean() / np.sqrt(k)

    def away(source: NDArray, domain: NDArray) -> NDArray:
        rim = source & ndimage.binary_dilation(domain & ~source, iterations=2)
        found = geodesic_distance(Image(rim, grid.affine), (domain & ~source) | rim, tensors)
        return np.minimum(found - half, REACH)

    distance = np.where(tumor, -away(tissue & ~tumor, tumor), away(tumor & tissue, tissue))
    if resected and cavity.any():
        distance = np.minimum(distance, away(cavity, tissue) + _UNDER_CAVITY)
    # A coarser mesh has some vertices where this one has a wall.
    nearest = ndimage.distance_transform_edt(~(tissue | tumor), None, False, True)
    return Image((near * (REACH - distance[*nearest])).astype(np.float32), grid.affine)


class Restart:
    """(c, (ρ, k, ...)) → the front through `threshold` at the outline, on a box's vertices.

    It is at least `floor`, and zero where `room` is. With `hidden`, a treatment may have
    flattened the front: c then stays as far as it lies between that front and one three times as
    wide, or below `hidden`.
    """

    def __init__(
        self,
        box: Box,
        distance: NDArray,
        threshold: float,
        floor: NDArray,
        room: NDArray,
        hidden: float,
    ) -> None:
        odds = math.log(1 / threshold - 1)
        ahead = (math.sqrt(_SLOPE**2 + 4 * _BEND * max(odds, 0)) - _SLOPE) / (2 * _BEND)
        self._shift = ahead if odds > 0 else odds / _SLOPE
        self._columns, self._distance, self._floor = box.vertex_columns, distance, floor * room
        self._room, self._hidden = room, hidden

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        c, coefficients = inputs
        rho, k = map(float, coefficients[:2])
        self._by_length = np.pad([-0.5 / rho, 0.5 / k], (0, len(coefficients) - 2))
        scaled = self._distance * math.sqrt(rho / k)
        state, self._slope = self._front(scaled)
        self._passes = np.zeros(state.shape, bool)
        if self._hidden:
            flat, slope = self._front(scaled / _FLATTER)
            low, high = np.minimum(state, flat), np.maximum(np.maximum(state, flat), self._hidden)
            bounded = np.clip(c, low, high) * self._room
            self._slope = np.select([bounded == state, bounded == flat], [self._slope, slope])
            self._passes, state = (low < c) & (c < high) & self._room, bounded
        above = state >= self._floor
        self._slope, self._passes = self._slope * above, self._passes & above
        return np.maximum(state, self._floor)

    def _front(self, scaled: NDArray) -> tuple[NDArray, NDArray]:
        """At so many lengths from the outline: c, and its slope by the length's logarithm."""
        ahead = np.maximum(scaled + self._shift, 0)
        odds = np.minimum(_SLOPE * (scaled + self._shift) + _BEND * ahead * ahead, 60)
        front = (self._room & (self._distance < REACH - 1)) / (1 + np.exp(odds))
        return front, front * (1 - front) * (_SLOPE + 2 * _BEND * ahead) * scaled

    def tangent(self, directions: Partials) -> NDArray:
        c, coefficients = directions
        change = self._slope * (
            0 if coefficients is None else float(self._by_length @ coefficients)
        )
        return change if c is None else change + self._passes * c

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        total = self._columns.masked(cotangent * self._slope).sum(dtype=np.float64)
        return self._passes * cotangent, self._columns.sum(float(total)) * self._by_length

"""A state from a segmentation: the law's own front, laid along the tumor's outline."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray
from scipy import ndimage

from fem_sibia.backends.interface import Partials
from fem_sibia.backends.pointwise.operators import PointwiseOperator
from fem_sibia.backends.pointwise.symbols import symbols
from fem_sibia.errors import InputError
from fem_sibia.forms import front as forms
from fem_sibia.geodesic.distance import geodesic_distance
from fem_sibia.geodesic.plans import straight_distance
from fem_sibia.growth.solver import ForwardSolver, Step
from fem_sibia.growth.wave import TravellingWave
from fem_sibia.imaging.image import Image
from fem_sibia.inverse.tape import Field, apply
from fem_sibia.parallel.box import Box
from fem_sibia.runtime.jit import Part, threaded

REACH = 30.0
"""Millimetres of white matter beyond the outline, where the tail ends."""
_FLATTER = 3.0
"""How many times as wide a treatment may have left a front."""
_TO_OUTLINE = 0.4
"""Voxels, from the centre of a mask's last one."""
_UNDER_CAVITY = 5.0
"""Millimetres. A cavity is taken to have had the tumor's outline this far within its wall."""
_SLOWEST = 0.1


@dataclass(frozen=True, eq=False)
class SignedDistance:
    """From a tumor's outline, in the model's metric and within its barriers, up to `REACH`."""

    complement: Image
    """`REACH` less the distance, since an image is zero beyond its grid."""

    def sample(self, points: NDArray, margin: float = 0.0) -> NDArray:
        """At some points, from an outline that is moved outwards by `margin`."""
        near = self.complement.sample(points)
        return REACH - near - np.float32(margin) * (near > 0)


def signed_distance(lesion: Image, mobility: Image, resected: bool = False) -> SignedDistance:
    """`lesion` has the channels of a `Scan`, and `mobility` is the pattern of k.

    With `resected`, a cavity has left cells around it.
    """
    tumor, _, cavity = np.moveaxis(lesion.resampled(mobility.grid).data >= 0.5, -1, 0)
    if not (tumor | cavity).any():
        return SignedDistance(mobility.with_data(0 * mobility.data))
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
    complement = (near * (REACH - distance[*nearest])).astype(np.float32)
    return SignedDistance(Image(complement, grid.affine))


def require_wave(wave: TravellingWave | None, threshold: float) -> TravellingWave:
    """A segmentation can become a state only by a front that passes its threshold."""
    if wave is None or wave.crossing(threshold) is None:
        cause = "has no front that advances and saturates behind it"
        cause = cause if wave is None else f"never reaches the threshold {threshold:g}"
        raise InputError(
            f"the growth law {cause}, so it cannot go on from a tumor's outline; change the law "
            "or its parameters"
        )
    return wave


class Restart:
    """A state → the wave through `threshold` at the outline, by `forms.front.restart`.

    It is zero where `room` is. Several species have the shares that they have in the wave.
    """

    def __init__(
        self,
        solver: ForwardSolver,
        wave: TravellingWave,
        distance: NDArray,
        threshold: float,
        floor: NDArray,
        room: NDArray,
        hidden: float,
    ) -> None:
        law, several = solver.law, len(solver.law.species) > 1
        c = wave.profile[law.cells].sum(axis=0)
        # Far ahead the cells are gone, and their shares are those of the last ones.
        last = np.minimum(np.arange(len(c)), np.flatnonzero(c > 1e-12)[-1])
        shares = np.where(
            law.cells[:, None], (wave.profile / np.maximum(c, 1e-12))[:, last], wave.profile
        )
        table = np.vstack([c, c, *shares[: len(shares) * several]])
        widths = wave.spacing * np.array([1, _FLATTER, *[1] * (len(table) - 2)])
        start = wave.crossing(threshold)
        assert start is not None
        self._profile = _Profile(solver.box, table, start, widths, distance)
        self._scale = PointwiseOperator(forms.inverse_length(*symbols("rho k")), ["rho", "k"])
        names = [f"_wave_{n}" for n in range(len(table))]
        front, flat, *parts = symbols(names)
        near, room_, hidden_, floor_ = symbols("_near _room _hidden _floor")
        total = forms.restart(law.concentration, near * front, near * flat, hidden_, floor_)
        pairs = zip(parts or [ufl.as_ufl(1)], law.cells, strict=True)
        state = [room_ * (total * x if cells else x) for x, cells in pairs]
        given = {"_near": distance < REACH - 1, "_room": room, "_hidden": hidden, "_floor": floor}
        self._restart = PointwiseOperator(state, [law.species, names], given, solver.box.comm)

    def __call__(self, state: Any, coefficients: Mapping[str, Any]) -> Any:
        """As a `Step`: on arrays, or on the tape."""
        scale = Step(self._scale, ("k",))(coefficients["rho"], coefficients)
        if isinstance(state, Field):
            return apply(self._restart, state, apply(self._profile, scale, comm=state.comm))
        return self._restart([state, self._profile([scale])])


class _Profile:
    """A factor on the distances → each row of a table at the vertices, by cubic interpolation.

    The distance 0 is at the place `start` of the table, whose rows have their own `widths`.
    """

    def __init__(
        self, box: Box, table: NDArray, start: float, widths: NDArray, distance: NDArray
    ) -> None:
        self._columns, self._distance = box.vertex_columns, distance
        self._table, self._start, self._widths = (
            np.pad(table, ((0, 0), (1, 2)), "edge"),
            start,
            widths,
        )

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        shape, distance = (len(self._table), *self._distance.shape), self._distance.ravel()
        values, self._by_scale = (np.empty(shape, distance.dtype) for _ in range(2))
        for row, width, *out in zip(self._table, self._widths, values, self._by_scale, strict=True):
            place = self._start, float(inputs[0]), 1 / width
            _interpolate(distance.size, row, *place, distance, *(x.ravel() for x in out))
        return values

    def tangent(self, directions: Partials) -> NDArray:
        assert directions[0] is not None
        return self._by_scale * float(directions[0])

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        rows = np.vecdot(cotangent, self._by_scale)
        return [np.array(self._columns.sum(rows.sum(dtype=np.float64)))]


@threaded
def _interpolate(
    part: Part,
    row: NDArray,
    start: float,
    scale: float,
    step: float,
    distance: NDArray,
    values: NDArray,
    by_scale: NDArray,
) -> None:
    """Catmull and Rom's spline. Most vertices share their distance with the one before."""
    last, value, derivative = np.inf, 0.0, 0.0
    for n in range(*part):
        if distance[n] != last:
            last = distance[n]
            place = start + scale * step * last
            within = min(max(place, 0.0), len(row) - 4.0)
            i = int(within)
            a, b, c, d, s = row[i], row[i + 1], row[i + 2], row[i + 3], within - i
            first, second, third = (
                (c - a) / 2,
                a - 2.5 * b + 2 * c - d / 2,
                (d - a) / 2 + 1.5 * (b - c),
            )
            value = b + s * (first + s * (second + s * third))
            derivative = (
                (first + s * (2 * second + 3 * s * third)) * step * last * (place == within)
            )
        values[n], by_scale[n] = value, derivative

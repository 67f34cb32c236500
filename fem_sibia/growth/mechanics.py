"""The mass effect of a swelling tumor: the flow of a few velocities, each an elastic solve.

A flow, and not one displacement, since a core may swell tenfold. Everything here is on coarse
lattices in the brain's own world, and whole on every rank.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.growth.brain import Brain
from fem_sibia.growth.model import Levels, volume_changes
from fem_sibia.growth.observation import shown
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.imaging.pyramid import binned, padded
from fem_sibia.maps.flows import Shift

_SPACING = 6.0
"""Millimetres, of the elastic mesh. The flows are traced on a lattice twice as fine."""
_SHEAR = 1.0, 0.5
_BULK = 20.0, 0.01
"""Moduli of tissue and of CSF, over tissue's shear modulus."""
_MOST_DRAINED = 0.5
"""The share of a tumor's new volume that the sulci under it may give up."""
_BLUR = 1.0
"""Millimetres, against aliasing on the lattice."""
_SHARPNESS = 16
"""Of the parts' edges. With a softer step, a wide oedema would outweigh a small core in it."""
STRENGTHS = (0.0, 0.46, 0.92, 1.38, 1.84, 2.3, 3.9, 5.5, 7.1, 8.7, 10.3, 12.0)
"""The γ at which a path is computed: up to the core's limit, and then on with the oedema."""

Parts = Callable[[NDArray], NDArray]
"""At points (..., 3): the share of core, and that of oedema."""


def swelling_parts(concentration: Image, levels: Levels) -> Parts:
    """Of a simulated tumor: those that a scan would show. With no core, all of it swells as one."""
    near = concentration.with_data(concentration.data * (concentration.data > 1e-3)).cropped()
    seen = shown(near, levels, _SHARPNESS)
    parts = near.with_data(np.stack([seen[-1].data, seen[0].data - seen[-1].data], axis=-1))
    return padded(parts, 3 * _BLUR).blurred(_BLUR).sample


@dataclass(frozen=True, eq=False)
class LoadStep:
    """The brain's motion at one strength of the mass effect."""

    shift: Shift
    strength: float
    """γ."""
    swelling: float
    """Cubic millimetres that the tumor has gained."""
    volume: float
    """Those that it has driven out of its place: the gain, less the sulci that closed under it."""
    imbalance: float
    """Those by which the right hemisphere has swollen more than the left."""


class LoadPath:
    """The load steps of growing strength, each computed when it is first needed. Collective.

    A `place` along the path counts its steps, and so grows about evenly with the displacement.
    """

    def __init__(self, steps: Iterator[LoadStep]) -> None:
        self._steps, self._known = steps, list[LoadStep]()

    def around(self, place: float) -> tuple[LoadStep, LoadStep, float]:
        """The steps before and after a place, and its share of the way between them."""
        n = min(int(place), len(STRENGTHS) - 2)
        return self._step(n), self._step(n + 1), place - n

    def at(self, place: float) -> LoadStep:
        first, second, share = self.around(place)

        def between(a: Any, b: Any) -> Any:
            return a + float(share) * (b - a)

        pairs = zip(first.shift.fields, second.shift.fields, strict=True)
        shift = Shift(*(a.with_data(between(a.data, b.data)) for a, b in pairs))
        numbers = (
            np.array([x.strength, x.swelling, x.volume, x.imbalance]) for x in (first, second)
        )
        return LoadStep(shift, *between(*numbers).tolist())

    def place(
        self, measure: Callable[[LoadStep], float], value: float, end: float = math.inf
    ) -> float:
        """The first at which a measure has risen to a value, or else the end."""
        end = min(end, len(STRENGTHS) - 1)
        for n in range(math.ceil(end)):
            if (low := measure(self._step(n))) >= value:
                return n
            if (high := measure(self._step(n + 1))) > value:
                return min(n + (value - low) / (high - low), end)
        return end

    def of_strength(self, strength: float) -> LoadStep:
        return self.at(float(np.interp(strength, STRENGTHS, range(len(STRENGTHS)))))

    def _step(self, n: int) -> LoadStep:
        while len(self._known) <= n:
            self._known.append(next(self._steps))
        return self._known[n]


class Mechanics:
    """A brain as an elastic body in its skull. Methods are collective; `close` it when done."""

    def __init__(self, brain: Brain, law: Callable[..., Any] | None = None) -> None:
        from fem_sibia.backends.assembled.elasticity import Elasticity

        tissues, step = binned(brain.tissues, _SPACING / 2), _SPACING / 2
        corners = tissues.grid.corners() / _SPACING
        low, high = np.floor(corners.min(axis=0) + 1e-3), np.ceil(corners.max(axis=0) - 1e-3)
        self.grid = Grid((1, 1, 1), np.diag([step] * 3 + [1.0])).part(2 * low - 2, 2 * high + 3)
        """The fine lattice."""
        self._points = self.grid.points()
        solid = tissues.sample(self._points)[..., :2].sum(axis=3)
        filled = np.maximum(brain.walls.zones.sample(self._points)[..., 2], solid)
        self._walls, self._fluid = brain.walls, filled - solid
        self._side = (brain.walls.side(self._points) / step).clip(-1, 1).astype(np.float32)
        """1 in the right hemisphere, and −1 in the left."""
        filled, fluid = _cell_means(filled), _cell_means(self._fluid)
        inside = np.round(filled, 3) > 0.25
        fluid = (fluid / np.maximum(filled, 0.25)).clip(0, 1)
        # Fluid yields before the tissue beside it does, so their compliances add.
        mu, bulk = (1 / ((1 - fluid) / firm + fluid / soft) for firm, soft in (_SHEAR, _BULK))
        self._elasticity = Elasticity(brain.comm, _SPACING, inside, mu, bulk - 2 / 3 * mu, law)

    def close(self) -> None:
        self._elasticity.close()

    def play(self, parts: Parts, herniation: float = 0.0) -> LoadPath:
        """The model: the mass effect of a tumor that has these parts in the unmoved brain."""
        return LoadPath(self._steps(parts, herniation, 1))

    def undo(self, parts: Parts, herniation: float = 0.0) -> LoadPath:
        """The motions that all end in a tumor with these parts, found backwards in time."""
        return LoadPath(self._steps(parts, herniation, -1))

    @cached_property
    def unit_herniation(self) -> Image:
        """The displacement by a pressure that drives 1 mm³ from the right across the midplane."""
        normal, points = self._walls.midplane[:3], self._points
        area = (1 - abs(self._side)) / self.grid.spacing[0]
        opening = _cell_means(area * self._walls.midline.opening(points))[..., None] * normal
        ventricles = self._side * self._fluid * (self._walls.zones.sample(points)[..., 0] > 0.45)
        moved = self._refined(self._elasticity.herniation(opening, _cell_means(ventricles)))
        crossed = -self._integral(area * (moved.data @ normal))
        return moved.with_data(moved.data / np.float32(crossed if crossed > 0 else np.inf))

    def _steps(self, parts: Parts, herniation: float, sign: int) -> Iterator[LoadStep]:
        """No motion, and then the motion at each strength. The parts move with the tissue."""
        still = Image(np.zeros_like(self._points), self.grid.affine)
        shift, velocity, volume, imbalance = Shift(still, still), still, 0.0, 0.0
        yield LoadStep(shift, 0.0, 0.0, volume, imbalance)
        for before, strength in zip(STRENGTHS, STRENGTHS[1:], strict=False):
            change = sign * (volume_changes(strength) - volume_changes(before))
            # The parts act from where they will be half way, going by the last velocity.
            for _ in range(1 if before else 2):
                changes = parts(shift.pull(self._points - velocity.data / 2)) @ change
                source, excess = self._source(changes), self._integral(changes[..., 0] * self._side)
                velocity = self._refined(self._elasticity.velocity(_cell_means(source)))
                if herniation:
                    velocity.data[:] += herniation * excess * self.unit_herniation.data
            imbalance += sign * excess
            shift, volume = shift.then(velocity), volume + sign * self._integral(source)
            swollen = parts(self._points + shift.back.data * (sign > 0))
            gained = self._integral(swollen @ -np.expm1(-volume_changes(strength)[:, 0]))
            yield LoadStep(Shift(*shift.fields[::sign]), strength, gained, volume, imbalance)

    def _integral(self, values: NDArray) -> float:
        return float(values.sum(dtype=float)) * self.grid.voxel_volume

    def _source(self, changes: NDArray) -> NDArray:
        swelling, drained = changes[..., 0], self._fluid * changes[..., 1]
        share = min(_MOST_DRAINED * abs(swelling.sum()) / max(abs(drained.sum()), 1e-9), 1.0)
        return swelling - share * drained

    def _refined(self, coarse: NDArray) -> Image:
        """A velocity on the elastic mesh, on the fine lattice."""
        from scipy import ndimage

        fine = Image(coarse, self.grid.affine @ np.diag([2, 2, 2, 1])).resampled(self.grid)
        # Without the kinks at the faces of the cubes, which would show in det J.
        for axis in range(3):
            ndimage.correlate1d(fine.data, [0.2, 0.6, 0.2], axis, fine.data, mode="constant")
        return fine


def _cell_means(values: NDArray) -> NDArray:
    """From the vertices of the fine lattice to the cubes of the elastic mesh."""
    for _ in range(3):
        values = np.moveaxis(values[:-2:2] + 2 * values[1:-1:2] + values[2::2], 0, -1) / 4
    return values

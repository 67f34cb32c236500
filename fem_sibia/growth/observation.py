"""A scan as an observation of the model: a time, a map to the patient, and an operator on c."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fem_sibia.growth.front import REACH, Restart
from fem_sibia.growth.habitat import Habitat
from fem_sibia.growth.model import Levels
from fem_sibia.growth.scan import Focus, Scan
from fem_sibia.imaging.image import Image
from fem_sibia.inverse.tape import Field, Term, apply
from fem_sibia.inverse.terms import Standardised, Visibility, squares
from fem_sibia.parallel.box import Box

PointMap = Callable[[NDArray], NDArray]
"""Of points (N, 3). It may be collective."""

SHARPNESS = 4
"""Of `forms.observation`: 90% of its step lies within a factor 2 of the threshold's odds."""
_PET = 0.1
"""Its weight: a correlation higher by 0.1 is worth about as much as a Dice higher by 0.01."""
_FLAT = 0.05
"""A concentration that varies by less than this says little about a PET."""


def shown(concentration: Image, levels: Levels, sharpness: int = SHARPNESS) -> list[Image]:
    """What a scan would show of the tumor and, if it has one, of its core."""
    steps = (t and Visibility(t, sharpness) for t in levels.thresholds)
    return [concentration.with_data(x([concentration.data])) if x else concentration for x in steps]


@dataclass(frozen=True, eq=False)
class Target:
    """An observation at the vertices of a box: what it has `shown`, and how much each counts."""

    box: Box
    levels: Levels
    shown: list[NDArray]
    weight: NDArray
    uptake: tuple[NDArray, NDArray] | None = None
    """A PET's, and its own weight."""
    distance: NDArray | None = None
    """Signed, from the outline."""
    hidden: float = 0.0

    def restart(self, habitat: Habitat) -> Restart:
        assert self.distance is not None and self.levels.threshold
        floor, room = (self.levels.core_threshold or 0) * self.shown[1], self.weight > 0.5
        parts = self.distance, self.levels.threshold, floor, room & habitat.inside
        return Restart(self.box, *parts, self.hidden)

    def misfits(self, c: Field, sharpness: int, emphasis: Callable[[float], float]) -> list[Term]:
        """`forms.observation.misfit` at each level, and `uptake`, with the vertex rule."""
        whole, core = (self._volume(x) for x in self.shown)
        scales, terms = (1.0, emphasis(whole / max(core, 1e-9))), list[Term]()
        for threshold, target, scale in zip(
            self.levels.thresholds, self.shown, scales, strict=False
        ):
            seen = c if threshold is None else apply(Visibility(threshold, sharpness), c)
            terms.append(
                (squares(c.comm, scale * self.box.cell_volume * self.weight, target), [seen])
            )
        if self.uptake:
            uptake, weight = self.uptake
            scores = Standardised(c.comm, weight)([uptake])
            pet = squares(c.comm, _PET * self.box.cell_volume * weight, scores)
            terms.append((pet, [apply(Standardised(c.comm, weight, _FLAT), c)]))
        return terms

    def excess(self, c: NDArray) -> float:
        """The volume of a concentration, less the tumor's."""
        return self._volume(c - self.shown[0])

    def _volume(self, values: NDArray) -> float:
        return self.box.vertex_columns.sum((values * self.weight).sum()) * self.box.cell_volume


def _same(points: NDArray) -> NDArray:
    return points


def _ones(points: NDArray) -> NDArray:
    return np.ones(len(points), np.float32)


@dataclass(frozen=True, eq=False)
class Observation:
    """A scan, with the maps between it and the brain that the tumor grows in."""

    scan: Scan
    image: Image
    """The scan's, at the resolution of the run."""
    levels: Levels = Levels()
    time: float = 1.0
    to_scan: PointMap = _same
    from_scan: PointMap = _same
    swelling: PointMap = _ones
    """How much larger the tissue at a point of that brain is in the scan, by the push."""
    uptake: Image | None = None
    """The scan's."""
    margins: tuple[float, float] = (0.0, 0.0)
    """Millimetres by which the outlines of the tumor and of its core are moved outwards."""
    nearness: Image | None = None
    """As in `front`, if the model is to go on from this scan."""
    hidden: float = 0.0
    """The concentration up to which the model then keeps cells that the scan does not show."""

    def on(self, habitat: Habitat) -> Target:
        box, there, image = habitat.box, self.to_scan(habitat.points), self.image
        values = image.sample(there)
        for channel, margin in enumerate(self.margins):
            outermost = np.maximum if margin > 0 else np.minimum
            for offset in margin * np.vstack([np.eye(3), -np.eye(3)]) if margin else ():
                moved = image.sample(there + offset.astype(there.dtype))[:, channel]
                values[:, channel] = outermost(values[:, channel], moved)
        # Nobody knows what was in a cavity.
        values[:, 2] = (1 - values[:, 2]) * self.swelling(habitat.points)
        values = box.vertex_columns.masked(values.reshape(*box.vertex_shape, 3))
        *parts, weight = np.array(np.moveaxis(values, -1, 0), habitat.dtype, order="C")
        if self.nearness:
            near = self.nearness.sample(there).reshape(weight.shape).astype(weight.dtype)
            distance = REACH - near - float(self.margins[0]) * (near > 0).astype(weight.dtype)
            return Target(box, self.levels, parts, weight, None, distance, self.hidden)
        if self.uptake is None:
            return Target(box, self.levels, parts, weight)
        pet, known = (
            self.uptake.with_data(x).sample(there).reshape(weight.shape).astype(weight.dtype)
            for x in (self.uptake.data, np.sign(self.uptake.data))
        )
        uptake = pet / np.maximum(known, 1e-6), known * weight * habitat.inside
        return Target(box, self.levels, parts, weight, uptake)

    def foci(self) -> list[Focus]:
        """The scan's, in the brain that the tumor grows in."""
        foci = self.scan.foci
        points = self.from_scan(np.concatenate([focus.points for focus in foci]).astype(np.float32))
        ends = np.cumsum([len(focus.points) for focus in foci])[:-1]
        shrunk = np.split(1 / self.swelling(points), ends)
        middles = self.from_scan(np.array([focus.middle for focus in foci], np.float32))
        moved = zip(foci, np.split(points.astype(float), ends), shrunk, middles, strict=True)
        return [
            replace(focus, points=own, volume=focus.volume * float(share.mean()), middle=middle)
            for focus, own, share, middle in moved
        ]

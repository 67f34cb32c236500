"""A clinical target volume by the ESTRO-EANO guideline, and one of its size by any ranking."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fem_sibia.geodesic.plans import (
    ROUNDING,
    adjoining,
    lowest,
    solid,
    solid_ranking,
    straight_distance,
    uniform_distances,
)
from fem_sibia.imaging.image import Image

INTO_VENTRICLES = 5.0
"""Millimetres."""
_MISS = 5.0
"""Millimetres by which a model's outline may fall short of the tumor's, and still explain it."""
_LEAST_DENSITY = 0.1
"""Below this a simulation has only its tail, which no scan would show."""


@dataclass(frozen=True, eq=False)
class Expansion:
    """A gross tumor volume, and the millimetres from it within a brain's walls."""

    gtv: Image
    domain: NDArray
    """Where cells can go."""
    ventricles: NDArray
    hollow: NDArray
    """What a target may enclose without taking it in: the ventricles, and any barriers."""
    around: NDArray
    straight: NDArray
    """The distances by paths that go around the walls, and in a straight line."""

    @classmethod
    def of(
        cls, gtv: Image, room: NDArray, ventricles: NDArray, barriers: NDArray, reach: float
    ) -> "Expansion":
        """`room` is the brain less its dura. No margin may be wider than `reach`."""
        domain = room & ~barriers & ~ventricles
        distances = uniform_distances(gtv, domain, reach * ROUNDING)
        return cls(gtv, domain, ventricles & room & ~barriers, ventricles | barriers, *distances)

    def by(self, margin: float) -> NDArray:
        tissue = self.around <= margin * ROUNDING
        near = np.isfinite(straight_distance(self.gtv.with_data(tissue), INTO_VENTRICLES))
        fluid = self.ventricles & near & (self.straight <= margin * ROUNDING)
        return solid(adjoining(tissue | fluid, tissue), self.hollow)

    def around_part(self, part: NDArray, margin: float) -> NDArray:
        """What a `margin` around all of the GTV owes to a `part` of it, which may be empty."""
        if not part.any():
            return part
        source = self.gtv.with_data(part)
        around, straight = uniform_distances(source, self.domain, margin * ROUNDING)
        own = replace(self, gtv=source, around=around, straight=straight)
        return own.by(margin) & self.by(margin)

    def matched(self, ranking: NDArray, voxels: int, kept: NDArray, sources: NDArray) -> NDArray:
        """All of `kept`, and then the lowest of `ranking` that adjoin the GTV or `sources`."""
        values = np.where(self.domain, ranking, np.float32(np.inf))
        values[kept] = np.finfo(np.float32).min
        anchors = self.gtv.data | sources
        return lowest(solid_ranking(values, voxels, self.hollow, anchors), voxels)


def unexplained(gtv: Image, density: NDArray) -> NDArray:
    """The part of a GTV that lies well away from as large a volume of a model's densest tumor.

    Such are a small focus that the fit ignored, a lobe that it missed, and a cavity.
    """
    densest = lowest(np.where(density >= _LEAST_DENSITY, -density, np.inf), int(gtv.data.sum()))
    if not densest.any():
        return gtv.data
    return gtv.data & np.isinf(straight_distance(gtv.with_data(densest), _MISS))

"""A clinical target volume by the ESTRO-EANO guideline, and one of its size by any ranking."""

from dataclasses import dataclass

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

    def matched(self, ranking: NDArray, voxels: int, floor: float, sources: NDArray) -> NDArray:
        """A margin of `floor`, and then the lowest of `ranking` that adjoin it or `sources`."""
        values = np.where(self.domain, ranking, np.float32(np.inf))
        values[self.by(floor)] = np.finfo(np.float32).min
        anchors = self.gtv.data | sources
        return lowest(solid_ranking(values, voxels, self.hollow, anchors), voxels)

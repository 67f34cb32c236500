"""How well a prediction matches outlines that it was not fitted to, and which differences count."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri, stdtrit

from fem_sibia.growth.mapped import dilated
from fem_sibia.growth.scan import Scan
from fem_sibia.imaging.image import Image

SECTORS = 12
"""More would be so small that neighbours share their errors, and the margin too narrow."""
LEVEL = 0.05
"""The nominal chance that one of several equally good predictions beats all the others."""
_NEGLIGIBLE = 0.1
"""Of the outlines' error: a gain that is worth no more than so small a shift never counts."""
_LEAST = 0.01
"""Of Dice: what errors in the tissue maps and the mesh change, even if the outlines are exact."""


@dataclass(frozen=True, eq=False)
class Sectors:
    """Cones of about equal angle around the centre of each focus of a tumor."""

    centres: NDArray

    @classmethod
    def around(cls, scan: Scan) -> "Sectors":
        centres = [x.points.mean(axis=0) for x in scan.foci if not x.is_speck]
        return cls(np.array(centres or [np.zeros(3)], np.float32))

    def of(self, points: NDArray) -> NDArray:
        """The number of each point's sector, by the nearest direction of a Fibonacci sphere."""
        turn = np.arange(SECTORS) * np.pi * (3 - np.sqrt(5))
        height = (2 * np.arange(SECTORS) + 1) / SECTORS - 1
        width = np.sqrt(1 - height**2)
        directions = np.array([width * np.cos(turn), width * np.sin(turn), height], np.float32)
        nearest = np.argmin([np.square(points - x).sum(axis=-1) for x in self.centres], axis=0)
        return ((points - self.centres[nearest]) @ directions).argmax(axis=-1)


class Score(NamedTuple):
    """A prediction's Dice, as the mean over the parts of the tumor."""

    dice: float
    without: NDArray
    """The same with each sector left out."""
    swing: float
    """Half of its change, from outlines that are too small by their error to ones too large."""


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Outlines that judge predictions on their grid."""

    seen: Image
    """From 0 to 1, with a channel for each part of the tumor."""
    sectors: Sectors
    error: float
    """The standard deviation of a whole outline's place, in mm."""
    counted: NDArray | bool = True
    """The voxels that are scored."""

    @cached_property
    def numbers(self) -> NDArray:
        """The sector of each voxel."""
        return self.sectors.of(self.seen.grid.points())

    @cached_property
    def _moved(self) -> list[NDArray]:
        """The outlines, too small and too large by their error."""
        points = self.seen.grid.points()
        return [dilated(self.seen, points, x) for x in (-self.error, self.error)]

    def score(self, prediction: NDArray | Callable[[NDArray], NDArray]) -> Score:
        """`prediction` is like the outlines' array, or a function that adapts it to them."""
        guess = prediction if callable(prediction) else lambda _: prediction
        sums = self._sums(guess(self.seen.data), self.seen.data)
        whole = sums.sum(axis=0)
        small, large = (self._dice(guess(x), x) for x in self._moved)
        return Score(float(_dice(whole)), _dice(whole - sums), (large - small) / 2)

    def margin(self, first: Score, second: Score, rivals: int) -> float:
        """The least difference in Dice that counts, between two of so many rival predictions.

        It joins the scatter of the paired difference over the sectors, by the jackknife, with what
        the outlines' error does to that difference. Any of the rivals might have come first by
        chance, so the one-sided test has Bonferroni's level for their number.
        """
        quantile = 1 - LEVEL / rivals
        scatter = math.sqrt((SECTORS - 1) * np.var(first.without - second.without))
        noise = math.hypot(
            stdtrit(SECTORS - 1, quantile) * scatter, ndtri(quantile) * (first.swing - second.swing)
        )
        return max(noise, self._floor)

    @cached_property
    def _floor(self) -> float:
        loss = 1 - np.mean([self._dice(x, self.seen.data) for x in self._moved])
        return max(_NEGLIGIBLE * float(loss), _LEAST)

    def _dice(self, first: NDArray, second: NDArray) -> float:
        return float(_dice(self._sums(first, second).sum(axis=0)))

    def _sums(self, first: NDArray, second: NDArray) -> NDArray:
        """(sectors, parts, 2): what the two have in common, and their mean size."""
        sums = np.zeros((SECTORS, second.shape[3], 2))
        for part in range(second.shape[3]):
            used = ((first[..., part] > 0) | (second[..., part] > 0)) & self.counted
            a, b = (x[..., part][used].astype(float) for x in (first, second))
            for n, values in enumerate((np.minimum(a, b), (a + b) / 2)):
                sums[:, part, n] = np.bincount(self.numbers[used], values, SECTORS)
        return sums


def _dice(sums: NDArray) -> NDArray:
    return np.mean(sums[..., 0] / np.maximum(sums[..., 1], 1e-9), axis=-1)

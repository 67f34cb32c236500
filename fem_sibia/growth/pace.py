"""How far a tumor moves: the distribution of the change of its radius after the last visit.

A radius is that of a ball of the same volume. Lengths are in millimetres and times in days.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

_QUARTER = 90.0
"""The days for which the prior's lengths hold. Over other times they go with the square root."""
_MEMORY = 730.0
"""The days of a patient's own visits that weigh as much as the prior."""
_GOES_ON = 0.6
"""The least scale of the upper tail, over the growth at the patient's own mean pace. A tumor that
keeps that pace then lies below the quantile of about 90%."""
_RADII = 15.0, 20.0, 35.0
"""The radius at which the prior's lengths hold, between the least and the most that change them."""
_USUAL_CORE = 0.3
"""The core's radius over the tumor's at which they hold."""


def radius(millilitres: ArrayLike) -> NDArray:
    return np.cbrt(750 / np.pi * np.asarray(millilitres))


def volume(radius: ArrayLike) -> NDArray:
    """In millilitres. A radius below zero has none."""
    return np.pi / 750 * np.maximum(radius, 0) ** 3


class Prior(NamedTuple):
    """The change of a glioblastoma's radius in follow-up: a median, and two exponential tails."""

    median: float
    fall: float
    """The scale of the lower tail."""
    rise: float
    """The scale of the upper tail."""
    by_core: float
    """The slope of both scales' logarithms by the core's share of the radius."""
    fall_by_size: float
    """The slope of the lower scale's logarithm by the radius in centimetres."""
    rise_by_size: float
    """The same for the upper scale."""
    median_by_size: float
    """The same for the median itself, and not its logarithm."""


@dataclass(frozen=True)
class FollowUpPace:
    """The prior of real courses, whose median the patient's own visits update."""

    prior: Prior
    outline_error: float
    radius: float
    core_radius: float | None
    """Of the last visit's core, less any necrosis. None if no visit tells a core from oedema."""
    intervals: Sequence[tuple[float, float]]
    """The days and the change of radius between visits, but for surgery and radiotherapy."""

    def change(self, level: ArrayLike, days: float) -> NDArray:
        """The quantile at a `level` of the change that a scan shows so many `days` later."""
        prior, level, (least, usual, most) = self.prior, np.asarray(level), _RADII
        size = (np.clip(self.radius, least, most) - usual) / 10
        core = self.core_radius / self.radius if self.core_radius is not None else _USUAL_CORE
        root = np.sqrt(days / _QUARTER)
        scale = root * np.exp(prior.by_core * (core - _USUAL_CORE))
        seen, moved = np.sum([(0, 0), *self.intervals], axis=0)
        noise = 2**0.5 * self.outline_error
        own = days * (moved - noise) / seen if seen else 0
        fall = scale * prior.fall * np.exp(prior.fall_by_size * size)
        rise = max(scale * prior.rise * np.exp(prior.rise_by_size * size), _GOES_ON * own)
        tail = np.where(level < 0.5, fall * np.log(2 * level), rise * np.log(2 - 2 * level))
        median = root * (prior.median + prior.median_by_size * size)
        # Any tumor may pause, so the usual growth fades out over the lower half.
        growth = np.minimum(median, median * np.minimum(2 * level, 1))
        centre = (_MEMORY * growth + days * moved) / (_MEMORY + seen)
        return centre + np.sign(level - 0.5) * np.hypot(tail, noise * ndtri(level))


@dataclass(frozen=True)
class SteadyPace:
    """The fitted rates go on. The radius strays from them as far as it has done so far."""

    outline_error: float
    misses: Sequence[tuple[float, float]]
    """For each later visit: the days since a restart, and how far the model missed the radius."""

    def change(self, level: ArrayLike, days: float) -> NDArray:
        """The quantile at a `level` of what a scan shows beyond the model's radius."""
        spans, misses = np.transpose(self.misses)
        # What two outlines' errors do not explain is taken for a random walk.
        per_day = max(np.mean((misses**2 - 2 * self.outline_error**2) / spans), 0)
        return ndtri(level) * np.sqrt(self.outline_error**2 + per_day * days)


Pace = FollowUpPace | SteadyPace

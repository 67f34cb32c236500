"""The one ensemble of `fit`, `couple` and `forecast`: the fit again, under other assumptions.

The misfit's own curvature would give intervals far too narrow: its voxels are not independent
measurements, and the errors that matter are those of the assumptions.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from fem_sibia.growth.mapped import MappedScan
from fem_sibia.growth.model import Model
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.settings.uncertainty import UncertaintySettings

PATCHES = 8
"""The independent patches that a tumor's surface is taken to have, each with two outlines."""
_PAIRED = 16
"""A larger ensemble comes in opposite pairs. A smaller one needs its members to be independent."""


@dataclass(frozen=True, eq=False)
class Member:
    number: int
    draws: Mapping[str, float]
    """For each assumption, the standard deviations by which this member changes it."""
    levels: Mapping[str, float]
    """The same as quantiles, evenly spread between 0 and 1."""
    errors: UncertaintySettings

    def model(self, given: Model) -> Model:
        factor = math.exp(self.errors.grey_error * self.draws["grey"])
        return replace(given, grey_diffusion=given.grey_diffusion * factor)

    def scan(self, seen: MappedScan, number: int, mismatch: float) -> MappedScan:
        """One of the scans, with its thresholds and its outlines moved.

        A fit that misses the outlines by `mismatch` millimetres on average moves them further.
        """
        errors, draws = self.errors, self.draws
        odds = (errors.threshold_error * draws[x] for x in ("threshold", "core threshold"))
        error = math.sqrt(errors.outline_error**2 + mismatch**2 / PATCHES)
        margins = error * draws[f"outline {number}"], error * draws[f"core {number}"]
        return replace(seen, levels=seen.levels.shifted(*odds), margins=margins)


def members(errors: UncertaintySettings, scans: int, more: Sequence[str]) -> list[Member]:
    """With draws for the tissue, the thresholds and each scan's outlines, and for `more` names.

    They begin as a Latin hypercube. Then they get the mean 0 and the variance 1 exactly, and are
    made as nearly uncorrelated as their number allows, so that few members have the right spread.
    """
    names = ["grey", "threshold", "core threshold", *more]
    names += [f"{part} {n}" for n in range(scans) for part in ("outline", "core")]
    count, random = errors.members, np.random.default_rng(0)
    levels = (np.arange(count) + 0.5) / count
    draws = ndtri(random.permuted(np.tile(levels, (len(names), 1)), axis=1)).T
    if count > _PAIRED:
        draws[1::2] = -draws[: count - 1 : 2]
    left, sizes, right = np.linalg.svd(draws - draws.mean(axis=0), full_matrices=False)
    draws = (left * (sizes > 1e-9)) @ right
    draws /= draws.std(axis=0)
    pairs = zip(draws.tolist(), levels[draws.argsort(0).argsort(0)].tolist(), strict=True)
    return [
        Member(n, dict(zip(names, own, strict=True)), dict(zip(names, ranks, strict=True)), errors)
        for n, (own, ranks) in enumerate(pairs)
    ]


def smooth_noise(grid: Grid, length: float, random: np.random.Generator, *channels: int) -> Image:
    """Over a grid: a field with a variance of 1, which changes over `length` millimetres."""
    corners = grid.corners() / length
    lattice = Grid((1, 1, 1), np.diag([length] * 3 + [1.0]))
    lattice = lattice.part(np.floor(corners.min(axis=0)) - 1, np.ceil(corners.max(axis=0)) + 2)
    # Trilinear interpolation keeps (2/3)³ of the variance.
    noise = random.standard_normal((*lattice.shape, *channels), np.float32) * 1.5**1.5
    return Image(noise, lattice.affine)

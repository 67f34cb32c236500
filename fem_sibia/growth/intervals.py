"""How far an estimate moves when what it assumes is changed, by fitting again.

The misfit's own curvature would give intervals far too narrow: its voxels are not independent
measurements, and the errors that matter are those of the assumptions.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fem_sibia.growth.estimate import OriginSearch
from fem_sibia.growth.mapped import MappedScan
from fem_sibia.growth.model import Model
from fem_sibia.growth.problem import Problem
from fem_sibia.imaging.image import Grid, Image

logger = logging.getLogger(__name__)

Scans = Callable[[float], MappedScan]
"""The scan through a map whose mass effect is so many standard deviations above the one found."""

_OUTLINE = 1.0
"""Millimetres. Like each constant below, a standard deviation."""
_ODDS = 0.5
"""Of the logarithm of a threshold's odds."""
_GREY = 0.4
"""Of the logarithm of the diffusivity in grey matter over that in white."""
_ANATOMY = 2.0
"""Millimetres along each axis, between the atlas's tissues and those that the tumor grew in."""
_ANATOMY_LENGTH = 25.0
"""Millimetres, over which that displacement changes."""


@dataclass(frozen=True, eq=False)
class Estimate:
    model: Model
    origins: NDArray
    """A point for each focus, in the brain that the tumor grows in."""
    scan_origins: NDArray
    """The same in the patient's."""


def refits(search: OriginSearch, scans: Scans) -> tuple[Estimate, list[Estimate]]:
    """On the coarsest mesh: the estimate, and eight more with the assumptions moved. Collective.

    Their signs are a Hadamard matrix's, so that the mean square of the changes is the sum of each
    assumption's own. They start in turn from each minimum that fitted about as well as the best.
    """
    from scipy.linalg import hadamard

    starts, given = [(search.problem.unknowns, search.control), *search.rivals], search.given

    def fit(n: int, seen: MappedScan, unmoved: MappedScan, model: Model) -> Estimate:
        unknowns, control = starts[n % len(starts)]
        solver = search.solver(max(search.brain.levels), seen, model)
        problem = Problem(solver, unknowns, [seen], search.settings.beta_p)
        control = problem.solve(control, search.optimiser(solver)).control
        there = seen.to_scan(unknowns.points(problem.controls.split(control)).astype(np.float32))
        return Estimate(problem.controls.model(control), unmoved.from_scan(there), there)

    pushed, varied = {sign: scans(sign) for sign in (-1.0, 0.0, 1.0)}, []
    for n, (outline, core, low, high, grey, push) in enumerate(hadamard(8, float)[:, 1:7]):
        logger.info("fitting again under other assumptions, %d of 8", n + 1)
        model = replace(given, grey_diffusion=given.grey_diffusion * np.exp(_GREY * grey))
        moved = _displaced(pushed[push], np.random.default_rng(n))
        levels = moved.levels.shifted(_ODDS * low, _ODDS * high)
        moved = replace(moved, levels=levels, margins=(_OUTLINE * outline, _OUTLINE * core))
        varied.append(fit(n, moved, pushed[push], model))
    return fit(0, pushed[0], pushed[0], given), varied


def smooth_noise(grid: Grid, length: float, random: np.random.Generator, *channels: int) -> Image:
    """Over a grid: a field with a variance of 1, which changes over `length` millimetres."""
    corners = grid.corners() / length
    lattice = Grid((1, 1, 1), np.diag([length] * 3 + [1.0]))
    lattice = lattice.part(np.floor(corners.min(axis=0)) - 1, np.ceil(corners.max(axis=0)) + 2)
    # Trilinear interpolation keeps (2/3)³ of the variance.
    noise = random.standard_normal((*lattice.shape, *channels), np.float32) * 1.5**1.5
    return Image(noise, lattice.affine)


def _displaced(seen: MappedScan, random: np.random.Generator) -> MappedScan:
    """As another atlas would see the scan: through a map that differs by a smooth displacement."""
    field = smooth_noise(seen.scan.image.grid, _ANATOMY_LENGTH, random, 3)

    def to_scan(points: NDArray) -> NDArray:
        there = seen.to_scan(points)
        return there + _ANATOMY * field.sample(there)

    return replace(seen, to_scan=to_scan)

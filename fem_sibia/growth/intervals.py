"""The estimates from one scan, again for each member of the ensemble."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fem_sibia.growth.ensemble import members, smooth_noise
from fem_sibia.growth.estimate import OriginSearch
from fem_sibia.growth.mapped import MappedScan
from fem_sibia.growth.model import Model
from fem_sibia.growth.problem import Problem

logger = logging.getLogger(__name__)

Scans = Callable[[float], MappedScan]
"""The scan through a map whose mass effect is so many standard deviations above the one found."""

_ANATOMY_LENGTH = 25.0
"""Millimetres, over which the error of the anatomy changes."""


@dataclass(frozen=True, eq=False)
class Estimate:
    model: Model
    origins: NDArray
    """A point for each focus, in the brain that the tumor grows in."""
    scan_origins: NDArray
    """The same in the patient's."""


def refits(search: OriginSearch, scans: Scans) -> tuple[Estimate, list[Estimate]]:
    """On the coarsest mesh: the estimate, and one for each member. Collective.

    They start in turn from each minimum that fitted about as well as the best.
    """
    starts, given = [(search.problem.unknowns, search.control), *search.rivals], search.given

    def fit(n: int, seen: MappedScan, unmoved: MappedScan, model: Model) -> Estimate:
        unknowns, control = starts[n % len(starts)]
        solver = search.solver(max(search.brain.levels), seen, model)
        problem = Problem(solver, unknowns, [seen], search.settings.beta_p)
        control = problem.solve(control, search.optimiser(solver)).control
        there = seen.to_scan(unknowns.points(problem.controls.split(control)).astype(np.float32))
        return Estimate(problem.controls.model(control), unmoved.from_scan(there), there)

    problem, settings = search.problem, search.settings
    mismatch = problem.mismatch(search.control)
    displaced, varied = {sign: scans(sign) for sign in (-1.0, 0.0, 1.0)}, []
    for n, member in enumerate(members(settings, 1, ["mass effect"])):
        logger.info("fitting again under other assumptions, %d of %d", n + 1, settings.members)
        seen = displaced[math.copysign(1, member.levels["mass effect"] - 0.5)]
        moved = _displaced(seen, settings.anatomy_error, np.random.default_rng(n))
        varied.append(fit(n, member.scan(moved, 0, mismatch), seen, member.model(given)))
    return fit(0, displaced[0], displaced[0], given), varied


def _displaced(seen: MappedScan, error: float, random: np.random.Generator) -> MappedScan:
    """As another atlas would see the scan: through a map that differs by a smooth displacement."""
    field = smooth_noise(seen.scan.image.grid, _ANATOMY_LENGTH, random, 3)

    def to_scan(points: NDArray) -> NDArray:
        there = seen.to_scan(points)
        return there + error * field.sample(there)

    return replace(seen, to_scan=to_scan)

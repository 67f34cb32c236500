"""The levels and the values of β_v that the Picard iteration passes, and their stages."""

import math
from typing import NamedTuple

from fem_sibia.imaging.pyramid import COARSE, FINE
from fem_sibia.registration.stages import Stage
from fem_sibia.settings.couple import CoupleSettings

_LEAST_SEEKING_BETA = 0.1
"""Below this β_v the anatomical map mimics a mass effect for next to nothing, so none is sought."""


class Step(NamedTuple):
    beta_v: float
    voxel: float


class Schedule:
    """The `steps` that are left. β_v falls tenfold at a time, and a few closing steps follow."""

    def __init__(self, levels: list[float], settings: CoupleSettings) -> None:
        self._levels, self._settings = sorted(levels, reverse=True), settings
        self.continued = [voxel for voxel in self._levels if voxel > FINE] or self._levels[:1]
        """The levels that solve for one velocity again. Each step on a finer one adds its own."""
        first, last = settings.beta_v_start, settings.beta_v
        count = math.ceil(math.log10(first / last) - 1e-9)
        values = [first / 10**n for n in range(count)] + [last]
        # Only the last two values need the finer level.
        self.steps = [Step(x, self.continued[-(n >= count - 1)]) for n, x in enumerate(values)]
        self.steps += self.closing(last)

    @property
    def is_closing(self) -> bool:
        """Of the step that was taken last."""
        return len(self.steps) < self._settings.closing_iterations

    @property
    def closes_next(self) -> bool:
        """Whether only the closing steps are left."""
        return len(self.steps) == self._settings.closing_iterations

    def closing(self, beta_v: float) -> list[Step]:
        finer = [voxel for voxel in self._levels[::-1] if voxel < self.continued[-1]]
        levels, count = finer or self._levels[-1:], self._settings.closing_iterations
        return [Step(beta_v, levels[min(n, len(levels) - 1)]) for n in reversed(range(count))]

    def end_continuation(self, step: Step) -> None:
        finer = [Step(step.beta_v, voxel) for voxel in self.continued[-1:] if voxel < step.voxel]
        self.steps = finer + self.closing(step.beta_v)

    def seeks_mass_effect(self, step: Step) -> bool:
        """A mass effect is smooth, so the finest levels add nothing."""
        return step.beta_v >= _LEAST_SEEKING_BETA and step.voxel in self.continued

    def stage(self, step: Step, pushing: bool) -> Stage:
        """With too few time steps a velocity falls short, and mass effect would take the rest."""
        settings, voxel = self._settings, step.voxel
        fine, full = voxel < FINE, voxel == self._levels[-1] or voxel > COARSE
        steps, beta, band = (1, 2, 0.85) if fine else (None, 4, 2.0) if full else (2, 4, 1.0)
        return Stage(
            voxel=voxel,
            iterations=settings.registration_iterations // (4 if fine else 1) or 1,
            tolerance=settings.tolerance,
            misfit="l2",
            delta=1.0,
            channels=(1, 1, 1, settings.tumor_weight),
            alpha=1.0,
            beta=beta,
            gamma=0.0,
            beta_v=step.beta_v,
            beta_w=settings.beta_w,
            symmetric=not fine,
            time_steps=None if pushing else steps,
            band=band,
            method=settings.optimiser,
            prefix="registration_",
        )

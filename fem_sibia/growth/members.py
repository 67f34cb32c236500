"""The ensemble of a forecast. Each member fits the visits, and goes on, with other assumptions."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from fem_sibia.growth import rates
from fem_sibia.growth.intervals import smooth_noise
from fem_sibia.growth.longitudinal import Fit, LongitudinalProblem, Prediction
from fem_sibia.growth.mapped import MappedScan
from fem_sibia.growth.model import Model
from fem_sibia.imaging.image import Image

OUTLINE = 0.4
"""Voxels of the last scan by which a whole outline is off. All here are standard deviations."""
ODDS = 0.2
"""Of the logarithm of a threshold's odds."""
GREY = 0.3
"""Of the logarithm of the diffusivity in grey matter over that in white."""
_FRONT = 0.065
"""Of the logarithm of the speed, for each millimetre of a voxel: a restart is only a guess."""
_PACE = 0.08
"""Of the logarithm of the future's speed over the past's."""
_PATCH = 15.0
"""Millimetres, over which the tissue's vigour changes."""
_SHARED = 9
"""The draws that are not a visit's own."""


class Future(NamedTuple):
    days: NDArray
    millilitres: NDArray
    visible: Image
    """At the end, in 255ths."""


@dataclass(frozen=True, eq=False)
class Member:
    number: int
    draws: NDArray
    """Standard normal."""

    @classmethod
    def ensemble(cls, count: int, visits: int) -> list["Member"]:
        """A Latin hypercube of opposite pairs, so that few members have the right moments."""
        random, half = np.random.default_rng(0), (count + 1) // 2
        sizes = ndtri(0.5 + (np.arange(half) + 0.5) / (2 * half))
        sizes /= np.sqrt(np.mean(sizes**2))
        draws = np.array([random.permutation(sizes) for _ in range(_SHARED + 2 * visits)]).T
        draws *= random.choice([-1, 1], draws.shape)
        return [cls(n, (-1) ** n * draws[n // 2]) for n in range(count)]

    def given(self, course: LongitudinalProblem) -> Model:
        grey = course.given.grey_diffusion * float(np.exp(GREY * self.draws[0]))
        return replace(course.given, grey_diffusion=grey)

    def scans(self, course: LongitudinalProblem) -> list[MappedScan]:
        margins = OUTLINE * course.voxel * self.draws[_SHARED:].reshape(-1, 2)
        return [
            replace(seen, levels=seen.levels.shifted(*ODDS * self.draws[1:3]), margins=tuple(own))
            for seen, own in zip(course.scans, margins, strict=True)
        ]

    def refit(self, course: LongitudinalProblem, fit: Fit) -> NDArray:
        draws = zip(rates.SPREADS.items(), self.draws[3:7], strict=True)
        moves = {name: spread * draw for (name, spread), draw in draws}
        found = course.refit(fit, self.given(course), self.scans(course), moves)
        return found + course.controls.join({"log_speed": _FRONT * course.voxel * self.draws[8]})

    def future(
        self, prediction: Prediction, carried: NDArray, control: NDArray, patchiness: float
    ) -> Future:
        """`patchiness` is that of the logarithm of the speed from place to place."""
        course, grid = prediction.course, prediction.medium[0].grid
        noise = smooth_noise(grid, _PATCH, np.random.default_rng(self.number // 2))
        # A front finds the faster patches, so the median one is slower than the model.
        vigour = np.exp(
            patchiness * ((-1) ** self.number * noise.resampled(grid).data - patchiness)
        )
        # A calibration makes up for its front, so that error does not reach the forecast.
        change = _PACE * self.draws[7] - _FRONT * course.voxel * self.draws[8]
        control = control + course.controls.join({"log_speed": change})
        last = self.scans(course)[-1].on(prediction.problem.solver)
        threshold = last.levels.threshold
        assert threshold
        model, volumes = course.controls.model(control, self.given(course)), []
        for day, state in prediction.future(carried, model, last, vigour):
            volumes.append((day, prediction.millilitres(state, threshold)))
        days, millilitres = np.transpose(volumes)
        seen = prediction.visible(state, threshold)
        return Future(days, millilitres, seen.with_data(np.rint(255 * seen.data).astype(np.uint8)))

"""What follows the last visit. The model says where the tumor goes, and a pace says how far."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fem_sibia.backends.pointwise.symbols import symbols
from fem_sibia.growth.ensemble import Member, smooth_noise
from fem_sibia.growth.longitudinal import Fit, LongitudinalProblem, Prediction
from fem_sibia.growth.mapped import Target
from fem_sibia.growth.model import Model
from fem_sibia.growth.pace import FollowUpPace, Pace, SteadyPace, radius, volume
from fem_sibia.growth.solver import ForwardSolver
from fem_sibia.growth.treatment import jumps
from fem_sibia.imaging.image import Image
from fem_sibia.settings.forecast import ForecastSettings

DRAWS = "pace", "speed"
"""What a member draws for its future."""
_STEADINESS = 0.08
"""The standard deviation of the logarithm of a steady tumor's future speed over its past one."""
_PATCH = 15.0
"""Millimetres, over which the tissue's vigour changes."""
_PATCHINESS = 0.1, 0.4
_LEVELS = (np.arange(1000) + 0.5) / 1000
"""The quantiles of the pace with which a band combines the members."""
_DETOUR = 2.0
"""How many times as far a front travels in white matter as the tumor's radius grows, at most."""


class Moment(NamedTuple):
    day: float
    state: NDArray
    """Valid until the next moment."""
    radius: float
    """The tumor's radius, before the pace's change is added."""


class Future(NamedTuple):
    """What one member of the ensemble forecasts."""

    level: float
    """The quantile of the pace that this member has drawn."""
    days: NDArray
    radii: NDArray
    """The radius on each of the days, before the pace's change is added."""
    millilitres: float
    visible: Image
    """In 255ths. Like the volume, it is that at the end, with the member's own pace."""


@dataclass(frozen=True, eq=False)
class Futures:
    """The ways in which a fitted tumor may go on for `settings.days`."""

    course: LongitudinalProblem
    fit: Fit
    settings: ForecastSettings
    follow_up: FollowUpPace | None
    """None if the tumor is taken to be steady."""

    @property
    def today(self) -> float:
        return self.course.visits[-1].day

    @cached_property
    def pace(self) -> Pace:
        return self.follow_up or SteadyPace(self.settings.outline_error, [*self.misses.values()])

    @cached_property
    def _farthest(self) -> float:
        """The most that the follow-up prior lets a member's radius grow."""
        if not self.follow_up:
            return 0.0
        return max(float(self.pace.change(1 - 0.5 / self.settings.members, self.settings.days)), 1)

    @cached_property
    def prediction(self) -> Prediction:
        return Prediction(self.course, self.fit.fine, self.settings.days, self._farthest)

    @cached_property
    def simulated(self) -> dict[float, NDArray]:
        """The state that the model reached at each later visit, before any restart."""
        days, found = {x.day for x in self.course.visits[1:]}, dict[float, NDArray]()
        for day, state in self.prediction.past():
            if (day := round(day, 6)) in days and day not in found:
                found[day] = state.copy()
        return found

    @cached_property
    def misses(self) -> dict[float, tuple[float, float]]:
        """By each later visit's day: the days since a restart, and the radius less the model's."""
        found, course = {}, self.course
        for visit in course.visits[1:]:
            since = visit.day - max(x for x in course.restarts if x < visit.day)
            found[visit.day] = since, visit.radius - self.radius(self.simulated[visit.day])
        return found

    @cached_property
    def patchiness(self) -> float:
        """The deviation of the speed's logarithm from place to place, as the past has shown it."""
        problem, missed, moved = self.prediction.problem, 0, 0
        solver, targets = problem.solver, pairwise(problem.targets)
        for (before, after), state in zip(targets, self.simulated.values(), strict=True):
            seen, earlier = (x.shown["tumor"] >= 0.5 for x in (after, before))
            known = solver.inside & (after.weight > 0.5)
            grown = solver.concentration(state) > self.course.threshold
            missed += int(np.count_nonzero((grown ^ seen) & known))
            moved += int(np.count_nonzero((earlier ^ seen) & known))
        return float(np.clip(missed / max(moved, 1), *_PATCHINESS))

    def radius(self, state: NDArray, threshold: float | None = None) -> float:
        return float(radius(self.prediction.millilitres(state, threshold or self.course.threshold)))

    def volume(self, size: ArrayLike) -> NDArray:
        """The millilitres of a radius, but no more than the brain has."""
        return np.minimum(volume(size), self._brain_ml)

    def band(self, futures: Sequence[Future], day: float) -> NDArray:
        """The 5% and 95% quantiles of the millilitres that a scan shows on a day.

        The members are combined with many levels of the pace, so few of them suffice. A steady
        member's radius is independent of its level. A treatment's effect depends on the pace.
        """
        rows = sorted((x.level, np.interp(day, x.days, x.radii)) for x in futures)
        levels, radii = np.transpose(rows)
        own = np.interp(_LEVELS, levels, radii) if self.follow_up else radii[:, None]
        return self.volume(np.quantile(own + self.change(_LEVELS, day), [0.05, 0.95]))

    @cached_property
    def _brain_ml(self) -> float:
        tissues = self.course.brain.tissues
        return float(tissues.data[..., :2].sum(dtype=float)) * tissues.grid.voxel_volume / 1000

    def change(self, level: float | NDArray, day: float) -> NDArray:
        return self.pace.change(level, max(day - self.today, 0))

    def steady(self) -> Iterator[Moment]:
        """The scenario in which the fitted rates go on."""
        problem = self.prediction.problem
        return self._run(problem.solver, self.prediction.model, problem.targets[-1])

    def likeliest(self) -> Iterator[tuple[float, NDArray, float]]:
        """The best fit's days, states and radii from the first visit on, then at the median pace.

        Under the follow-up prior, each past interval has the pace that leads to its visit.
        """
        course = self.course
        visits, days = course.visits, [x.day for x in course.visits]
        for day, state in self.prediction.past():
            day, own = round(day, 6), self.radius(state)
            if self.follow_up:
                n = int(np.searchsorted(days, day))
                if day == days[n]:
                    own = visits[n].radius
                else:
                    first = 0 if days[n - 1] in course.restarts else self.misses[days[n - 1]][1]
                    own += np.interp(day, days[n - 1 : n + 1], [first, self.misses[days[n]][1]])
            yield day, state, own
        yield from self.median()

    def median(self) -> Iterator[tuple[float, NDArray, float]]:
        """The part of `likeliest` that follows the last visit."""
        problem, given = self.prediction.problem, self.course.given
        paced = self._paced(problem.solver, self.fit.fine, given, problem.targets[-1], 0.5)
        for day, state, own in islice(paced, 1, None):
            yield day, state, own + float(self.change(0.5, day))

    def resized(self, state: NDArray, size: float) -> NDArray:
        """The state with the odds of its cells multiplied so that a scan shows that radius."""
        if not self.follow_up:
            return state
        solver, threshold = self.prediction.problem.solver, self.course.threshold
        level = self.prediction.level(state, float(self.volume(size)))
        odds = threshold * (1 - level) / (level * (1 - threshold))
        given: dict[str, Any] = {"_odds": odds, "_quiescence": 1.0}
        return solver.pointwise(solver.law.thinned(*symbols(list(given))), **given)(state, {})

    def of(self, member: Member, control: NDArray) -> Future:
        """`control` is the member's own fit."""
        course, prediction, (box, tissue) = self.course, self.prediction, self.prediction.medium
        noise = smooth_noise(box.grid, _PATCH, np.random.default_rng(member.number // 2))
        noise_here, patchiness = noise.resampled(box.grid).data, self.patchiness
        # A front finds the faster patches, so the median one is slower than the model.
        vigour = np.exp(patchiness * ((-1) ** member.number * noise_here - patchiness))
        # A calibration makes up for the error of its restarts, which so stays out of the forecast.
        speed = _STEADINESS * member.draws["speed"] - course.restart_error(member)
        control = control + course.controls.join({"log_speed": speed})
        given, level = member.model(course.given), member.levels["pace"]
        solver = ForwardSolver(
            box, tissue, course.controls.model(control, given), course.backend, vigour=vigour
        )
        last = course.scans_of(member, self.fit)[-1].on(prediction.problem.solver)
        curve = []
        for end in self._paced(solver, control, given, last, level):
            curve.append((end.day, end.radius))
        millilitres = float(self.volume(end.radius + self.change(level, end.day)))
        seen = prediction.visible(end.state, prediction.level(end.state, millilitres))
        seen = seen.with_data(np.rint(255 * seen.data).astype(np.uint8))
        days, radii = np.transpose(curve)
        return Future(level, days, radii, millilitres, seen)

    def _run(self, solver: ForwardSolver, model: Model, last: Target) -> Iterator[Moment]:
        today = self.today
        start = last.restart(model, solver)(self.simulated[today], solver.coefficients(model))
        later = solver.run(model, start, today, today + self.settings.days)
        for day, state in chain([(today, start)], later):
            yield Moment(day, state, self.radius(state, last.levels.threshold))

    def _paced(
        self, solver: ForwardSolver, control: NDArray, given: Model, last: Target, level: float
    ) -> Iterator[Moment]:
        """Under the follow-up prior, the front is as fast as that level of the pace needs.

        The model then changes the radius only by surgery and by radiotherapy that has not ended.
        The prior's patients had drugs, and some had just ended their radiotherapy.
        """
        controls, today, end = self.course.controls, self.today, self.today + self.settings.days
        if not self.follow_up:
            yield from self._run(solver, controls.model(control, given), last)
            return
        speed = np.interp(self.change(level, end), *self._speeds)
        model = controls.model(controls.join({"log_speed": math.log(speed)}, control), given)
        ahead = [x for x in given.treatments if x.kind != "chemotherapy" and x.end >= today]
        reference = self._untreated(solver)
        treated = solver.with_treatments([*reference.model.treatments, *ahead])
        untreated = None
        if jumps(treated.model.treatments, given.clearance_days, today, end):
            moments = self._run(reference, model, last)
            untreated = np.transpose([(x.day, x.radius) for x in moments])
        for moment in self._run(treated, model, last):
            effect = 0 if untreated is None else moment.radius - np.interp(moment.day, *untreated)
            yield moment._replace(radius=self.follow_up.radius + effect)

    def _untreated(self, solver: ForwardSolver) -> ForwardSolver:
        cavities = [x for x in solver.model.treatments if x.kind == "surgery"]
        return solver.with_treatments([x for x in cavities if x.start < self.today])

    @cached_property
    def _speeds(self) -> tuple[NDArray, NDArray]:
        """Gains of the radius, and the values of exp(log_speed) that make them."""
        course, prediction, days = self.course, self.prediction, self.settings.days
        travel = course.wave(prediction.model).travel(prediction.model) * days
        factor = _DETOUR * self._farthest / travel
        control = self.fit.fine + course.controls.join({"log_speed": math.log(factor)})
        solver, last = self._untreated(prediction.problem.solver), prediction.problem.targets[-1]
        moments = self._run(solver, course.controls.model(control), last)
        times, radii = np.transpose([(x.day - self.today, x.radius) for x in moments])
        fastest = math.exp(course.controls.split(control)["log_speed"])
        return np.maximum.accumulate(radii) - radii[0], fastest * np.maximum(times / days, 1e-3)

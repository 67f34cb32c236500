"""A tumor over a patient's visits: the rates that lead from each to the next, and what follows."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fem_sibia.backends.choice import Backend
from fem_sibia.growth import front, rates
from fem_sibia.growth.brain import Brain
from fem_sibia.growth.controls import Controls
from fem_sibia.growth.ensemble import PATCHES, Member
from fem_sibia.growth.laws import with_parameters
from fem_sibia.growth.mapped import MappedScan
from fem_sibia.growth.model import Levels, Model
from fem_sibia.growth.observation import visible
from fem_sibia.growth.pace import radius
from fem_sibia.growth.problem import Problem
from fem_sibia.growth.rates import Rates
from fem_sibia.growth.scan import Scan
from fem_sibia.growth.solver import ForwardSolver
from fem_sibia.growth.wave import TravellingWave
from fem_sibia.imaging.image import Image, transform
from fem_sibia.inverse.minimise import Optimiser
from fem_sibia.parallel.box import Box

_MARGIN = 14.0
"""Millimetres of tissue around the tumor."""
_HIDDEN, _FADING = 0.5, 90.0
"""Of the threshold: the most cells that a treatment may have left where a scan shows none. That
halves in so many days, since such cells would have shown by then."""
_RESTART = 0.065
"""The standard deviation of the speed's logarithm that restarts cause, for each mm of a voxel."""
_TRACE = 1e-9
"""A concentration that no scan can show."""
_EDGE = 8
"""The sharpness of a forecast's outline, which is then as uncertain as a drawn one."""
DRAWS = (*rates.SPREADS, "restart")
"""What a member draws to fit the visits again."""
_OPTIMISER = Optimiser(iterations=25, tolerance=3e-4, gradient_tolerance=1e-2, prefix="tumor_")


class Visit(NamedTuple):
    day: float
    """From the first."""
    scan: Scan
    """In the brain that the tumor grows in."""

    def volume_of(self, part: int) -> float:
        """The millilitres of the whole tumor (0), its core (1) or its cavity (2)."""
        image = self.scan.image
        return float(image.data[..., part].sum()) * image.grid.voxel_volume / 1000

    @property
    def millilitres(self) -> float:
        return self.volume_of(0)

    @property
    def radius(self) -> float:
        return float(radius(self.millilitres))


class Fit(NamedTuple):
    """Controls of `Rates`."""

    fine: NDArray
    coarse: NDArray
    weight: float
    """The prior's."""
    mismatch: float
    """The millimetres by which it misses the last outline."""


class LongitudinalProblem:
    """The visits in one `brain`, which this rank has whole. `given` has the treatments."""

    def __init__(
        self,
        brain: Brain,
        visits: Sequence[Visit],
        given: Model,
        levels: Levels,
        backend: Backend,
        outline_error: float = 0.0,
    ) -> None:
        self.brain, self.visits, self.backend = brain, visits, backend
        self.given = with_parameters(given, backend.forms, brain)
        assert levels.threshold
        self.threshold, self._outline_error = levels.threshold, outline_error
        self.levels, self.finest = levels, min(brain.levels)
        self.voxel = max(brain.tissues.grid.voxel_volume ** (1 / 3), 1.0)
        local = [transform(np.linalg.inv(brain.frame), x.scan.image.grid.corners()) for x in visits]
        self._region = transform(brain.frame, [np.min(local, (0, 1)), np.max(local, (0, 1))])
        self._media: dict[tuple[float, float], tuple[Box, NDArray]] = {}
        self._coarse = self.solver(max(brain.levels))
        self._tumor = visits[-1].scan.image.resampled(self._coarse.box.grid).data[..., 0]
        # The prior is on the front's own speed and length, which other laws have at other ρ and k.
        speed, length = rates.USUAL_SPEED, rates.USUAL_LENGTH
        usual = dict(
            zip(
                rates.SPREADS,
                np.log([speed, length, given.radiosensitivity, given.kill_rate]),
                strict=True,
            )
        )
        controls = Controls(Rates(usual), backend.forms, self.given)
        wave = self.wave(controls.model(controls.start(usual)))
        shifts = {"log_speed": math.log(2 / wave.speed), "log_length": -math.log(wave.length or 1)}
        self.rates = Rates({name: x + shifts.get(name, 0) for name, x in usual.items()}, 0, shifts)
        self.controls = Controls(self.rates, backend.forms, self.given)

    def wave(self, model: Model) -> TravellingWave:
        """The law's, in the last visit's tumor. A law that has none is refused."""
        return front.require_wave(self._coarse.wave(model, self._tumor, 0.0), self.threshold)

    def parameters(self, model: Model) -> dict[str, float]:
        """The law's own that are fitted. A field has its mean in the last visit's tumor."""
        return self._coarse.typical(model, self.controls.own, self._tumor)

    @cached_property
    def restarts(self) -> list[float]:
        """The days of the visits from whose outlines the model starts anew.

        A restart takes in its outline's error. So it waits until the tumor's trend has moved by
        twice that error, or the tumor itself by four times. A treatment makes one necessary, and
        so does the last visit.
        """
        days, radii = np.transpose([(x.day, x.radius) for x in self.visits])
        trend, found = abs(np.polyfit(days, radii, 1)[0]), [self.visits[0]]
        for visit in self.visits[1:]:
            start, error = found[-1], self._outline_error
            moved = max(trend * (visit.day - start.day), abs(visit.radius - start.radius) / 2)
            treated = any(x.start < visit.day and x.end >= start.day for x in self.given.treatments)
            if treated or moved >= 2 * error or visit is self.visits[-1]:
                found.append(visit)
        return [visit.day for visit in found]

    @cached_property
    def scans(self) -> list[MappedScan]:
        mobility = self.solver(self.finest, front.REACH).mobility()
        return [
            MappedScan(
                scan,
                scan.image,
                self.levels if scan.has_core else Levels(threshold=self.threshold),
                day,
                distance=front.signed_distance(scan.image, mobility, resected=day == 0)
                if day in self.restarts
                else None,
                hidden=self.threshold * self._hidden(day),
            )
            for day, scan in self.visits
        ]

    def _hidden(self, day: float) -> float:
        since = [max(day - x.end, 0) for x in self.given.treatments if x.start < day]
        return _HIDDEN * 0.5 ** min(min(since) / _FADING, 1) if since else 0.0

    def medium(self, voxel: float, margin: float = _MARGIN) -> tuple[Box, NDArray]:
        """A box around the tumor, and the tissue at its vertices."""
        if (voxel, margin) not in self._media:
            box = self.brain.box(voxel, self._region, margin)
            self._media[voxel, margin] = box, self.brain.tissue(box, self.given.sulci)
        return self._media[voxel, margin]

    def solver(
        self, voxel: float, margin: float = _MARGIN, model: Model | None = None
    ) -> ForwardSolver:
        return ForwardSolver(*self.medium(voxel, margin), model or self.given, self.backend)

    def calibrate(self) -> Fit:
        """From the speed that joins the volumes, on the coarsest mesh and then on the finest."""
        radii = [visit.radius for visit in self.visits if visit.day in self.restarts]
        speed = 1.5 * np.diff(radii).clip(0).sum() / self.visits[-1].day + 1e-9
        usual = self.rates.usual
        start = usual["log_speed"] + math.log(speed / rates.USUAL_SPEED)
        control = self.controls.start({**usual, "log_speed": start})
        problem = Problem(self._coarse, self.rates, self.scans, 0)
        for sharpness in (2, 8, None, None):
            unknowns = replace(self.rates, weight=problem.value(control) / PATCHES)
            problem = replace(problem, unknowns=unknowns)
            control = self._with_front(
                problem.solve(control, _OPTIMISER, sharpness).control, control
            )
        fine = control
        if len(self.brain.levels) > 1:
            problem = replace(problem, solver=self.solver(self.finest))
            fine = problem.solve(control, replace(_OPTIMISER, iterations=8)).control
            fine = self._with_front(fine, control)
        return Fit(fine, control, unknowns.weight, problem.mismatch(fine))

    def scans_of(self, member: Member, fit: Fit) -> list[MappedScan]:
        return [member.scan(seen, n, fit.mismatch) for n, seen in enumerate(self.scans)]

    def restart_error(self, member: Member) -> float:
        """What a member adds to the logarithm of the speed, since a restart is only a guess."""
        return _RESTART * self.voxel * member.draws["restart"]

    def refit(self, fit: Fit, member: Member) -> NDArray:
        """The fine control under a member's assumptions, by how far the coarse one moves."""
        moves = {name: spread * member.draws[name] for name, spread in rates.SPREADS.items()}
        model, scans = member.model(self.given), self.scans_of(member, fit)
        usual = {name: x + moves[name] for name, x in self.rates.usual.items()}
        unknowns = replace(self.rates, usual=usual, weight=fit.weight)
        problem = Problem(self.solver(max(self.brain.levels), model=model), unknowns, scans, 0)
        # What the visits do not determine follows the prior, too slowly for a line search.
        start = fit.coarse + self.controls.join({name: moves[name] for name in self._uninformed()})
        found = problem.solve(start.clip(*self.controls.bounds()), _OPTIMISER).control
        moved = self.controls.split(fit.fine + found - fit.coarse)
        moved["log_speed"] += self.restart_error(member)
        own = {name: moved[name].clip(*x.bounds) for name, x in self.controls.own.items()}
        return self._with_front(self.controls.join(moved | own), fit.fine)

    def _with_front(self, control: NDArray, before: NDArray) -> NDArray:
        """The control, but with the law's parameters from `before` if its own give no front."""
        wave = self._coarse.wave(self.controls.model(control), self._tumor, 0.0)
        if wave and wave.crossing(self.threshold) is not None:
            return control
        earlier = self.controls.split(before)
        return self.controls.join({name: earlier[name] for name in self.controls.own}, control)

    def _uninformed(self) -> list[str]:
        """The controls that have no effect between the visits."""
        end = self.visits[-1].day
        kinds = {x.kind for x in self.given.treatments if x.start < end and x.end >= 0}
        controls = {"radiotherapy": "log_radiosensitivity", "chemotherapy": "log_kill_rate"}
        return [name for kind, name in controls.items() if kind not in kinds]


@dataclass(frozen=True, eq=False)
class Prediction:
    """The finest mesh, wide enough for a forecast, and what a scan would show of a state on it."""

    course: LongitudinalProblem
    control: NDArray
    days: float
    """After the last visit."""
    reach: float = 0.0
    """Millimetres by which the tumor may grow, if that is more than at its fitted rates."""

    @cached_property
    def model(self) -> Model:
        return self.course.controls.model(self.control)

    @cached_property
    def medium(self) -> tuple[Box, NDArray]:
        travel = self.course.wave(self.model).travel(self.model) * self.days
        margin = max(_MARGIN + 1.3 * max(travel, self.reach), front.REACH)
        return self.course.medium(self.course.finest, margin)

    @cached_property
    def problem(self) -> Problem[Rates]:
        course = self.course
        solver = ForwardSolver(*self.medium, course.given, course.backend)
        return Problem(solver, course.rates, course.scans, 0)

    @cached_property
    def _drawn(self) -> tuple[NDArray, NDArray, NDArray]:
        """Each vertex's nearest in the tissue, its chance of being outlined, and their sums.

        An outline goes over a thin sulcus, but not into wider fluid.
        """
        solver, last = self.problem.solver, self.problem.targets[-1]
        tissue = self.medium[1][..., :2].sum(axis=3) >= 0.5
        closed = Image(ndimage.binary_closing(tissue) | tissue, solver.box.grid.affine)
        chance, inside = np.maximum(closed.blurred(0.5).data, last.shown["tumor"]), solver.inside
        nearest = ndimage.distance_transform_edt(~inside, None, False, True)
        nearest = np.ravel_multi_index(nearest, inside.shape)
        return nearest, chance, np.bincount(nearest.ravel(), chance.ravel(), inside.size)

    def millilitres(self, state: NDArray, threshold: float) -> float:
        seen = self._drawn[2][self.problem.solver.concentration(state).ravel() > threshold]
        return float(seen.sum()) * self.medium[0].cell_volume / 1000

    def level(self, state: NDArray, millilitres: float) -> float:
        """The concentration above which a state shows so many millilitres."""
        c = self.problem.solver.concentration(state).ravel()
        order = (some := np.flatnonzero(c > _TRACE))[np.argsort(-c[some])]
        volumes = np.cumsum(self._drawn[2][order]) * self.medium[0].cell_volume / 1000
        level = np.interp(millilitres, volumes, c[order]) if len(order) else 1
        return float(min(level, 1 - 1e-6))

    def visible(self, state: NDArray, threshold: float) -> Image:
        """The chance that a scan shows tumor."""
        nearest, chance, _ = self._drawn
        c = self.problem.solver.concentration(state)
        seen = visible(c, threshold, _EDGE).ravel()[nearest] * chance
        return Image(seen.astype(np.float32), self.medium[0].grid.affine)

    def past(self) -> Iterator[tuple[float, NDArray]]:
        """At each later visit, the state that was simulated, and then the one that restarts."""
        return self.problem.states(self.control)

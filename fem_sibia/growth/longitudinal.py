"""A tumor over a patient's visits: the rates that lead from each to the next, and what follows."""

import math
from collections.abc import Iterator, Mapping, Sequence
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
from fem_sibia.growth.laws import with_parameters
from fem_sibia.growth.mapped import MappedScan, Target
from fem_sibia.growth.model import Levels, Model
from fem_sibia.growth.observation import visible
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
_PATCHES = 8
"""The independent observations that the outlines are taken to be worth, beside the prior."""
_EDGE = 8
"""The sharpness of a forecast's outline, which is then as uncertain as a drawn one."""
_OPTIMISER = Optimiser(iterations=25, tolerance=3e-4, gradient_tolerance=1e-2, prefix="tumor_")


class Visit(NamedTuple):
    day: float
    """From the first."""
    scan: Scan
    """In the brain that the tumor grows in."""

    @property
    def millilitres(self) -> float:
        return float(self.scan.image.data[..., 0].sum()) * self.scan.image.grid.voxel_volume / 1000


class Fit(NamedTuple):
    """Controls of `Rates`."""

    fine: NDArray
    coarse: NDArray
    weight: float
    """The prior's."""


class LongitudinalProblem:
    """The visits in one `brain`, which this rank has whole. `given` has the treatments."""

    def __init__(
        self, brain: Brain, visits: Sequence[Visit], given: Model, levels: Levels, backend: Backend
    ) -> None:
        self.brain, self.visits, self.backend = brain, visits, backend
        self.given = with_parameters(given, backend.forms, brain)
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
        assert self.levels.threshold
        return front.require_wave(self._coarse.wave(model, self._tumor, 0.0), self.levels.threshold)

    def parameters(self, model: Model) -> dict[str, float]:
        """The law's own that are fitted. A field has its mean in the last visit's tumor."""
        return self._coarse.typical(model, self.controls.own, self._tumor)

    @cached_property
    def scans(self) -> list[MappedScan]:
        mobility = self.solver(self.finest, front.REACH).mobility()
        assert self.levels.threshold
        return [
            MappedScan(
                scan,
                scan.image,
                self.levels if scan.has_core else Levels(threshold=self.levels.threshold),
                day,
                distance=front.signed_distance(scan.image, mobility, resected=day == 0),
                hidden=self.levels.threshold * self._hidden(day),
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
        radii = np.cbrt([750 / np.pi * visit.millilitres for visit in self.visits])
        speed = 1.5 * np.diff(radii).clip(0).sum() / self.visits[-1].day + 1e-9
        usual = self.rates.usual
        start = usual["log_speed"] + math.log(speed / rates.USUAL_SPEED)
        control = self.controls.start({**usual, "log_speed": start})
        problem = Problem(self._coarse, self.rates, self.scans, 0)
        for sharpness in (2, 8, None, None):
            unknowns = replace(self.rates, weight=problem.value(control) / _PATCHES)
            problem = replace(problem, unknowns=unknowns)
            control = problem.solve(control, _OPTIMISER, sharpness).control
        fine = control
        if len(self.brain.levels) > 1:
            problem = replace(problem, solver=self.solver(self.finest))
            fine = problem.solve(control, replace(_OPTIMISER, iterations=8)).control
        return Fit(fine, control, unknowns.weight)

    def refit(
        self, fit: Fit, model: Model, scans: list[MappedScan], moves: Mapping[str, float]
    ) -> NDArray:
        """The fine control with the prior's centre moved, by how far the coarse one moves."""
        usual = {name: x + moves[name] for name, x in self.rates.usual.items()}
        unknowns = replace(self.rates, usual=usual, weight=fit.weight)
        problem = Problem(self.solver(max(self.brain.levels), model=model), unknowns, scans, 0)
        # What the visits do not determine follows the prior, too slowly for a line search.
        start = fit.coarse + self.controls.join({name: moves[name] for name in self._uninformed()})
        found = problem.solve(start.clip(*self.controls.bounds()), _OPTIMISER).control
        moved = self.controls.split(fit.fine + found - fit.coarse)
        own = {name: moved[name].clip(*x.bounds) for name, x in self.controls.own.items()}
        return self.controls.join(moved | own)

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

    @cached_property
    def model(self) -> Model:
        return self.course.controls.model(self.control)

    @cached_property
    def medium(self) -> tuple[Box, NDArray]:
        travel = self.course.wave(self.model).travel(self.model) * self.days
        margin = max(_MARGIN + 1.3 * travel, front.REACH)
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

    def visible(self, state: NDArray, threshold: float) -> Image:
        """The chance that a scan shows tumor."""
        nearest, chance, _ = self._drawn
        c = self.problem.solver.concentration(state)
        seen = visible(c, threshold, _EDGE).ravel()[nearest] * chance
        return Image(seen.astype(np.float32), self.medium[0].grid.affine)

    def past(self) -> Iterator[tuple[float, NDArray]]:
        """At each later visit, the state that was simulated, and then the one that restarts."""
        return self.problem.states(self.control)

    def future(
        self, carried: NDArray, model: Model, last: Target, vigour: NDArray | None = None
    ) -> Iterator[tuple[float, NDArray]]:
        """From the `last` visit on."""
        box, tissue = self.medium
        solver = self.problem.solver
        if vigour is not None:
            solver = ForwardSolver(box, tissue, model, self.course.backend, vigour=vigour)
        day = self.course.visits[-1].day
        state = last.restart(model, solver)(carried, solver.coefficients(model))
        yield day, state
        yield from solver.run(model, state, day, day + self.days)

"""The search for ρ, k and a few origins, whose misfit has many minima."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import SolverError
from fem_sibia.growth.mapped import MappedScan
from fem_sibia.growth.model import Model
from fem_sibia.growth.origins import RHO_RANGE, Origins
from fem_sibia.growth.problem import Problem
from fem_sibia.growth.search import SeedSearch, Tensors
from fem_sibia.growth.wave import TravellingWave
from fem_sibia.inverse.minimise import Outcome
from fem_sibia.settings.fit import TumorSettings

logger = logging.getLogger(__name__)

_MESHES = 3.0, 2.0
"""Millimetres. A front that a scan can measure is wider, and an estimate takes many solves."""
_FIRST_WIDTH = 2.5
"""Millimetres: the infiltration length that the weights of the starts are chosen for."""
_ASTRAY = 1.4
"""A misfit that grows so much on a finer mesh has lost a small core, and with it the gradient."""
_RESOLVED = 0.4
"""The least infiltration length, in spacings, at which halving the mesh moves ρ and k under 15%."""
_POLISHES = 8
"""Further solves, while each gains a tenth. A law's parameter often trades against ρ and k along a
curved valley, in which the usual tolerance stops too soon."""
_PROFILE_FACTORS = (2**0.5, 2.0)


class OriginSearch(SeedSearch[Origins]):
    _UNKNOWNS = Origins
    rivals: tuple[tuple[Origins, NDArray], ...] = ()
    """Where the other starts ended, if they fit about as well."""

    @staticmethod
    def meshes(finest: float, settings: TumorSettings) -> list[float]:
        widest = 2 * settings.seed_sigma
        last = finest if settings.resolution else max(finest, min(_MESHES[-1], widest))
        return sorted({last, *(max(min(x, widest), last) for x in _MESHES)}, reverse=True)

    def follow(
        self, seen: MappedScan, voxel: float, tensors: Tensors | None, last: bool
    ) -> Outcome:
        """Until the map is finished, one start on the coarsest mesh serves."""
        self._tensors, (starts, spread) = tensors, self._starts(seen)
        coarsest, *finer = sorted(self.brain.levels, reverse=True)
        solver = self.solver(coarsest, seen)
        optimiser, ends = self.optimiser(solver), []
        if self.begun and len(self.problem.unknowns.centres) == len(starts[0].centres):
            seed, model = self.problem.controls.seed(self.control), self.model()
            centres = seen.from_scan(self.problem.scans[-1].to_scan(seed.centres))
            carried = replace(starts[0], centres=centres, weights=seed.weights)
            problem = self._problem(solver, carried, seen)
            rates = {"log_rho": np.log(model.rho), "log_k": np.log(model.total_diffusivity)}
            ends.append((problem, problem.solve(problem.controls.start(rates, model), optimiser)))
        for n in range(len(ends), len(starts)):
            if ends and not last:
                break
            problem = self._problem(solver, starts[n], seen)
            start = self._start(problem, spread, first=n == 0)
            try:
                ends.append((problem, problem.approach(start, optimiser)))
            except SolverError as error:  # one start may stray to rates whose gradient overflows
                if not ends and n == len(starts) - 1:
                    raise
                logger.info("start %d is given up: %s", n + 1, error)
            else:
                logger.info("start %d: misfit %.4g", n + 1, ends[-1][1].values[-1])
        if not last:
            return self._keep(*ends[0])
        outcome = self._keep(*self._anchored(ends))
        for mesh in finer:
            problem = self._problem(self.solver(mesh, seen), self.problem.unknowns, seen)
            optimiser, limit = self.optimiser(problem.solver), _ASTRAY * outcome.values[-1]
            outcomes = [problem.solve(self.control, optimiser)]
            if outcomes[0].values[-1] > limit:
                outcomes.append(problem.approach(self.control, optimiser))
            outcome = self._keep(problem, min(outcomes, key=lambda x: x.values[-1]))
        spacing = self.problem.solver.box.spacing
        if not self.settings.resolution and voxel < spacing and self.unresolved() > 1:
            logger.info("the front is too narrow for a mesh of %g mm; refining it", spacing)
            self.brain.add_level(mesh := max(voxel, spacing / 2))
            problem = self._problem(self.solver(mesh, seen), self.problem.unknowns, seen)
            outcome = self._keep(problem, problem.solve(self.control, optimiser))
        for _ in range(_POLISHES * bool(self.problem.controls.own)):
            optimiser = self.optimiser(self.problem.solver)
            tight = replace(optimiser, tolerance=optimiser.tolerance / 1000, gradient_tolerance=0)
            outcome = self._keep(self.problem, self.problem.solve(self.control, tight))
            if outcome.values[-1] > 0.9 * outcome.values[0]:
                break
        return outcome

    def first(self, seen: MappedScan, tensors: Tensors | None) -> tuple[Problem[Origins], NDArray]:
        self._tensors, (starts, spread) = tensors, self._starts(seen)
        problem = self._problem(self.solver(min(self.brain.levels), seen), starts[0], seen)
        return problem, self._start(problem, spread, first=True)

    def wave(self, model: Model) -> TravellingWave | None:
        """The law's, in the observed tumor and at the time of the scan."""
        target = self.problem.targets[-1]
        return target.solver.wave(model, target.shown["tumor"], 1.0)

    def unresolved(self) -> float:
        """The narrowest infiltration length that the mesh resolves, over the estimate's.

        It is 0 for a law whose front has no tail.
        """
        wave = self.wave(model := self.model())
        length = wave.infiltration_length(model) if wave else 0
        return length and _RESOLVED * self.problem.solver.box.spacing / length

    def origins(self) -> NDArray:
        return self.problem.unknowns.points(self.problem.controls.split(self.control))

    def _starts(self, seen: MappedScan) -> tuple[list[Origins], float]:
        """The seeds to search from, and the k whose front travels as far as the tumor is deep."""
        foci, settings = [x for x in self._locate(seen) if not x.is_speck], self.settings
        spread = _FIRST_WIDTH * foci[0].depths.max()
        starts = Origins.starts(foci, settings.seed_gaussians, settings.seed_sigma, spread)
        return list(starts), spread

    def _start(self, problem: Problem[Origins], spread: float, first: bool) -> NDArray:
        k = max(self.given.total_diffusivity, spread / 8) if first else spread
        return _sized(problem, problem.controls.start({"log_k": np.log(k)}))

    def profile(self) -> list[dict[str, Any]]:
        """The misfit's profile. If it comes upon a better optimum, that becomes the estimate."""
        rows, better = self._profile()
        if better is not None:
            problem = self.problem
            self._keep(problem, problem.solve(better, self.optimiser(problem.solver)))
            rows, _ = self._profile()
        return rows

    def _anchored(
        self, free: list[tuple[Problem[Origins], Outcome]]
    ) -> tuple[Problem[Origins], Outcome]:
        """The best of the minima under the prior, whose weight is the least misfit without it."""
        least, ends = np.array(min(outcome.values[-1] for _, outcome in free)), []
        for problem, outcome in free:
            problem = replace(problem, unknowns=replace(problem.unknowns, misfit=least))
            ends.append((problem, problem.solve(outcome.control, self.optimiser(problem.solver))))
        best, *others = sorted(ends, key=lambda end: end[1].values[-1])
        limit = 1.1 * best[1].values[-1]
        self.rivals = tuple(
            (x.unknowns, end.control) for x, end in others if end.values[-1] < limit
        )
        return best

    def _profile(self) -> tuple[list[dict[str, Any]], NDArray | None]:
        """The least misfit with ρ, and then k, held at multiples of its estimate.

        Also returns the control of a clearly lower misfit than the estimate's, if there is one.
        """
        problem, best = self.problem, self.control
        rows, value = [], max(problem.value(best), 1e-300)
        lowest, better = 0.98 * value, None
        for name, held in ("rho", "log_rho"), ("total_diffusivity", "log_k"):
            logger.info("profiling the misfit along %s", name)
            found = {1.0: (value, best)}
            for sign in (-1, 1):
                control = best
                for factor in np.power(_PROFILE_FACTORS, sign):
                    target = problem.controls.split(best)[held] + np.log(factor)
                    outcome = self._holding(control, held, target)
                    control = outcome.control
                    found[float(factor)] = outcome.values[-1], control
            for factor, (misfit, control) in sorted(found.items()):
                model = problem.controls.model(control)
                row = {"parameter": name, "factor": factor, "rho": model.rho}
                row |= {"total_diffusivity": model.total_diffusivity}
                rows.append(row | {"relative_misfit": misfit / value})
                if misfit < lowest and (control == control.clip(*problem.controls.bounds())).all():
                    lowest, better = misfit, control
        return rows, better

    def _holding(self, control: NDArray, name: str, held: float) -> Outcome:
        """Minimise with one of ρ and k held, and the other first moved to make up for it."""
        problem, controls = self.problem, self.problem.controls
        low, high = (controls.join({name: held}, ends) for ends in controls.bounds())
        values, (other,) = controls.split(control), {"log_rho", "log_k"} - {name}
        # The tumor's size mostly fixes the product of the two, which is only a first guess.
        start = controls.join({other: values[other] + values[name] - held}, control).clip(low, high)
        if name == "log_k":
            start = min(start, _sized(problem, start), key=problem.value)
        optimiser = self.optimiser(problem.solver)
        optimiser = replace(optimiser, tolerance=max(optimiser.tolerance, 0.003))
        return problem.solve(start, optimiser, bounds=(low, high))


def _sized(problem: Problem[Origins], control: NDArray) -> NDArray:
    """With the ρ that gives the observed volume: a tumor that dies out has no gradient."""
    low, high = np.log(RHO_RANGE)
    for _ in range(6):
        control = problem.controls.join({"log_rho": (middle := (low + high) / 2)}, control)
        small = problem.targets[-1].excess(problem.state(control)) < 0
        low, high = (middle, high) if small else (low, middle)
    return control

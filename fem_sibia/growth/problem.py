"""The inverse tumor problem, (9) of Scheufele et al.: which seed grows into the observed tumor."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.growth.habitat import Habitat
from fem_sibia.growth.origins import Origins
from fem_sibia.growth.tumor import GrowthModel, Levels
from fem_sibia.growth.weights import Weights
from fem_sibia.inverse.minimise import Optimiser, Outcome, minimise
from fem_sibia.inverse.tape import Field, Objective, Term, apply
from fem_sibia.inverse.terms import Squares, Visibility

logger = logging.getLogger(__name__)

Unknowns = Weights | Origins

SHARPNESS = 4
"""Of the observation model: 90% of its step lies within a factor 2 of the threshold's odds."""
_CORE_EMPHASIS = 0.5
"""In an estimate, the core's misfit counts as the tumor's volume over the core's, to this power."""
_CORE_WEIGHT = 0.5
"""The same weight otherwise. A given ρ and k fix the front's width, so the two levels conflict."""
_PROFILE_FACTORS = (2**0.5, 2.0)


@dataclass(frozen=True, eq=False)
class TumorProblem:
    """What is `observed` is an `Observation` at the vertices: (X, Y, Z, 3)."""

    habitat: Habitat
    unknowns: Unknowns
    beta_p: float
    levels: Levels = Levels()

    def model(self, control: NDArray) -> GrowthModel:
        return self.unknowns.model(control, self.habitat.model)

    def record(self, control: Field, sharpness: int = SHARPNESS) -> tuple[list[Field], list[Term]]:
        """What a scan would show of the tumor and its core, and the regularisers, on the tape."""
        box = self.habitat.box
        seed, coefficients, terms = self.unknowns.record(self.habitat, control)
        grown = apply(self.habitat.growth(self.model(control.array)), seed, coefficients)
        seen = [
            grown if threshold is None else apply(Visibility(threshold, sharpness), grown)
            for threshold in self.levels.thresholds
        ]
        return seen, [(Squares(box.comm, self.beta_p * box.cell_volume), [seed]), *terms]

    def forward(self, control: NDArray) -> NDArray:
        """`record`'s whole tumor, at this rank's vertices."""
        results = []

        def build(field: Field) -> list[Term]:
            seen, regularisers = self.record(field)
            results.append(seen[0].array)
            return regularisers

        Objective(build, Field(control, MPI.COMM_SELF)).close()
        return results[0]

    def objective(
        self, observed: NDArray, control: NDArray, sharpness: int = SHARPNESS
    ) -> Objective:
        """J_T = D_c + β_p ½‖Φp‖², with a D_c for each level."""
        box = self.habitat.box
        *targets, weight = np.array(np.moveaxis(observed, -1, 0), self.habitat.dtype, order="C")
        volumes = [box.vertex_columns.sum((target * weight).sum()) for target in targets]
        ratio = min(volumes[0] / max(volumes[1], 1e-9), 25.0)
        emphases = (
            1.0,
            ratio**_CORE_EMPHASIS if isinstance(self.unknowns, Origins) else _CORE_WEIGHT,
        )
        misfits = [
            Squares(box.comm, emphasis * box.cell_volume * weight, target)
            for emphasis, target in zip(emphases, targets, strict=True)
        ]

        def build(field: Field) -> list[Term]:
            seen, regularisers = self.record(field, sharpness)
            return [(misfit, [x]) for misfit, x in zip(misfits, seen, strict=False)] + regularisers

        return Objective(build, Field(control, MPI.COMM_SELF))

    def solve(
        self, observed: NDArray, control: NDArray, optimiser: Optimiser, *, cold: bool = False
    ) -> Outcome:
        """Minimise from `control`. From a `cold` one, the model is approached in steps.

        A sharp threshold gives no gradient to a tumor that is far from it, and the time steps of
        the first guess of ρ may not suit the last.
        """
        rounds = [SHARPNESS]
        if cold and isinstance(self.unknowns, Origins):
            control = self._sized(observed, control)
        if cold and (self.levels.threshold is not None or isinstance(self.unknowns, Origins)):
            rounds = [1, 2, SHARPNESS]
        for sharpness in rounds:
            outcome = self._minimise(
                observed, control, optimiser, self.unknowns.bounds(), sharpness
            )
            control = outcome.control
        return outcome

    def profile(
        self, observed: NDArray, best: NDArray, optimiser: Optimiser
    ) -> tuple[list[dict[str, Any]], NDArray | None]:
        """The least misfit with ρ, and then k, held at multiples of its estimate.

        Also returns the control of a clearly lower misfit than the estimate's, if there is one.
        """
        rows, value = [], max(self._value(observed, best), 1e-300)
        lowest, better = 0.98 * value, None
        for index, name in enumerate(("rho", "total_diffusivity")):
            logger.info("profiling the misfit along %s", name)
            found = {1.0: (value, best)}
            for sign in (-1, 1):
                control = best
                for factor in np.power(_PROFILE_FACTORS, sign):
                    held = best[index] + np.log(factor)
                    outcome = self._holding(observed, control, index, held, optimiser)
                    control = outcome.control
                    found[float(factor)] = outcome.values[-1], control
            for factor, (misfit, control) in sorted(found.items()):
                model = self.model(control)
                row = {"parameter": name, "factor": factor, "rho": model.rho}
                row |= {"total_diffusivity": model.total_diffusivity}
                rows.append(row | {"relative_misfit": misfit / value})
                if misfit < lowest and np.array_equal(
                    control, control.clip(*self.unknowns.bounds())
                ):
                    lowest, better = misfit, control
        return rows, better

    def _holding(
        self, observed: NDArray, control: NDArray, index: int, held: float, optimiser: Optimiser
    ) -> Outcome:
        """Minimise with one coefficient held, and the other first moved to make up for it."""
        low, high = self.unknowns.bounds()
        low[index] = high[index] = held
        start = control.clip(low, high)
        # The tumor's size mostly fixes the product of the two, which is only a first guess.
        start[1 - index] -= held - control[index]
        guesses = [start.clip(low, high)]
        if index == 1:
            guesses.append(self._sized(observed, guesses[0]))
        start = min(guesses, key=lambda guess: self._value(observed, guess))
        optimiser = replace(optimiser, tolerance=max(optimiser.tolerance, 0.003))
        return self._minimise(observed, start, optimiser, (low, high), SHARPNESS)

    def _sized(self, observed: NDArray, control: NDArray) -> NDArray:
        """With the ρ that gives the observed volume: a tumor that dies out has no gradient."""
        columns, control = self.habitat.box.vertex_columns, control.copy()
        low, high = (bound[0] for bound in self.unknowns.bounds())
        for _ in range(6):
            control[0] = (low + high) / 2
            small = (
                columns.sum(np.sum((self.forward(control) - observed[..., 0]) * observed[..., 2]))
                < 0
            )
            low, high = (control[0], high) if small else (low, control[0])
        return control

    def _value(self, observed: NDArray, control: NDArray) -> float:
        objective = self.objective(observed, control)
        value = sum(objective.terms)
        objective.close()
        return value

    def _minimise(
        self,
        observed: NDArray,
        control: NDArray,
        optimiser: Optimiser,
        bounds: tuple[NDArray, NDArray],
        sharpness: int,
    ) -> Outcome:
        objective = self.objective(observed, control, sharpness)
        outcome = minimise(objective, optimiser, size=self.unknowns.size, bounds=bounds)
        objective.close()
        return outcome

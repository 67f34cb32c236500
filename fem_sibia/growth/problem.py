"""The inverse tumor problem, (9) of Scheufele et al.: which unknowns grow into what was seen."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol

from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.growth.habitat import Habitat
from fem_sibia.growth.model import Model, Seed
from fem_sibia.growth.observation import Observation, Target
from fem_sibia.inverse.minimise import Optimiser, Outcome, minimise
from fem_sibia.inverse.tape import Field, Objective, Term, apply
from fem_sibia.inverse.terms import squares

Bounds = tuple[NDArray, NDArray]


class Unknowns(Protocol):
    """A seed and any of the model's coefficients, as functions of one control for TAO."""

    SHARPNESS: ClassVar[int]
    """Of the thresholds in the misfit."""

    def bounds(self) -> Bounds: ...

    def seed(self, control: NDArray) -> Seed: ...

    def model(self, control: NDArray, given: Model) -> Model: ...

    def size(self, change: NDArray) -> float:
        """Of a change of the control, against a sensible first step."""

    def emphasis(self, ratio: float) -> float:
        """The weight of the core's misfit, in a tumor `ratio` times as large as its core."""

    def record(self, habitat: Habitat, control: Field) -> tuple[Field, Field, list[Term]]:
        """c(0), (ρ, k) or all of the model's `coefficients`, and any priors, on the tape."""


@dataclass(frozen=True, eq=False)
class Problem[U: Unknowns]:
    """The model is the habitat's, and the observations are in the order of their times.

    One that has a front restarts the model, so that errors do not pile up from visit to visit.
    """

    habitat: Habitat
    unknowns: U
    observations: Sequence[Observation]
    beta_p: float

    @cached_property
    def targets(self) -> list[Target]:
        return [observation.on(self.habitat) for observation in self.observations]

    def model(self, control: NDArray) -> Model:
        return self.unknowns.model(control, self.habitat.model)

    def concentration(self, control: NDArray) -> NDArray:
        """At the last observation, on this rank's vertices."""
        *_, last = self.states(control)
        return last[1]

    def states(self, control: NDArray) -> Iterator[tuple[float, NDArray]]:
        """As `Habitat.run` gives them. Each observation with a front adds the restarted one."""
        habitat, model, time = self.habitat, self.model(control), 0.0
        state = habitat.seeded(self.unknowns.seed(control))
        for seen, target in zip(self.observations, self.targets, strict=True):
            states = habitat.run(model, state, time, seen.time)
            for time, state in states:
                yield time, state
            if seen.nearness:
                time, state = seen.time, target.restart(habitat)([state, model.coefficients])
                yield time, state

    def objective(self, control: NDArray, sharpness: int | None = None) -> Objective:
        """J_T = Σ D_c + β_p ½‖Φp‖², with a D_c for each level of each observation."""
        habitat, model = self.habitat, self.model(control)
        sharpness = sharpness or self.unknowns.SHARPNESS

        def build(field: Field) -> list[Term]:
            state, coefficients, terms = self.unknowns.record(habitat, field)
            terms.append((squares(state.comm, self.beta_p * habitat.box.cell_volume), [state]))
            time = 0.0
            for seen, target in zip(self.observations, self.targets, strict=True):
                for _, step in habitat.steps(model, time, seen.time):
                    state = apply(step, state, coefficients)
                if seen.time:
                    terms += target.misfits(state, sharpness, self.unknowns.emphasis)
                if seen.nearness and seen is not self.observations[-1]:
                    state = apply(target.restart(habitat), state, coefficients)
                time = seen.time
            return terms

        return Objective(build, Field(control, MPI.COMM_SELF))

    def value(self, control: NDArray) -> float:
        objective = self.objective(control)
        value = sum(objective.terms)
        objective.close()
        return value

    def solve(
        self,
        control: NDArray,
        optimiser: Optimiser,
        sharpness: int | None = None,
        bounds: Bounds | None = None,
    ) -> Outcome:
        objective, unknowns = self.objective(control, sharpness), self.unknowns
        bounds = bounds or unknowns.bounds()
        outcome = minimise(objective, optimiser, size=unknowns.size, bounds=bounds)
        objective.close()
        return outcome

    def approach(self, control: NDArray, optimiser: Optimiser) -> Outcome:
        """Solve from afar, where a sharp threshold gives no gradient."""
        for sharpness in (1, 2):
            control = self.solve(control, optimiser, sharpness).control
        return self.solve(control, optimiser)

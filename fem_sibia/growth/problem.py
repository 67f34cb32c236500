"""The inverse tumor problem, (9) of Scheufele et al.: which unknowns grow into what was seen."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.growth.controls import Controls, Named, Unknowns
from fem_sibia.growth.mapped import MappedScan, Target
from fem_sibia.growth.model import Model
from fem_sibia.growth.solver import ForwardSolver
from fem_sibia.inverse.minimise import Optimiser, Outcome, minimise
from fem_sibia.inverse.tape import Field, NamedObjective, Objective, Term
from fem_sibia.inverse.terms import squares

Bounds = tuple[NDArray, NDArray]


@dataclass(frozen=True, eq=False)
class Problem[U: Unknowns]:
    """The model is the solver's, and the scans are in the order of their times.

    One that has a signed distance restarts the model, so that errors do not pile up.
    """

    solver: ForwardSolver
    unknowns: U
    scans: Sequence[MappedScan]
    beta_p: float

    @cached_property
    def controls(self) -> Controls[U]:
        return Controls(self.unknowns, self.solver.law.forms, self.solver.model)

    @cached_property
    def targets(self) -> list[Target]:
        return [scan.on(self.solver) for scan in self.scans]

    def state(self, control: NDArray, time: float | None = None) -> NDArray:
        """On this rank's vertices: at the last scan, or at an earlier time."""
        *_, last = self.states(control, time)
        return last[1]

    def states(self, control: NDArray, end: float | None = None) -> Iterator[tuple[float, NDArray]]:
        """As `ForwardSolver.run` gives them. Each scan that restarts the model adds that state."""
        solver, model, time = self.solver, self.controls.model(control), 0.0
        coefficients = solver.coefficients(model)
        state = solver.start()(solver.seeded(self.controls.seed(control)), coefficients)
        for scan, target in zip(self.scans, self.targets, strict=True):
            states = solver.run(model, state, time, min(scan.time, end or scan.time))
            for time, state in states:
                yield time, state
            if end and end <= scan.time:
                return
            if scan.distance:
                time, state = scan.time, target.restart(model)(state, coefficients)
                yield time, state

    def mismatch(self, control: NDArray) -> float:
        """The mean millimetres between the last scan's outline and the model's. Collective."""
        target, columns = self.targets[-1], self.solver.box.vertex_columns
        grown = self.solver.concentration(self.state(control, self.scans[-1].time))
        grown, seen = grown > (target.levels.threshold or 0.5), target.shown["tumor"] > 0.5
        weight = target.weight * self.solver.inside
        apart, whole = (columns.sum(weight[x].sum()) for x in (grown ^ seen, grown | seen))
        # The surface is taken to be a ball's.
        return apart * self.solver.box.spacing / max(36 * math.pi * whole**2, 1) ** (1 / 3)

    def objective(self, control: NDArray, sharpness: int | None = None) -> Objective:
        """J_T = Σ D + β_p ½‖Φp‖² + priors, with a D for each observation, of TAO's vector."""
        terms = partial(self._terms, self.controls.model(control), sharpness)
        return Objective(lambda x: terms(self.controls.named(x)), Field(control, MPI.COMM_SELF))

    def named_objective(self, control: NDArray) -> NamedObjective:
        """The same with a control for each name, for callers."""
        values = {n: Field(x, MPI.COMM_SELF) for n, x in self.controls.split(control).items()}
        bounds = {name: (x.low, x.high) for name, x in self.controls.layout.items()}
        terms = partial(self._terms, self.controls.model(control), None)
        return NamedObjective(terms, values, bounds)

    def _terms(self, model: Model, sharpness: int | None, values: Named) -> list[Term]:
        """The time steps and the shape of a restart's front are those that suit `model`."""
        solver, sharpness = self.solver, sharpness or self.unknowns.SHARPNESS
        seed, coefficients, terms = self.controls.record(solver, values)
        terms.append((squares(seed.comm, self.beta_p * solver.box.cell_volume), [seed]))
        state, now = solver.start()(seed, coefficients), 0.0
        pairs = list(zip(self.scans, self.targets, strict=True))
        measured = {x.time for target in self.targets for x in target.measurements}
        for time in sorted(measured | {scan.time for scan in self.scans}):
            for _, step in solver.steps(model, now, time):
                state = step(state, coefficients)
            for target in self.targets if time else ():
                terms += target.misfits(
                    time, state, coefficients, sharpness, self.unknowns.emphasis
                )
            for target in (x for scan, x in pairs[:-1] if scan.time == time and scan.distance):
                state = target.restart(model)(state, coefficients)
            now = time
        return terms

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
        objective, controls = self.objective(control, sharpness), self.controls
        outcome = minimise(
            objective, optimiser, size=controls.size, bounds=bounds or controls.bounds()
        )
        objective.close()
        return outcome

    def approach(self, control: NDArray, optimiser: Optimiser) -> Outcome:
        """Solve from afar, where a sharp threshold gives no gradient."""
        for sharpness in (1, 2):
            control = self.solve(control, optimiser, sharpness).control
        return self.solve(control, optimiser)

"""The unknowns of a series of visits: ρ and k in days, and the sensitivities to treatment."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import ufl
from mpi4py import MPI

from fem_sibia.growth.controls import Coefficient, Control, Named
from fem_sibia.growth.model import Seed
from fem_sibia.growth.solver import ForwardSolver
from fem_sibia.inverse.tape import Field, Term
from fem_sibia.inverse.terms import squares

SPREADS = {"log_speed": 2.0, "log_length": 0.6, "log_radiosensitivity": 0.6, "log_kill_rate": 0.7}
"""The prior's standard deviation of each control."""
USUAL_SPEED, USUAL_LENGTH = 0.1, 2.5
"""In mm/day and mm."""
_RANGES = {"log_speed": (1e-3, 1.5), "log_length": (0.6, 10)}
_RANGES |= {"log_radiosensitivity": (1e-4, 1), "log_kill_rate": (1e-5, 1)}


@dataclass(frozen=True, eq=False)
class Rates:
    """The controls are the logarithms of the speed v = 2√(kρ), the length λ = √(k/ρ), α and κ.

    Visits tell v well, and λ less so. There is no seed: the first visit starts the model.
    """

    SHARPNESS: ClassVar[int] = 24
    """A softer step costs more on a flat front, as after treatment, and so would steepen it."""
    COEFFICIENTS: ClassVar[Mapping[str, Coefficient]] = {
        "rho": Coefficient(lambda v, n: ufl.exp(v - n) / 2, ("log_speed", "log_length")),
        "k": Coefficient(lambda v, n: ufl.exp(v + n) / 2, ("log_speed", "log_length")),
        "radiosensitivity": Coefficient(ufl.exp, ("log_radiosensitivity",)),
        "kill_rate": Coefficient(ufl.exp, ("log_kill_rate",)),
    }
    FIRST_STEP: ClassVar[float] = 0.1

    usual: Mapping[str, float]
    """The prior's centre."""
    weight: float = 0.0
    """The misfit that is worth a unit of χ²/2."""
    shifts: Mapping[str, float] | None = None
    """Of the controls' ranges, for a law whose front is not the logistic one."""

    def controls(self) -> dict[str, Control]:
        shifts = self.shifts or {}
        return {
            name: Control(math.log(low) + shifts.get(name, 0), math.log(high) + shifts.get(name, 0))
            for name, (low, high) in _RANGES.items()
        }

    def seed(self, values: Named) -> Seed:
        return Seed.none()

    def emphasis(self, ratio: float) -> float:
        """A core follows the model less well than the outline that is to be forecast."""
        return 0.25

    def record(self, solver: ForwardSolver, values: Named) -> tuple[Field, list[Term]]:
        priors: list[Term] = [
            (
                squares(MPI.COMM_SELF, self.weight / spread**2, np.array(self.usual[name])),
                [values[name]],
            )
            for name, spread in SPREADS.items()
        ]
        return Field(np.zeros(solver.inside.shape, solver.dtype), solver.box.comm), priors

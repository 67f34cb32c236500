"""The paper's unknowns: the weights p ≥ 0 of a fixed basis of Gaussians, with ρ and k given."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from fem_sibia.backends.pointwise.operators import PointwiseOperator
from fem_sibia.backends.pointwise.symbols import symbols
from fem_sibia.forms import seed as forms
from fem_sibia.growth.controls import Coefficient, Control, Named
from fem_sibia.growth.model import Seed
from fem_sibia.growth.observation import SHARPNESS
from fem_sibia.growth.solver import ForwardSolver
from fem_sibia.inverse.tape import Field, Term, apply
from fem_sibia.inverse.terms import Linear


@dataclass(frozen=True, eq=False)
class Weights:
    """p = scale · (exp(q) − 1), for the control `seed_weights`, q ≥ 0.

    Growth multiplies a weight by up to exp(ρ), and then saturates. With each `scale` the inverse
    of that gain, the tumor responds evenly to q from 0 to the bound at p = 1.
    """

    SHARPNESS: ClassVar[int] = SHARPNESS
    COEFFICIENTS: ClassVar[Mapping[str, Coefficient]] = {}
    FIRST_STEP: ClassVar[float] = 1.0

    centres: NDArray
    sigmas: NDArray
    scale: NDArray

    @classmethod
    def scaled_for(cls, solver: ForwardSolver, centres: NDArray, sigmas: NDArray) -> "Weights":
        steps, values = (
            [solver.start(), solver.growth(solver.model)],
            solver.coefficients(solver.model),
        )
        state = np.zeros(solver.inside.shape, solver.dtype)
        for step in steps:
            state = step(state, values)
        gain: Any = np.ones_like(state) * solver.law.cells[:, None, None, None]
        for operator, names in reversed(steps):
            gain = operator.adjoint(gain, [True, *[False] * len(names)])[0]
        shares = solver.gaussians(centres, sigmas).shares(gain)
        return cls(centres, sigmas, 1 / np.maximum(shares, 1))

    def like(self, centres: NDArray, control: NDArray) -> NDArray:
        """The control that comes nearest to that of a basis with other centres."""
        from scipy import spatial

        distance, nearest = spatial.KDTree(centres).query(self.centres, k=4)
        closeness = np.exp(-((distance / self.sigmas[:, None]) ** 2))
        known = np.append(control, 0)[nearest]
        mean = np.vecdot(closeness, known) / np.maximum(closeness.sum(axis=1), 0.1)
        return mean.clip(0, np.log1p(1 / self.scale))

    def controls(self) -> dict[str, Control]:
        return {"seed_weights": Control(0.0, np.log1p(1 / self.scale), self.scale.shape)}

    def seed(self, values: Named) -> Seed:
        weights = self._weights()([values["seed_weights"]])
        return Seed(self.centres, self.sigmas, weights).part(weights > 0)

    def emphasis(self, ratio: float) -> float:
        """A given ρ and k fix the front's width, so the two levels conflict: the tumor's wins."""
        return 0.5

    def record(self, solver: ForwardSolver, values: Named) -> tuple[Field, list[Term]]:
        basis = solver.gaussians(self.centres, self.sigmas)
        weights = apply(self._weights(), values["seed_weights"])
        return apply(Linear(basis.field, basis.transpose), weights, comm=solver.box.comm), []

    def _weights(self) -> PointwiseOperator:
        return PointwiseOperator(
            forms.basis_weight(*symbols("q scale")), ["q"], {"scale": self.scale}
        )

"""An `Observation` at the vertices of a box, and its term of the objective."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.core.expr import Expr

from fem_sibia.backends.law import GrowthLaw
from fem_sibia.backends.pointwise.binding import traced
from fem_sibia.backends.pointwise.operators import PointwiseFunctional, PointwiseOperator
from fem_sibia.backends.pointwise.symbols import names_in, symbol, symbols
from fem_sibia.errors import InputError
from fem_sibia.forms import observation as forms
from fem_sibia.growth.model import Levels
from fem_sibia.growth.solver import ForwardSolver, Step
from fem_sibia.imaging.image import Image
from fem_sibia.inverse.tape import Field, Term, apply
from fem_sibia.settings.forms import Observation

SHARPNESS = 4
"""Of `forms.observation`: 90% of its step lies within a factor 2 of the threshold's odds."""
_FLAT = 0.05
"""An expression that varies by less than this says little about standardised data."""


def segmentation(levels: Levels) -> dict[str, Observation]:
    """Our own observations of a tumor: its outlines, or its concentration."""
    found = {
        "tumor": Observation(forms.outline if levels.threshold else forms.concentration, "tumor")
    }
    return found | (
        {"core": Observation(forms.core_outline, "core")} if levels.core_threshold else {}
    )


def visible(c: NDArray, threshold: float, sharpness: int = SHARPNESS) -> NDArray:
    """`forms.observation.visibility` of an array."""
    step = forms.visibility(symbol("c"), symbol("threshold"), sharpness)
    return PointwiseOperator(step, ["c"], {"threshold": threshold})([c])


def shown(concentration: Image, levels: Levels, sharpness: int = SHARPNESS) -> list[Image]:
    """What a scan would show of the tumor and, if it has one, of its core."""
    c = concentration.data
    return [
        concentration.with_data(visible(c, t, sharpness) if t else c) for t in levels.thresholds
    ]


def expressions(law: GrowthLaw, name: str, observation: Observation, sharpness: int) -> list[Expr]:
    """The prediction, of the state; and the noise's density, of the symbols `model` and `data`."""
    levels = {x.name: x for x in symbols("threshold core_threshold")}
    what = f"your observation {name}"
    prediction = law.traced(observation.expression, what, sharpness=sharpness, **levels)
    model, data, deviation = symbols("model data _deviation")
    if not callable(observation.noise):
        return [prediction, forms.gaussian(model, data, deviation)]
    known = {x.name: x for x in symbols([*law.forms.parameters, *law.forms.images])}
    arguments = known | {"model": model, "data": data}, known, ["model", "data"]
    return [prediction, traced(observation.noise, f"the noise of {what}", *arguments)]


@dataclass(frozen=True, eq=False)
class Measurement:
    """An observation's `data`, and the `weight` that each of this rank's vertices has in it."""

    solver: ForwardSolver
    name: str
    observation: Observation
    data: NDArray
    weight: NDArray
    levels: Levels
    time: float

    def misfit(
        self, state: Field, coefficients: Mapping[str, Field], sharpness: int, emphasis: float = 1.0
    ) -> Term:
        """Its term of the objective, with the vertex rule."""
        solver, observation = self.solver, self.observation
        density = expressions(solver.law, self.name, observation, sharpness)[1]
        model, data = self._prediction(sharpness)(state, coefficients), self.data
        if observation.standardise:
            model, data = self._standardised(model, _FLAT), self._standardised_data()
        scale, weight = symbols("_scale _weight")
        given = {"_scale": emphasis * observation.weight * solver.box.cell_volume, "data": data}
        given |= {"_weight": self.weight, "_deviation": observation.noise}
        names = solver.law.coefficients(density)
        functional = PointwiseFunctional(
            _where(weight, scale * weight * density),
            ["model", *names],
            solver.given(density) | given,
            solver.box.comm,
        )
        return functional, [model, *(coefficients[name] for name in names)]

    def correlation(self, state: NDArray, coefficients: Mapping[str, NDArray]) -> float:
        """Of the prediction with the data, under the weight. Collective."""
        model = self._prediction(SHARPNESS)(state, coefficients)
        product = self._standardised(model, 1e-12) * self._standardised_data()
        return self._mean(product)

    def _prediction(self, sharpness: int) -> Step:
        expression = expressions(self.solver.law, self.name, self.observation, sharpness)[0]
        levels = asdict(self.levels)
        for name in set(names_in(expression)) & {n for n, x in levels.items() if x is None}:
            raise InputError(
                f"your observation {self.name} takes {name}, but this scan is not read by one"
            )
        masked = _where(symbol("_weight"), expression)
        return self.solver.pointwise(masked, t=self.time, _weight=self.weight, **levels)

    def _mean(self, values: NDArray) -> float:
        columns = self.solver.box.vertex_columns
        total = columns.sum(self.weight.sum(dtype=np.float64))
        return columns.sum((values * self.weight).sum(dtype=np.float64)) / max(total, 1e-30)

    def _standardised_data(self) -> NDArray:
        centred = self.data - self._mean(self.data)
        return centred / max(self._mean(np.square(centred, dtype=np.float64)) ** 0.5, 1e-30)

    def _standardised(self, model: Any, floor: float) -> Any:
        """A prediction less its mean, over its deviation: as an array, or on the tape."""
        box, (value, weight, share) = self.solver.box, symbols("model _weight _share")
        total = max(box.vertex_columns.sum(self.weight.sum(dtype=np.float64)), 1e-30)
        given, moments = {"_weight": self.weight, "_share": 1 / total, "_floor": floor}, {}
        for name, power in ("_mean", 1), ("_mean_square", 2):
            mean = PointwiseOperator(
                share * weight * value**power, ["model"], given, box.comm, True
            )
            moments[name] = (
                apply(mean, model, comm=box.comm) if isinstance(model, Field) else mean([model])
            )
        form = _where(weight, forms.standardised(value, *symbols([*moments, "_floor"])))
        scores = PointwiseOperator(form, ["model", *moments], given, box.comm)
        return Step(scores, tuple(moments))(model, moments)


def _where(weight: Expr, expression: Expr) -> Expr:
    """Zero where the weight is, even if the expression is not finite there."""
    return ufl.conditional(ufl.gt(weight, 0), expression, 0)

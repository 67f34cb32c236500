"""The unknowns of a tumor problem by their names, and the one vector that TAO sees of them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from fem_sibia.backends.interface import Functional
from fem_sibia.backends.pointwise.binding import traced
from fem_sibia.backends.pointwise.operators import PointwiseFunctional, PointwiseOperator
from fem_sibia.backends.pointwise.symbols import symbol, symbols
from fem_sibia.growth.model import Model, Seed
from fem_sibia.growth.solver import ForwardSolver
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.inverse.tape import Field, Term, apply
from fem_sibia.inverse.terms import Linear, squares
from fem_sibia.parallel.box import Box
from fem_sibia.settings.forms import Forms, Parameter

_FIELD_SCALE = 2.0
"""A vertex of a field moves the tumor far less than a number does, so it takes longer steps."""

Named = Mapping[str, Any]
"""A value for each control."""


class Control(NamedTuple):
    """An unknown between two bounds. TAO's entry is its value over `scale`."""

    low: ArrayLike
    high: ArrayLike
    shape: tuple[int, ...] = ()
    scale: float = 1.0


class Coefficient(NamedTuple):
    """One of the model's, as a function from UFL to UFL of the controls with these `names`."""

    function: Callable[..., Any]
    names: tuple[str, ...]

    def operator(self) -> PointwiseOperator:
        inputs = [f"_{n}" for n in range(len(self.names))]
        return PointwiseOperator(self.function(*symbols(inputs)), inputs)


class Unknowns(Protocol):
    """A seed and any of ρ, k and the sensitivities, as functions of named controls."""

    SHARPNESS: ClassVar[int]
    """Of the thresholds in the misfit."""
    COEFFICIENTS: ClassVar[Mapping[str, Coefficient]]
    """Those that it fits. If there are any, the law's own parameters are fitted with them."""
    FIRST_STEP: ClassVar[float]
    """A sensible change of TAO's entries."""

    def controls(self) -> dict[str, Control]: ...

    def seed(self, values: Named) -> Seed: ...

    def emphasis(self, ratio: float) -> float:
        """The weight of a part's misfit, in a tumor `ratio` times as large as that part."""

    def record(self, solver: ForwardSolver, values: Named) -> tuple[Field, list[Term]]:
        """The seed at the vertices, and any priors, on the tape."""


@dataclass(frozen=True, eq=False)
class Controls[U: Unknowns]:
    """Those of the `unknowns`, and then the free parameters of the `forms`.

    What they leave out is as the `given` model has it. A control is TAO's vector of them all, and
    is the same on every rank.
    """

    unknowns: U
    forms: Forms
    given: Model

    @cached_property
    def own(self) -> dict[str, Parameter]:
        return self.forms.free if self.unknowns.COEFFICIENTS else {}

    @cached_property
    def layout(self) -> dict[str, Control]:
        found = self.unknowns.controls()
        for name, parameter in self.own.items():
            (low, high), value = parameter.bounds, self.given.parameters[name]
            scale = min(high - low, 2 * abs(parameter.value) or 1.0)
            scale = max(scale, (high - low) / 10) if math.isfinite(high - low) else scale
            if isinstance(value, Image):
                found[name] = Control(low, high, value.data.shape, _FIELD_SCALE * scale)
            else:
                found[name] = Control(low, high, (), scale)
        return found

    @cached_property
    def _parts(self) -> dict[str, slice]:
        sizes = [math.prod(x.shape) for x in self.layout.values()]
        pairs = zip(self.layout, np.cumsum(sizes).tolist(), sizes, strict=True)
        return {name: slice(end - size, end) for name, end, size in pairs}

    def split(self, control: NDArray) -> dict[str, NDArray]:
        return {name: self._part(name, control) for name in self.layout}

    def join(self, values: Named, base: NDArray | None = None) -> NDArray:
        """The control with these values. The others are as in `base`, or zero."""
        size = max(part.stop for part in self._parts.values())
        control = np.zeros(size) if base is None else base.copy()
        for name, value in values.items():
            entry = self.layout[name]
            control[self._parts[name]] = np.broadcast_to(value, entry.shape).ravel() / entry.scale
        return control

    def start(self, values: Named, model: Model | None = None) -> NDArray:
        """The same within the bounds, with the law's own parameters as a model has them."""
        given = {name: (model or self.given).parameters[name] for name in self.own}
        own = {name: x.data if isinstance(x, Image) else x for name, x in given.items()}
        return self.join({**own, **values}).clip(*self.bounds())

    def bounds(self) -> tuple[NDArray, NDArray]:
        low = self.join({name: x.low for name, x in self.layout.items()})
        return low, self.join({name: x.high for name, x in self.layout.items()})

    def size(self, change: NDArray) -> float:
        """Of a change of the control, against a sensible first step."""
        return float(abs(change).max()) / self.unknowns.FIRST_STEP

    def seed(self, control: NDArray) -> Seed:
        return self.unknowns.seed(self.split(control))

    def model(self, control: NDArray, given: Model | None = None) -> Model:
        values, given, found = self.split(control), given or self.given, dict[str, Any]()
        for name, coefficient in self.unknowns.COEFFICIENTS.items():
            found[name] = float(coefficient.operator()([values[n] for n in coefficient.names]))
        for name in self.own:
            like = given.parameters[name]
            found[name] = (
                like.with_data(values[name]) if isinstance(like, Image) else float(values[name])
            )
        return given.with_coefficients(found)

    def named(self, control: Field) -> dict[str, Field]:
        """`split`, on the tape."""

        def spread(name: str, values: NDArray) -> NDArray:
            return self.join({name: values}) * self.layout[name].scale ** 2

        parts = {n: Linear(partial(self._part, n), partial(spread, n)) for n in self.layout}
        return {name: apply(part, control) for name, part in parts.items()}

    def record(
        self, solver: ForwardSolver, values: Named
    ) -> tuple[Field, dict[str, Field], list[Term]]:
        """The seed, all of the model's coefficients and the priors, on the tape."""
        seed, priors = self.unknowns.record(solver, values)
        coefficients = {
            name: Field(x, solver.box.comm if x.ndim else MPI.COMM_SELF)
            for name, x in solver.coefficients(self.given).items()
        }
        for name, coefficient in self.unknowns.COEFFICIENTS.items():
            coefficients[name] = apply(
                coefficient.operator(), *(values[n] for n in coefficient.names)
            )
        for name, parameter in self.own.items():
            coefficients[name] = values[name]
            if isinstance(lattice := self.given.parameters[name], Image):
                interpolation = _interpolation(lattice.grid, solver.box, solver.dtype)
                coefficients[name] = apply(interpolation, values[name], comm=solver.box.comm)
            if parameter.prior is not None:
                priors.append((self._prior(name, parameter), [values[name]]))
        return seed, coefficients, priors

    def _part(self, name: str, control: NDArray) -> NDArray:
        entry = self.layout[name]
        return (entry.scale * control[self._parts[name]]).reshape(entry.shape)

    def _prior(self, name: str, parameter: Parameter) -> Functional:
        prior, what = parameter.prior, f"the prior of {name}"
        if not callable(prior):
            assert prior is not None
            return squares(MPI.COMM_SELF, prior**-2.0, np.array(float(parameter.value)))
        if parameter.spacing is None:
            return PointwiseFunctional(
                traced(prior, what, {name: symbol(name)}, (), [name]), [name]
            )
        from fem_sibia.backends.assembled.integral import Integral

        cells = np.subtract(self.layout[name].shape, 1)
        return Integral(Box(MPI.COMM_SELF, cells, parameter.spacing), prior, what)


def bounded_parameters(controls: Controls, control: NDArray) -> list[str]:
    """The law's own parameters that are numbers, and lie on one of their bounds."""
    values, layout = controls.split(control), controls.layout
    return [
        name
        for name, x in controls.own.items()
        if not x.spacing and abs(values[name] - x.bounds).min() < 1e-3 * layout[name].scale
    ]


def _interpolation(lattice: Grid, box: Box, dtype: np.dtype) -> Linear:
    """From the vertices of a lattice with the box's axes, to this rank's vertices of the box."""
    to_lattice, hats = np.linalg.solve(lattice.affine, box.local_grid.affine), []
    for axis, count in enumerate(box.vertex_shape):
        places = to_lattice[axis, axis] * np.arange(count) + to_lattice[axis, 3]
        hats.append((1 - abs(places[:, None] - np.arange(lattice.shape[axis]))).clip(0))

    def along_axes(values: NDArray, matrices: list[NDArray]) -> NDArray:
        for matrix in matrices:
            values = np.tensordot(values, matrix, (0, 1))
        return values

    return Linear(
        lambda values: along_axes(values, hats).astype(dtype),
        lambda weights: box.comm.allreduce(along_axes(weights, [x.T for x in hats])),
    )

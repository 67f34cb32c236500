"""The forward solver: the model in the tissue, on a box around the place of interest."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from ufl.core.expr import Expr

from fem_sibia.backends.choice import Backend
from fem_sibia.backends.diffusion import Conductivity, DiffusionStep, LinearStep, NonlinearStep
from fem_sibia.backends.growth import Growth, Reaction, splitting_steps
from fem_sibia.backends.interface import Operator
from fem_sibia.backends.law import AXES, FIBRES
from fem_sibia.backends.pointwise.operators import Input, PointwiseOperator
from fem_sibia.backends.pointwise.symbols import PLACE, names_in
from fem_sibia.growth.brain import Brain
from fem_sibia.growth.gaussians import Gaussians
from fem_sibia.growth.model import Model, Seed
from fem_sibia.growth.treatment import Treatment, jumps
from fem_sibia.growth.wave import TravellingWave
from fem_sibia.imaging.image import Image
from fem_sibia.imaging.walls import LEAST_TISSUE
from fem_sibia.inverse.tape import Field, apply
from fem_sibia.parallel.box import Box


class Step(NamedTuple):
    """An operator on an array and on the coefficients with these `names`."""

    operator: Operator
    names: tuple[str, ...]

    def __call__(self, array: Any, coefficients: Mapping[str, Any]) -> Any:
        """Run it on arrays, or record it on the tape for fields."""
        inputs = [array, *(coefficients[name] for name in self.names)]
        return apply(self.operator, *inputs) if isinstance(array, Field) else self.operator(inputs)


class ForwardSolver:
    """`tissue` has grey and white matter at the vertices, and `tensors` T in the world's frame.

    `vigour` is a factor on both tissues, and so on ρ and k. A state is an array (species, X, Y, Z)
    on this rank's vertices. Methods are collective.
    """

    def __init__(
        self,
        box: Box,
        tissue: NDArray,
        model: Model,
        backend: Backend,
        tensors: NDArray | None = None,
        vigour: NDArray | None = None,
    ) -> None:
        self.box, self.model, self.backend = box, model, backend
        self.law, self.dtype = backend.law, backend.dtype
        gm, wm = (np.ascontiguousarray(tissue[..., c], self.dtype) for c in range(2))
        self.inside = (gm + wm >= LEAST_TISSUE) & box.interior()
        if vigour is not None:
            gm, wm = (np.multiply(x, vigour, dtype=self.dtype) for x in (gm, wm))
        self._sampled: dict[Image, NDArray] = {}
        self._given: dict[str, Any] = {
            "wm": wm,
            "gm": gm,
            "_inside": self.inside.astype(self.dtype),
        }
        self._given |= {"_grey_growth": model.grey_growth, "_grey_diffusion": model.grey_diffusion}
        self._given |= dict(zip(AXES, box.frame[:3, :3].ravel(), strict=True))
        # The conductivity is made for k₀ + kₐ = 1, and the solve scales it.
        self._given |= {"_share": model.anisotropic_share, **self.coefficients(model)}
        fibres = tensors is not None and model.anisotropic_share > 0
        if tensors is not None and fibres:
            self._given |= dict(zip(FIBRES, self._by_component(tensors), strict=True))
        self._given["_rate"] = PointwiseOperator(self.law.rate, ["wm"], self._given)([wm])
        given = self.given(*self.law.expressions)
        self._reaction = Reaction(box, self.law, given)
        self._conductivity = Conductivity(box, self.law, given, fibres)
        self._reaction.check({}, (0.0, 1.0))
        for k in self._conductivity.probed({}, (0.0, 1.0)):
            self._conductivity.check(k)
        self._k = k
        self._diffusions: dict[Treatment | None, DiffusionStep] = {}
        self._treated: dict[Treatment | None, NDArray] = {}

    @classmethod
    def within(
        cls, brain: Brain, box: Box, model: Model, backend: Backend, tensors: NDArray | None = None
    ) -> "ForwardSolver":
        return cls(box, brain.tissue(box, model.sulci), model, backend, tensors)

    def with_treatments(self, treatments: Sequence[Treatment]) -> "ForwardSolver":
        solver = copy(self)
        solver.model = replace(self.model, treatments=tuple(treatments))
        return solver

    def coefficients(self, model: Model) -> dict[str, NDArray]:
        """The model's, as operators take them: a number has no axes, and an image is sampled."""
        found = {}
        for name, value in model.coefficients.items():
            if isinstance(value, Image) and value not in self._sampled:
                values = value.resampled(self.box.local_grid).data.astype(self.dtype)
                self._sampled = {
                    x: y for x, y in self._sampled.items() if x in self.model.parameters.values()
                }
                self._sampled[value] = values
            found[name] = (
                self._sampled[value] if isinstance(value, Image) else np.array(float(value))
            )
        return found

    def given(self, *expressions: Expr) -> dict[str, Any]:
        """The values of the symbols that are not part of a state, for these expressions."""
        place = names_in(PLACE)
        if set(place) & set(names_in(*expressions)) - set(self._given):
            points = self._by_component(self.box.local_grid.points())
            self._given |= dict(zip(place, points, strict=True))
        return self._given

    def pointwise(self, outputs: Any, first: Input | None = None, **more: Any) -> Step:
        """An expression, or a list of them, of the state or of the symbols `first`."""
        each = outputs if isinstance(outputs, list) else [outputs]
        names, given = self.law.coefficients(*each), self.given(*each) | more
        inputs = [first or self.law.species, *names]
        return Step(PointwiseOperator(outputs, inputs, given, self.box.comm), names)

    def growth(
        self, model: Model, start: float = 0.0, end: float = 1.0, whole: float | None = None
    ) -> Step:
        """A solve from one time to another, whose steps suit coefficients near the model's.

        It has its share of the steps of a `whole` time.
        """
        if (surgery := self._surgery(start)) not in self._diffusions:
            inside = self.inside & (self._field(surgery) == 0)
            sweeps = partial(self.backend.diffusion, self.box, inside)
            self._diffusions[surgery] = (
                NonlinearStep(self._conductivity, self._k, sweeps)
                if self._conductivity.varies
                else LinearStep(self.box, self._k, sweeps)
            )
        diffusion, values = self._diffusions[surgery].copy(), self.coefficients(model)
        span, whole = (start, end), whole or end - start
        rho = model.rho * self._reaction.stiffness(values, span)
        k = diffusion.bound(values, span) * self.box.spacing**2 / 12
        steps = math.ceil(splitting_steps(rho * whole, k * whole) * ((end - start) / whole))
        growth = Growth(self.box, self._reaction, diffusion, steps, self.backend.budget, span)
        return Step(growth, growth.names)

    def steps(self, model: Model, start: float, end: float) -> Iterator[tuple[float, Step]]:
        """The operators on the state, each with the time at which it ends."""
        time = start
        for jump in jumps(self.model.treatments, self.model.clearance_days, start, end):
            if jump.time > time:
                yield jump.time, self.growth(model, time, jump.time, end - start)
            time, course = jump.time, jump.treatment
            treatment: dict[str, Any] = {
                "_dose": self._field(course if course.kind == "radiotherapy" else None),
                "_fractions": jump.amount,
                "_days": jump.amount * (course.kind == "chemotherapy"),
                "_quiescence": self.model.quiescence,
                "_cavity": self.cavity(time),
            }
            yield time, self.pointwise(self.law.treated, **treatment)
        if end > time:
            yield end, self.growth(model, time, end, end - start)

    def run(
        self, model: Model, state: NDArray, start: float, end: float
    ) -> Iterator[tuple[float, NDArray]]:
        """The time and the state after each step. Each is valid until the next."""
        values = self.coefficients(model)
        for ending, step in self.steps(model, start, end):
            states: Iterable[tuple[float, NDArray]]
            if isinstance(step.operator, Growth):
                states = step.operator.evolve([state, *(values[name] for name in step.names)])
            else:
                states = [(ending, step(state, values))]
            for time, state in states:
                yield time, state

    def start(self) -> Step:
        """The operator from a seed at the vertices to the state at time 0."""
        return self.pointwise(self.law.start, "seed")

    def concentration(self, state: NDArray) -> NDArray:
        """The sum of the species that are the tumor's cells."""
        return state[0] if len(state) == 1 else state[self.law.cells].sum(axis=0)

    def typical(self, model: Model, names: Collection[str], weight: NDArray) -> dict[str, float]:
        """Symbols' values. One that varies from place to place has its mean under `weight`."""
        values, columns = self._given | self.coefficients(model), self.box.vertex_columns
        if any(np.ndim(values.get(name, 0)) for name in names):
            weight = weight * self.inside if columns.sum(weight[self.inside].sum()) else self.inside
            total = columns.sum(weight.sum(dtype=float))
        return {
            name: columns.sum((x * weight).sum(dtype=float)) / total if np.ndim(x) else float(x)
            for name in names
            if (x := values.get(name)) is not None
        }

    def wave(self, model: Model, weight: NDArray, time: float) -> TravellingWave | None:
        """The law's in white matter, at a time and with `typical` values."""
        names, white = names_in(*self.law.expressions), {"wm": 1, "gm": 0, "_grey_diffusion": 0}
        values = self.typical(model, [x for x in names if x not in white], weight)
        values |= {name: x for name, x in (white | {"t": time}).items() if name in names}
        return TravellingWave.of(self.law, tuple((n, float(f"{x:.6g}")) for n, x in values.items()))

    def cavity(self, time: float) -> NDArray:
        """1 where surgery has taken the tissue by then, and else 0."""
        return self._field(self._surgery(time))

    def mobility(self) -> Image:
        """The pattern of k₀ for the most mobile cells, whole on every rank."""
        found = np.zeros(self.inside.shape, np.float32)
        for probed in self._conductivity.probed({}, (0.0,)):
            for k in (x for n, x in probed.items() if self.law.cells[n]):
                found = np.maximum(found, k if k.ndim == 3 else np.trace(k, axis1=3, axis2=4) / 3)
        return Image(self.box.vertex_columns.gather(found.astype(np.float32)), self.box.grid.affine)

    def gaussians(self, centres: NDArray, sigmas: NDArray) -> Gaussians:
        return Gaussians(self.box, self.inside, self.dtype, centres, sigmas)

    def seeded(self, seed: Seed) -> NDArray:
        """The sum of a seed's Gaussians at the vertices."""
        if not len(seed.weights):
            return np.zeros(self.inside.shape, self.dtype)
        return self.gaussians(seed.centres, seed.sigmas).field(seed.weights)

    @cached_property
    def points(self) -> NDArray:
        """The vertices (N, 3) of this rank's patch, in the world."""
        return self.box.local_grid.points().reshape(-1, 3)

    def image(self, state: NDArray) -> Image:
        """The concentration of a state, whole on every rank."""
        return self.gathered(self.concentration(state).clip(0, 1))

    def species(self, state: NDArray) -> dict[str, Image]:
        """The same for each species, if there are several."""
        pairs = zip(self.law.species, state, strict=True) if len(state) > 1 else ()
        return {name: self.gathered(values.clip(0)) for name, values in pairs}

    def gathered(self, values: NDArray) -> Image:
        whole = self.box.vertex_columns.gather(values.astype(np.float32, copy=False))
        return Image(whole, self.box.grid.affine)

    def _by_component(self, values: NDArray) -> NDArray:
        return np.array(np.moveaxis(values, -1, 0), self.dtype, order="C")

    def _surgery(self, time: float) -> Treatment | None:
        past = [x for x in self.model.treatments if x.kind == "surgery" and x.start <= time]
        return max(past, key=lambda x: x.start, default=None)

    def _field(self, course: Treatment | None) -> NDArray:
        """At the vertices: its cavity, or the dose of one of its fractions."""
        if course not in self._treated:
            values = np.zeros(self.inside.shape)
            if course and course.image:
                values = course.image.resampled(self.box.local_grid).data
                values = values >= 0.5 if course.kind == "surgery" else values / course.fractions
            self._treated[course] = values.astype(self.dtype)
        return self._treated[course]

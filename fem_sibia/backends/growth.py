"""A whole solve of the growth equation, as an operator on either back end.

Strang splitting alternates the compiled step of the law's reaction with a step of diffusion.
"""

import math
import weakref
from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.backends.diffusion import DiffusionStep
from fem_sibia.backends.interface import Partials
from fem_sibia.backends.law import GrowthLaw
from fem_sibia.backends.pointwise.kernel import Values, cotangent, direction
from fem_sibia.backends.trajectory import Trajectory
from fem_sibia.errors import InputError
from fem_sibia.parallel.box import Box

_GROWTH_PER_STEP = 0.5
_SPREAD_PER_STEP = 1.5
"""Square millimetres."""
_ENOUGH_HALVINGS = 40
_LEAST_STEPS = 12
_MOST_STEPS = 20_000
_STEEPEST = 1e3
"""The largest slope that a reaction may have."""


def splitting_steps(rho: float, k: float) -> int:
    """Steps for the largest ρ and k.

    A diffusion step only halves the ripples that it cannot resolve, so the spreading of a narrow
    seed needs short steps too. After a few dozen halvings nothing is left of them.
    """
    for_diffusion = min(k / _SPREAD_PER_STEP, _ENOUGH_HALVINGS)
    return math.ceil(max(rho / _GROWTH_PER_STEP, for_diffusion, _LEAST_STEPS) - 1e-6)


class Reaction:
    """A law's reaction at the vertices of a box. `given` has the values that never vary."""

    def __init__(self, box: Box, law: GrowthLaw, given: Values) -> None:
        self.law, self.given, self._columns = law, given, box.vertex_columns
        self.dtype = given["_rate"].dtype
        self.names = law.coefficients(*law.reactions)
        """The coefficients within f."""
        self._largest = max(self._columns.max(given["_rate"].max()), 1.0)
        self._constant: float | None = None

    def stiffness(self, values: Values, span: tuple[float, float]) -> float:
        """The steepest slope of ρ₀f by the state, or 1 if that is more. Collective."""
        if self._constant is not None:
            return self._constant
        steepest = max(found[len(found) // 2 :].max() for _, found in self._probed(values, span))
        found = self._largest * min(max(steepest, 1.0), _STEEPEST)
        self._constant = None if self.names or "t" in self.law.rates.names else found
        return found

    def check(self, values: Values, span: tuple[float, float]) -> None:
        """Refuse a reaction that is not finite, or that makes cells from nothing. Collective."""
        law = self.law
        for probe, found in self._probed(values, span):
            where = ", ".join(f"{name} = {probe[name]:g}" for name in law.species)
            empty = not np.array([probe[name] for name in law.species])[law.cells].any()
            for name, cells, f, slope in zip(
                law.species, law.cells, *np.split(found, 2), strict=True
            ):
                what = law.describe("reaction", name)
                if not np.isfinite(f):
                    raise InputError(
                        f"{what} is not finite at {where}; keep its divisors and logarithms away "
                        "from zero, as in ufl.ln(c + 0.02)"
                    )
                if empty and cells and f > 1e-12:
                    raise InputError(f"{what} must be 0 at {where}, or cells come from nothing")
                if not slope < _STEEPEST:
                    raise InputError(
                        f"{what} must have a slope below {_STEEPEST:g}, but is steeper at {where}"
                    )

    def _probed(self, values: Values, span: tuple[float, float]) -> Iterator[tuple[Any, NDArray]]:
        """For each probe, the largest magnitude in the tissue of each of the law's `rates`."""
        kernel, known = self.law.rates, {**self.given, **values}
        is_local = any(np.ndim(known.get(name, 0)) for name in kernel.names)
        inside = self.given["_rate"] > 0 if is_local else np.ones(1, bool)
        out = np.empty((kernel.count, *inside.shape), self.dtype)
        for probe in self.law.probes(np.linspace(*span, 5 if "t" in kernel.names else 1)):
            kernel(known | probe, list(out), self.dtype)
            largest = abs(out).reshape(len(out), -1).max(axis=1, where=inside.ravel(), initial=0)
            yield probe, np.array([self._columns.max(x) for x in largest])


class Growth:
    """(state, the value of each of its `names`) → the state at the end of a `span` of time.

    A state has its species on the first axis. All ranks give the same numbers, and get the same
    derivatives by them. It takes `steps`, or more if its coefficients need over twice as many.
    """

    def __init__(
        self,
        box: Box,
        reaction: Reaction,
        diffusion: DiffusionStep,
        steps: int,
        budget: float = 1e9,
        span: tuple[float, float] = (0.0, 1.0),
    ) -> None:
        self._columns, self._reaction, self._diffusion = box.vertex_columns, reaction, diffusion
        self._species, self._kernel = reaction.law.species, reaction.law.reaction_step
        self._reacting = tuple(dict.fromkeys(["rho", *reaction.names]))
        self.names = tuple(dict.fromkeys([*self._reacting, *diffusion.names]))
        self._least_steps, self._span = steps, span
        self._shape, self._dtype = (len(self._species), *box.vertex_shape), reaction.dtype
        self._work = self._zeros()
        size = self._columns.max(self._work.nbytes)
        # A reference back to this solver would keep all its states until the collector came by.
        this = weakref.proxy(self)
        self._trajectory = Trajectory(
            lambda *arguments: this._step(*arguments), lambda: this._zeros(), size, budget
        )

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        self._set(inputs[1:])
        return self._trajectory.run(np.array(inputs[0], self._dtype), self.steps + 1)

    def evolve(self, inputs: Sequence[NDArray]) -> Iterator[tuple[float, NDArray]]:
        """The time and the state after each step, with nothing stored."""
        self._set(inputs[1:])
        state, after = np.array(inputs[0], self._dtype), self._zeros()
        for n in range(self.steps):
            self._step(n, state, after)
            state, after = after, state
            self._react(n + 1, state, after, last=True)
            yield self._span[0] + (n + 1) * self._tau, after

    def tangent(self, directions: Partials) -> NDArray:
        start, *others = directions
        tangent = self._zeros() if start is None else np.array(start, self._dtype)
        changes = {
            n: self._typed(x) for n, x in zip(self.names, others, strict=True) if x is not None
        }
        own = {name: x for name, x in changes.items() if name in self._reacting}
        kernel, reacted = self._kernel.tangent(*self._species, *own), self._zeros()
        for n, state in self._trajectory.forwards():
            moved = own | dict(zip(self._species, tangent, strict=True))
            values = self._at(n, state) | {direction(name): x for name, x in moved.items()}
            kernel(values, list(reacted), self._dtype)
            if n < self.steps:
                before = self._react(n, state, self._work)
                self._diffusion.tangent(before, self._middle(n), reacted, changes, tangent)
        return reacted

    def adjoint(self, weights: NDArray, wanted: Sequence[bool]) -> Partials:
        diffused, adjoint = self._zeros(), self._zeros()
        diffused[:] = [self._columns.masked(x) for x in weights]
        names = [name for name, needed in zip(self.names, wanted[1:], strict=True) if needed]
        sums = {name: np.zeros(np.shape(self._values[name])) for name in names}
        own = {n: np.empty_like(x, self._dtype) for n, x in sums.items() if n in self._reacting}
        kernel = self._kernel.adjoint(*self._species, *own)
        out = [*adjoint, *(x if x.ndim else None for x in own.values())]
        cotangents = {cotangent(n): x for n, x in enumerate(diffused)}
        for n, state in self._trajectory.backwards():
            if n < self.steps:
                reacted = cache(partial(self._react, n, state, self._work))
                self._diffusion.adjoint(reacted, self._middle(n), adjoint, diffused, sums)
            totals = kernel(self._at(n, state) | cotangents, out, self._dtype)
            for name, part in own.items():
                sums[name] += part if part.ndim else totals.pop(0)
        found = {n: x if x.ndim else np.array(self._columns.sum(float(x))) for n, x in sums.items()}
        return [adjoint, *map(found.get, self.names)]

    def _zeros(self) -> NDArray:
        return np.zeros(self._shape, self._dtype)

    def _typed(self, x: NDArray) -> NDArray:
        return np.ascontiguousarray(x, self._dtype) if np.ndim(x) else x

    def _set(self, inputs: Sequence[NDArray]) -> None:
        values = {name: self._typed(x) for name, x in zip(self.names, inputs, strict=True)}
        known = {**self._reaction.given, **values}
        self._values = {name: known[name] for name in {*self._kernel.names, *values} & {*known}}
        duration = self._span[1] - self._span[0]
        growth = abs(float(values["rho"])) * self._reaction.stiffness(values, self._span) * duration
        needed = math.ceil(min(growth / (2 * _GROWTH_PER_STEP), _MOST_STEPS))
        self.steps = max(self._least_steps, needed)
        self._tau = duration / self.steps
        self._diffusion.prepare(values, self._span, self._tau)

    def _at(self, n: int, state: NDArray, last: bool = False) -> dict[str, Any]:
        """The values for the reaction's n-th step, in which two Strang half steps join."""
        before, after = 0.5 * (n > 0), 0.5 * (n < self.steps and not last)
        values = self._values | dict(zip(self._species, state, strict=True))
        values["_start"] = self._span[0] + self._tau * (n - before)
        values["_dt"] = (before + after) * self._tau
        return values

    def _middle(self, n: int) -> float:
        return self._span[0] + (n + 0.5) * self._tau

    def _react(self, n: int, state: NDArray, out: NDArray, last: bool = False) -> NDArray:
        self._kernel(self._at(n, state, last), list(out), self._dtype)
        return out

    def _step(self, n: int, state: NDArray, out: NDArray) -> None:
        if n == self.steps:
            self._react(n, state, out)
        else:
            self._diffusion.step(self._react(n, state, self._work), self._middle(n), out)

"""A step of diffusion by the second-order Runge–Kutta–Legendre method (Meyer, Balsara and Aslam).

Its s stages are stable for about s²/4 explicit steps, and need no solver. A state has its species
on the first axis. Both kinds of step are linearised at the state that they are given.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from ufl.core.expr import Expr

from fem_sibia.backends.interface import Diffusion
from fem_sibia.backends.law import GrowthLaw
from fem_sibia.backends.pointwise.kernel import Kernel, Values
from fem_sibia.backends.pointwise.operators import PointwiseOperator
from fem_sibia.backends.pointwise.symbols import names_in, symbol, symbols
from fem_sibia.errors import InputError
from fem_sibia.parallel.box import Box

_STABILITY_MARGIN = 0.85

Sweeps = Callable[[NDArray], Diffusion]
"""Makes the stencil of a diffusivity."""


def spectral_bound(box: Box, k: NDArray) -> float:
    """No eigenvalue of −L exceeds this, by Gershgorin's theorem."""
    rows = box.dimension * k if k.ndim == box.dimension else abs(k).sum(axis=-1)
    largest = rows.reshape(-1, 1 if k.ndim == box.dimension else box.dimension).max(axis=0)
    return 4 * sum(box.vertex_columns.max(value) for value in largest) / box.spacing**2


def _stages(bound: float, tau: float) -> list[tuple[float, float, float, float]]:
    """For each stage, the factors of L y, of y, of the stage before y, and of the first state.

    With a constant L they make (1 − b) + b P_s(1 + wτL), where P_s is Legendre's polynomial.
    """
    s = max(math.ceil((math.sqrt(9 + 8 * bound * tau / _STABILITY_MARGIN) - 1) / 2), 2)
    w, b = 4 / (s * s + s - 2) * tau, (s * s + s - 2) / (2 * s * (s + 1))
    stages = []
    for j in range(1, s + 1):
        scale, rest = (b, 1 - b) if j == s else (1.0, 0.0)
        mu = scale * (2 * j - 1) / j
        stages.append((mu * w, mu, scale * (1 - j) / j, rest))
    return stages


class Conductivity:
    """Each species' K at the vertices of a box, from the law and the values that are `given`."""

    def __init__(self, box: Box, law: GrowthLaw, given: Values, fibres: bool) -> None:
        self.box, self.law, self.given = box, law, given
        self.forms = {n: k for n, k in enumerate(law.conductivities(fibres)) if k is not None}
        """By the number of each species that moves."""
        self.names = names_in(*self.forms.values())
        self.varies = bool(
            {"t", *law.species, *law.coefficients(*self.forms.values())} & {*self.names}
        )

    def components(self) -> list[Expr]:
        return [k[i] if i else k for k in self.forms.values() for i in np.ndindex(k.ufl_shape)]

    def split(self, stacked: NDArray) -> dict[int, NDArray]:
        """The `components` as each species' array, with the axes of a tensor last."""
        found, start = {}, 0
        for n, k in self.forms.items():
            part = stacked[start : start + math.prod(k.ufl_shape)]
            found[n] = np.moveaxis(part, 0, -1).reshape(*part.shape[1:], *k.ufl_shape)
            start += len(part)
        return found

    def at(self, values: Values) -> dict[int, NDArray]:
        if not self.forms:
            return {}
        inside = self.given["_inside"]
        out = np.empty((len(self.components()), *inside.shape), inside.dtype)
        Kernel.of(*self.components())({**self.given, **values}, list(out), inside.dtype)
        return self.split(out)

    def probed(self, values: Values, times: Iterable[float]) -> Iterator[dict[int, NDArray]]:
        """At each of the law's probes that it depends on."""
        probes = self.law.probes(times)
        needed = {tuple((n, x) for n, x in probe.items() if n in self.names) for probe in probes}
        for probe in sorted(needed):
            yield self.at({**values, **dict(probe)})

    def check(self, found: Mapping[int, NDArray]) -> None:
        for n, k in found.items():
            name, is_tensor = self.law.species[n], bool(self.forms[n].ufl_shape)
            least = k
            if is_tensor and np.isfinite(k).all():
                own = self.law.diffusivities[n]
                least = np.linalg.eigvalsh(k) if own is not None and own.ufl_shape else 0 * k
            shortfall = -least.min() - 1e-5 * abs(k).max() if np.isfinite(k).all() else 1
            if self.box.vertex_columns.max(shortfall) > 0:
                raise InputError(
                    f"{self.law.describe('diffusivity', name)} is negative, or not finite, "
                    "somewhere in the tissue for a concentration from 0 to 1"
                )


class LinearStep:
    """For diffusivities that never change. The step is a polynomial in L, and its own adjoint."""

    names: tuple[str, ...] = ("k",)

    def __init__(self, box: Box, k: Mapping[int, NDArray], sweeps: Sweeps) -> None:
        self._sweeps = {n: sweeps(x) for n, x in k.items()}
        self._bound = max((spectral_bound(box, x) for x in k.values()), default=0.0)
        self._work: list[NDArray] = []

    def bound(self, values: Values, span: tuple[float, float]) -> float:
        """The `spectral_bound` of kL."""
        return float(values["k"]) * self._bound

    def copy(self) -> "LinearStep":
        """With work space of its own."""
        other = object.__new__(LinearStep)
        vars(other).update(vars(self), _work=[])
        return other

    def prepare(self, values: Values, span: tuple[float, float], tau: float) -> None:
        self._k, self._stages = float(values["k"]), _stages(self.bound(values, span), tau)

    def step(self, state: NDArray, time: float, out: NDArray) -> None:
        for n in range(len(state)):
            self._diffuse(n, state[n], out[n])

    def tangent(
        self, state: NDArray, time: float, tangent: NDArray, changes: Values, out: NDArray
    ) -> None:
        self.step(tangent, time, out)
        for n in self._sweeps if "k" in changes else ():
            out[n] += float(changes["k"]) * self._diffuse(n, state[n], 0 * state[n], by_k=True)

    def adjoint(
        self,
        state: Callable[[], NDArray],
        time: float,
        adjoint: NDArray,
        out: NDArray,
        sums: dict[str, Any],
    ) -> None:
        """Add this rank's part of the derivative by each name in `sums` to its entry there."""
        for n in range(len(adjoint)):
            by_k = self._diffuse(n, adjoint[n], out[n], "k" in sums)
            if "k" in sums and n in self._sweeps:
                pair = {"a": by_k, "b": state()[n]}
                sums["k"] += _PRODUCT(pair, [None], out.dtype)[0]

    def _diffuse(self, n: int, c: NDArray, out: NDArray, by_k: bool = False) -> NDArray:
        """Returns the step's derivative by k, if that is asked for.

        The derivative of P_s is the sum of (2j + 1) P_j for j = s − 1, s − 3, ...
        """
        if n not in self._sweeps or (self._k == 0 and not by_k):
            out[:] = c
            return out
        self._work = self._work or [np.zeros_like(c) for _ in range(3)]
        s, combine, (*spare, total) = len(self._stages), self._sweeps[n].combine, self._work
        older = old = c
        for j, (a, mu, nu, rest) in enumerate(self._stages, 1):
            if by_k and (s - j) % 2 == 0:
                terms = {"a": total, "b": old, "keep": j > 2, "factor": 2 * j - 1}
                _SUM(terms, [total], c.dtype)
            new = out if j == s else spare[j % 2]
            combine(new, old, older, c if rest else old, (a * self._k, mu, nu, rest))
            older, old = old, new
        if by_k:
            combine(spare[0], total, total, total, (a * s / (2 * s - 1), 0.0, 0.0, 0.0))
        return spare[0]


class NonlinearStep:
    """For diffusivities that depend on the state, the time or a parameter: each stage has its own.

    The method's order is the same, and its adjoint goes back through the stages.
    """

    def __init__(
        self, conductivity: Conductivity, k: Mapping[int, NDArray], sweeps: Sweeps
    ) -> None:
        self._conductivity, self._start, self._make_sweeps = conductivity, k, sweeps
        self._sweeps = {n: sweeps(x) for n, x in k.items()}
        scaled, law = [symbol("k") * x for x in conductivity.components()], conductivity.law
        self.names = law.coefficients(*scaled)
        self._k = PointwiseOperator(scaled, [law.species, "t", *self.names], conductivity.given)

    def bound(self, values: Values, span: tuple[float, float]) -> float:
        probed = self._conductivity.probed(values, np.linspace(*span, 5))
        box = self._conductivity.box
        return float(values["k"]) * max(spectral_bound(box, k) for x in probed for k in x.values())

    def copy(self) -> "NonlinearStep":
        return NonlinearStep(self._conductivity, self._start, self._make_sweeps)

    def prepare(self, values: Values, span: tuple[float, float], tau: float) -> None:
        self._values = [values[name] for name in self.names]
        self._stages = _stages(min(self.bound(values, span), 1e6 / tau), tau)

    def step(self, state: NDArray, time: float, out: NDArray) -> None:
        out[:] = self._forward(state, time, self._stages)[-1]

    def tangent(
        self, state: NDArray, time: float, tangent: NDArray, changes: Values, out: NDArray
    ) -> None:
        states, tangents = self._forward(state, time, self._stages[:-1]), [tangent]
        for y, factors in zip(states, self._stages, strict=True):
            self._set(y, time)
            new = self._combined(tangents, factors)
            change = self._k.tangent([tangents[-1], None, *map(changes.get, self.names)])
            for n, k in self._conductivity.split(change).items():
                self._sweeps[n].set(k)
                self._sweeps[n].combine(new[n], y[n], new[n], y[n], (factors[0], 0, 1, 0))
            tangents.append(new)
        out[:] = tangents[-1]

    def adjoint(
        self,
        state: Callable[[], NDArray],
        time: float,
        adjoint: NDArray,
        out: NDArray,
        sums: dict[str, Any],
    ) -> None:
        states = self._forward(state(), time, self._stages[:-1])
        adjoints = [*(np.zeros_like(adjoint) for _ in states), adjoint]
        for j, (a, mu, nu, rest) in reversed(list(enumerate(self._stages))):
            y, after, before = states[j], adjoints[j + 1], adjoints[j]
            self._set(y, time)
            by_k = []
            for n, weights in enumerate(after):
                if sweep := self._sweeps.get(n):
                    sweep.combine(before[n], weights, before[n], weights, (a, mu, 1, 0))
                    found = sweep.gradient(weights, y[n]).reshape(*y.shape[1:], -1)
                    by_k.append(np.moveaxis(found, -1, 0))
                else:
                    before[n] += mu * weights
            wanted = [True, False, *(name in sums for name in self.names)]
            by_state, _, *others = self._k.adjoint(a * np.concatenate(by_k), wanted)
            before += by_state
            for earlier, factor in ((adjoints[max(j - 1, 0)], nu), (adjoints[0], rest)):
                earlier += factor * after
            for name, part in zip(self.names, others, strict=True):
                if part is not None:
                    sums[name] += part
        out[:] = adjoints[0]

    def _set(self, state: NDArray, time: float) -> None:
        stacked = self._k([state, np.array(time), *self._values])
        for n, k in self._conductivity.split(stacked).items():
            self._sweeps[n].set(k)

    def _forward(self, state: NDArray, time: float, stages: Sequence[Any]) -> list[NDArray]:
        states = [state]
        for factors in stages:
            self._set(states[-1], time)
            states.append(self._combined(states, factors))
        return states

    def _combined(self, earlier: list[NDArray], factors: Sequence[float]) -> NDArray:
        new, first, older, old = np.zeros_like(earlier[0]), earlier[0], earlier[-2:][0], earlier[-1]
        for n in range(len(new)):
            if sweep := self._sweeps.get(n):
                sweep.combine(new[n], old[n], older[n], first[n], factors)
            else:
                new[n] = first[n]
        return new


DiffusionStep = LinearStep | NonlinearStep

_a, _b, _keep, _factor = symbols("a b keep factor")
_PRODUCT, _SUM = Kernel.of(_a * _b), Kernel.of(_keep * _a + _factor * _b)

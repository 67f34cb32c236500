"""A whole solve of the growth equation, as an operator on either back end.

Strang splitting alternates a step of the reaction with a diffusion step of the second-order
Runge–Kutta–Legendre method (Meyer, Balsara and Aslam). Its s stages are stable for about s²/4
explicit steps, and make a polynomial in L, so the step is its own adjoint and needs no solver.
"""

import math
import weakref
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from fem_sibia.backends.interface import Diffusion, Partials, Reaction
from fem_sibia.backends.logistic import rows
from fem_sibia.backends.trajectory import Trajectory
from fem_sibia.parallel.box import Box
from fem_sibia.runtime.jit import Part, threaded

_GROWTH_PER_STEP = 0.5
_SPREAD_PER_STEP = 1.5
"""Square millimetres."""
_ENOUGH_HALVINGS = 40
_LEAST_STEPS = 12
_STABILITY_MARGIN = 0.85


def splitting_steps(rho: float, k: float) -> int:
    """Steps for the largest ρ and k.

    A diffusion step only halves the ripples that it cannot resolve, so the spreading of a narrow
    seed needs short steps too. After a few dozen halvings nothing is left of them.
    """
    for_diffusion = min(k / _SPREAD_PER_STEP, _ENOUGH_HALVINGS)
    return math.ceil(max(rho / _GROWTH_PER_STEP, for_diffusion, _LEAST_STEPS) - 1e-6)


def spectral_bound(box: Box, k: NDArray) -> float:
    """No eigenvalue of −L exceeds this, by Gershgorin's theorem."""
    rows = box.dimension * k if k.ndim == box.dimension else abs(k).sum(axis=-1)
    largest = rows.reshape(-1, 1 if k.ndim == box.dimension else box.dimension).max(axis=0)
    return 4 * sum(box.vertex_columns.max(value) for value in largest) / box.spacing**2


class Growth:
    """(c, (ρ, k, ...)) → c at the end of a `span` of time, for ∂c/∂t = k Lc + ρ ρ₀(x) f(c, x, t).

    `bound` is the `spectral_bound` of L. All ranks give the same (ρ, k), and get the same
    derivative by it.
    """

    def __init__(
        self,
        box: Box,
        diffusion: Diffusion,
        reaction: Reaction,
        bound: float,
        steps: int,
        budget: float = 1e9,
        span: tuple[float, float] = (0.0, 1.0),
    ) -> None:
        self._columns, self._diffusion, self._bound = box.vertex_columns, diffusion, bound
        self.steps, self._start, self._tau = steps, span[0], (span[1] - span[0]) / steps
        self._reaction, self._shape, self._dtype = reaction, box.vertex_shape, reaction.dtype
        self._work = [self._zeros() for _ in range(4)]
        size = self._columns.max(self._work[0].nbytes)
        # A reference back to this solver would keep all its states until the collector came by.
        this = weakref.proxy(self)
        self._trajectory = Trajectory(
            lambda *arguments: this._step(*arguments), lambda: this._zeros(), size, budget
        )

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        self._set(*map(float, inputs[1][:2]))
        self._others = len(inputs[1]) - 2
        return self._trajectory.run(inputs[0].copy(), self.steps + 1)

    def evolve(self, seed: NDArray, rho: float, k: float) -> Iterator[tuple[float, NDArray]]:
        """The time and the concentration after each step, with nothing stored."""
        self._set(rho, k)
        state, after = seed.copy(), self._zeros()
        for n in range(self.steps):
            self._step(n, state, after)
            state, after = after, state
            self._reaction.step(state, rho * self._enter(n + 1, last=True), after)
            yield self._start + (n + 1) * self._tau, after

    def tangent(self, directions: Partials) -> NDArray:
        seed, coefficients = directions
        tangent = self._zeros() if seed is None else seed.copy()
        d_rho, d_k = (0.0, 0.0) if coefficients is None else map(float, coefficients[:2])
        reacted = self._work[0]
        for n, state in self._trajectory.forwards():
            time = self._enter(n)
            self._reaction.tangent(state, self._rho * time, tangent, d_rho * time, reacted)
            if n == self.steps:
                break
            self._diffuse(reacted, tangent)
            if d_k:
                self._reaction.step(state, self._rho * time, reacted)
                tangent += d_k * self._diffuse(reacted, self._zeros(), by_k=True)
        return reacted.copy()

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        adjoint, diffused = self._columns.masked(cotangent).copy(), self._work[0]
        by_rho = by_k = 0.0
        for n, state in self._trajectory.backwards():
            time = self._enter(n)
            if n == self.steps:
                diffused[:] = adjoint
            else:
                slope = self._diffuse(adjoint, diffused, by_k=wanted[1])
                if wanted[1]:
                    self._reaction.step(state, self._rho * time, adjoint)
                    by_k += sum(_dot(len(slope), *rows(slope, adjoint)))
            by_rho += time * self._reaction.adjoint(state, self._rho * time, diffused, adjoint)
        if not wanted[1]:
            return adjoint, None
        return adjoint, np.pad([self._columns.sum(x) for x in (by_rho, by_k)], (0, self._others))

    def _zeros(self) -> NDArray:
        return np.zeros(self._shape, self._dtype)

    def _set(self, rho: float, k: float) -> None:
        self._rho, self._k = rho, k
        needed = k * self._bound * self._tau / _STABILITY_MARGIN
        self.stages = max(math.ceil((math.sqrt(9 + 8 * needed) - 1) / 2), 2)

    def _enter(self, n: int, last: bool = False) -> float:
        """Set the reaction's clock for its n-th step, and return that step's length.

        The half steps of neighbouring Strang steps join into whole ones.
        """
        before, after = 0.5 * (n > 0), 0.5 * (n < self.steps and not last)
        self._reaction.span = tuple(self._start + self._tau * x for x in (n - before, n + after))
        return (before + after) * self._tau

    def _step(self, n: int, state: NDArray, out: NDArray) -> None:
        last = n == self.steps
        self._reaction.step(state, self._rho * self._enter(n), out if last else self._work[0])
        if not last:
            self._diffuse(self._work[0], out)

    def _diffuse(self, c: NDArray, out: NDArray, by_k: bool = False) -> NDArray:
        """out = (1 − b) c + b P_s(1 + wτkL) c. Returns its derivative by k, if that is asked for.

        P_s is Legendre's polynomial, and P_s' the sum of (2j + 1) P_j for j = s − 1, s − 3, ...
        """
        if self._k == 0 and not by_k:
            out[:] = c
            return out
        s, combine = self.stages, self._diffusion.combine
        w, b = 4 / (s * s + s - 2) * self._tau, (s * s + s - 2) / (2 * s * (s + 1))
        _, *spare, slope = self._work
        older = old = c
        for j in range(1, s + 1):
            if by_k and (s - j) % 2 == 0:
                _add(len(c), float(j > 2), 2.0 * j - 1, *rows(slope, old))
            scale, rest = (b, 1 - b) if j == s else (1.0, 0.0)
            mu, nu = scale * (2 * j - 1) / j, scale * (1 - j) / j
            new = out if j == s else spare[j % 2]
            combine(new, old, older, c if rest else old, (mu * w * self._k, mu, nu, rest))
            older, old = old, new
        if by_k:
            combine(spare[0], slope, slope, slope, (b * w, 0.0, 0.0, 0.0))
        return spare[0]


@threaded
def _add(part: Part, keep: float, factor: float, total: NDArray, term: NDArray) -> None:
    real = total.dtype.type
    for i in range(*part):
        for n in range(total.shape[1]):
            total[i, n] = real(keep) * total[i, n] + real(factor) * term[i, n]


@threaded
def _dot(part: Part, a: NDArray, b: NDArray) -> float:
    whole = 0.0
    for i in range(*part):
        total = a.dtype.type(0)
        for n in range(a.shape[1]):
            total += a[i, n] * b[i, n]
        whole += total
    return whole

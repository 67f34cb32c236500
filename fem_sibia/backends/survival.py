"""`forms.treatment.survival` with the vertex rule, on either back end."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fem_sibia.backends.interface import Partials
from fem_sibia.parallel.box import Box
from fem_sibia.runtime.jit import Part, threaded


class Survival:
    """(c, (ρ, k, α, κ)) → what is left of c, where `kept` is 1 less the cavity.

    The effective dose is `fractions` times `dose`, which the steps of a course share.
    """

    def __init__(
        self, box: Box, kept: NDArray, dose: NDArray, fractions: float, days: float
    ) -> None:
        self._columns, self._kept, self._dose = box.vertex_columns, kept, dose
        self._fractions, self._days = fractions, days

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        alpha, kappa = map(float, inputs[1][2:])
        self._kills = alpha * self._fractions, kappa * self._days
        self._left = self._scaled(inputs[0])
        return self._left

    def tangent(self, directions: Partials) -> NDArray:
        c, coefficients = directions
        change = 0 * self._left if c is None else self._scaled(c)
        if coefficients is not None:
            alpha, kappa = map(float, coefficients[2:])
            change -= self._left * (alpha * self._fractions * self._dose + kappa * self._days)
        return change

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        lost = self._columns.masked(cotangent * self._left)
        sums = self._fractions * np.vdot(lost, self._dose), self._days * lost.sum()
        slopes = [-self._columns.sum(float(x)) for x in sums]
        return self._scaled(cotangent), np.array([0, 0, *slopes])

    def _scaled(self, c: NDArray) -> NDArray:
        out = np.empty_like(self._kept)
        _survive(out.size, *self._kills, *(x.ravel() for x in (self._kept, self._dose, c, out)))
        return out


@threaded
def _survive(
    part: Part, alpha: float, kill: float, kept: NDArray, dose: NDArray, c: NDArray, out: NDArray
) -> None:
    for n in range(*part):
        out[n] = c[n] * kept[n] * np.exp(-alpha * dose[n] - kill) if c[n] else 0

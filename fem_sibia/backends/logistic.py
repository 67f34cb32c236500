"""The logistic reaction in closed form, on either back end."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.runtime.jit import Part, threaded

_NEGLIGIBLE = 1e-30


class Logistic:
    """See `Reaction`."""

    stiffness = 1.0
    span: tuple[float, ...] = (0.0, 1.0)

    def __init__(self, rate: NDArray) -> None:
        self._rate = np.ascontiguousarray(rate)
        self.dtype = rate.dtype
        self._gains: dict[float, NDArray] = {}

    def step(self, c: NDArray, amount: float, out: NDArray) -> None:
        _react(len(c), *rows(c, self._gain(amount), out))

    def tangent(
        self, c: NDArray, amount: float, tangent: NDArray, more: float, out: NDArray
    ) -> None:
        _react_tangent(len(c), more, *rows(c, self._gain(amount), self._rate, tangent, out))

    def adjoint(self, c: NDArray, amount: float, adjoint: NDArray, out: NDArray) -> float:
        return sum(_react_adjoint(len(c), *rows(c, self._gain(amount), self._rate, adjoint, out)))

    def _gain(self, amount: float) -> NDArray:
        if amount not in self._gains:
            # A solve takes half steps and whole ones.
            self._gains = dict(list(self._gains.items())[-1:])
            self._gains[amount] = np.exp(self._rate * amount)
        return self._gains[amount]


def rows(*arrays: NDArray) -> Any:
    """With each layer as one row."""
    return [a.reshape(len(a), -1) for a in arrays]


@threaded
def _react(part: Part, c: NDArray, gain: NDArray, out: NDArray) -> None:
    """The logistic solution. Below zero, where it would blow up, it continues as a line."""
    real = c.dtype.type
    for i in range(*part):
        for n in range(c.shape[1]):
            x = c[i, n] if not abs(c[i, n]) < real(_NEGLIGIBLE) else real(0)
            out[i, n] = x * gain[i, n] / (real(1) + max(x, real(0)) * (gain[i, n] - real(1)))


@threaded
def _react_tangent(
    part: Part,
    more: float,
    c: NDArray,
    gain: NDArray,
    rate: NDArray,
    tangent: NDArray,
    out: NDArray,
) -> None:
    real = c.dtype.type
    for i in range(*part):
        for n in range(c.shape[1]):
            x, positive = c[i, n], max(c[i, n], real(0))
            slope = gain[i, n] / (real(1) + positive * (gain[i, n] - real(1))) ** 2
            out[i, n] = slope * (tangent[i, n] + real(more) * rate[i, n] * x * (real(1) - positive))


@threaded
def _react_adjoint(
    part: Part, c: NDArray, gain: NDArray, rate: NDArray, adjoint: NDArray, out: NDArray
) -> float:
    real = c.dtype.type
    whole = 0.0
    for i in range(*part):
        total = real(0)
        for n in range(c.shape[1]):
            x, positive = c[i, n], max(c[i, n], real(0))
            bottom = real(1) + positive * (gain[i, n] - real(1))
            value = adjoint[i, n] * gain[i, n] / (bottom * bottom)
            out[i, n] = value if not abs(value) < real(_NEGLIGIBLE) else real(0)
            total += value * rate[i, n] * x * (real(1) - positive)
        whole += total
    return whole

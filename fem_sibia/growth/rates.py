"""The unknowns of a series of visits: ρ and k in days, and the sensitivities to treatment."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.backends.interface import Partials
from fem_sibia.growth.habitat import Habitat
from fem_sibia.growth.model import Model, Seed
from fem_sibia.inverse.tape import Field, Term, apply
from fem_sibia.inverse.terms import squares

SPREADS = np.array([2.0, 0.6, 0.6, 0.7])
"""The prior's standard deviations, of the control."""
USUAL_SPEED, USUAL_LENGTH = 0.1, 2.5
"""In mm/day and mm."""
_LOWEST, _HIGHEST = np.log([[1e-3, 0.6, 1e-4, 1e-5], [1.5, 10, 1, 1]])
_TO_LOGARITHMS = np.array([[1, -1, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1.0]])
_FACTORS = np.array([0.5, 0.5, 1, 1])
"""ρ = v / 2λ, and k = vλ / 2."""


@dataclass(frozen=True, eq=False)
class Rates:
    """The control is the logarithm of the speed v = 2√(kρ), the length λ = √(k/ρ), α and κ.

    Visits tell v well, and λ less so. There is no seed: the first visit starts the model.
    """

    SHARPNESS: ClassVar[int] = 24
    """A softer step costs more on a flat front, as after treatment, and so would steepen it."""

    usual: NDArray
    """The prior's centre."""
    weight: float = 0.0
    """The misfit that is worth a unit of χ²/2."""

    def bounds(self) -> tuple[NDArray, NDArray]:
        return _LOWEST.copy(), _HIGHEST.copy()

    def seed(self, control: NDArray) -> Seed:
        return Seed.none()

    def model(self, control: NDArray, given: Model) -> Model:
        rho, k, alpha, kappa = map(float, _Coefficients()([control]))
        return replace(given, rho=rho, diffusivity=k, radiosensitivity=alpha, kill_rate=kappa)

    def size(self, change: NDArray) -> float:
        return float(abs(change).max()) / 0.1

    def emphasis(self, ratio: float) -> float:
        """A core follows the model less well than the outline that is to be forecast."""
        return 0.25

    def record(self, habitat: Habitat, control: Field) -> tuple[Field, Field, list[Term]]:
        nothing = Field(np.zeros(habitat.inside.shape, habitat.dtype), habitat.box.comm)
        prior = squares(MPI.COMM_SELF, self.weight / SPREADS**2, self.usual)
        return nothing, apply(_Coefficients(), control), [(prior, [control])]


class _Coefficients:
    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        self._values = _FACTORS * np.exp(_TO_LOGARITHMS @ inputs[0])
        return self._values

    def tangent(self, directions: Partials) -> NDArray:
        assert directions[0] is not None
        return self._values * (_TO_LOGARITHMS @ directions[0])

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        return [(self._values * cotangent) @ _TO_LOGARITHMS]

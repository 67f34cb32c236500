"""The paper's unknowns: the weights p ≥ 0 of a fixed basis of Gaussians, with ρ and k given."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.backends.interface import Partials
from fem_sibia.growth.habitat import Habitat
from fem_sibia.growth.model import Model, Seed
from fem_sibia.growth.observation import SHARPNESS
from fem_sibia.inverse.tape import Field, Term, apply


@dataclass(frozen=True, eq=False)
class Weights:
    """p = scale · (exp(q) − 1), for a control q ≥ 0.

    Growth multiplies a weight by up to exp(ρ), and then saturates. With each `scale` the inverse
    of that gain, the tumor responds evenly to q from 0 to the bound at p = 1.
    """

    SHARPNESS: ClassVar[int] = SHARPNESS

    centres: NDArray
    sigmas: NDArray
    scale: NDArray

    @classmethod
    def scaled_for(cls, habitat: Habitat, centres: NDArray, sigmas: NDArray) -> "Weights":
        model, basis = habitat.model, habitat.gaussians(centres, sigmas)
        growth, ones = habitat.growth(model), np.ones(habitat.inside.shape, habitat.dtype)
        growth([0 * ones, np.array([model.rho, model.total_diffusivity])])
        gain = growth.adjoint(ones, [True, False])[0]
        assert gain is not None
        return cls(centres, sigmas, 1 / np.maximum(basis.shares(gain), 1))

    def like(self, centres: NDArray, control: NDArray) -> NDArray:
        """The control that comes nearest to that of a basis with other centres."""
        from scipy import spatial

        distance, nearest = spatial.KDTree(centres).query(self.centres, k=4)
        closeness = np.exp(-((distance / self.sigmas[:, None]) ** 2))
        known = np.append(control, 0)[nearest]
        mean = np.vecdot(closeness, known) / np.maximum(closeness.sum(axis=1), 0.1)
        return mean.clip(*self.bounds())

    def bounds(self) -> tuple[NDArray, NDArray]:
        return np.zeros(len(self.scale)), np.log1p(1 / self.scale)

    def seed(self, control: NDArray) -> Seed:
        weights = self.scale * np.expm1(control)
        return Seed(self.centres, self.sigmas, weights).part(weights > 0)

    def model(self, control: NDArray, given: Model) -> Model:
        return given

    def size(self, change: NDArray) -> float:
        return float(abs(change).max())

    def emphasis(self, ratio: float) -> float:
        """A given ρ and k fix the front's width, so the two levels conflict: the tumor's wins."""
        return 0.5

    def record(self, habitat: Habitat, control: Field) -> tuple[Field, Field, list[Term]]:
        coefficients = np.array([habitat.model.rho, habitat.model.total_diffusivity])
        seed = apply(_WeightedSum(habitat, self), control, comm=habitat.box.comm)
        return seed, Field(coefficients, MPI.COMM_SELF), []


class _WeightedSum:
    def __init__(self, habitat: Habitat, unknowns: Weights) -> None:
        self._basis = habitat.gaussians(unknowns.centres, unknowns.sigmas)
        self._unknowns = unknowns

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        self._slope = self._unknowns.scale * np.exp(inputs[0])
        return self._basis.field(self._unknowns.scale * np.expm1(inputs[0]))

    def tangent(self, directions: Partials) -> NDArray:
        return self._basis.field(self._slope * directions[0])

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        return [self._slope * self._basis.transpose(cotangent)]

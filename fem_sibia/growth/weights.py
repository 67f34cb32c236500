"""The paper's unknowns: the weights p ≥ 0 of a fixed basis of Gaussians, with ρ and k given."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.backends.interface import Partials
from fem_sibia.growth.gaussians import Gaussians
from fem_sibia.growth.habitat import Habitat
from fem_sibia.growth.tumor import GrowthModel, Seed
from fem_sibia.inverse.tape import Field, Term, apply


@dataclass(frozen=True, eq=False)
class Weights:
    """p = scale · (exp(q) − 1), for a control q ≥ 0.

    Growth multiplies a weight by up to exp(ρ), and then saturates. With each `scale` the inverse
    of that gain, the tumor responds evenly to q from 0 to the bound at p = 1.
    """

    centres: NDArray
    sigmas: NDArray
    scale: NDArray

    @classmethod
    def scaled_for(cls, habitat: Habitat, centres: NDArray, sigmas: NDArray) -> "Weights":
        model, basis = habitat.model, Gaussians(habitat, centres, sigmas)
        growth, ones = habitat.growth(model), np.ones(habitat.inside.shape, habitat.dtype)
        growth([0 * ones, np.array([model.rho, model.total_diffusivity])])
        gain = growth.adjoint(ones, [True, False])[0]
        assert gain is not None
        return cls(centres, sigmas, 1 / np.maximum(basis.shares(gain), 1))

    def start(self, model: GrowthModel) -> NDArray:
        return np.zeros(len(self.scale))

    def bounds(self) -> tuple[NDArray, NDArray]:
        return np.zeros(len(self.scale)), np.log1p(1 / self.scale)

    def seed(self, control: NDArray) -> Seed:
        weights = self.scale * np.expm1(control)
        return Seed(self.centres, self.sigmas, weights).part(weights > 0)

    def model(self, control: NDArray, given: GrowthModel) -> GrowthModel:
        return given

    def size(self, change: NDArray) -> float:
        """Of a change of the control, against a sensible first step."""
        return float(abs(change).max())

    def slopes(self, control: NDArray) -> NDArray:
        """The derivative of each unknown by its control."""
        return self.scale * np.exp(control)

    def record(self, habitat: Habitat, control: Field) -> tuple[Field, Field, list[Term]]:
        """c(0), (ρ, k) and any terms that hold the unknowns together, on the tape."""
        coefficients = np.array([habitat.model.rho, habitat.model.total_diffusivity])
        seed = apply(_WeightedSum(habitat, self), control, comm=habitat.box.comm)
        return seed, Field(coefficients, MPI.COMM_SELF), []


class _WeightedSum:
    def __init__(self, habitat: Habitat, unknowns: Weights) -> None:
        self._basis = Gaussians(habitat, unknowns.centres, unknowns.sigmas)
        self._unknowns = unknowns

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        self._slope = self._unknowns.slopes(inputs[0])
        return self._basis.field(self._unknowns.scale * np.expm1(inputs[0]))

    def tangent(self, directions: Partials) -> NDArray:
        return self._basis.field(self._slope * directions[0])

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        return [self._slope * self._basis.transpose(cotangent)]

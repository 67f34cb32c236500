"""What the tumor inversion solves for, as a control that every rank holds whole.

`Weights` is the paper's: the weights p ≥ 0 of a fixed basis, with ρ and k given. `Origins` is a
few small Gaussians of fixed size, whose places are unknown together with ρ and k.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.backends.interface import Partials
from fem_sibia.growth.gaussians import Focus, Gaussians
from fem_sibia.growth.habitat import Habitat
from fem_sibia.growth.tumor import GrowthModel, Seed
from fem_sibia.inverse.tape import Field, Term, apply
from fem_sibia.inverse.terms import Squares

RHO_RANGE = (0.5, 40.0)
DIFFUSIVITY_RANGE = (0.5, 500.0)
_TETHER = 3e-4
"""Per mm²: Gaussians 10 mm from their group's centre cost as much as missing 3% of the focus."""
_STRIDE = 20.0
"""Millimetres that a centre moves for a unit of its control: about what a factor e in ρ does."""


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


@dataclass(frozen=True, eq=False)
class Origins:
    """The control is log ρ, log k, and the displacement of each Gaussian from its `centres`."""

    centres: NDArray
    sigmas: NDArray
    weights: NDArray
    reach: NDArray
    """How far each may move along an axis, in mm."""
    stiffness: NDArray
    """For each focus, of the springs that keep its Gaussians from straying where nothing grows."""

    @classmethod
    def at(cls, foci: list[Focus], count: int, sigma: float) -> "Origins":
        """Each focus has `count` Gaussians near its core, whose weights add up to 1."""
        turn = np.arange(count) * np.pi * (3 - np.sqrt(5))
        height = (2 * np.arange(count) + 1) / count - 1
        # They start a little apart, or their gradients would keep them together for good.
        offsets = np.column_stack([np.cos(turn), np.sin(turn), height]) * sigma / 4
        centres = np.concatenate([focus.core + offsets - offsets.mean(axis=0) for focus in foci])
        reach = np.repeat([np.ptp(focus.points, axis=0).max() / 2 + sigma for focus in foci], count)
        return cls(
            centres,
            np.full(len(centres), sigma),
            np.full(len(centres), 1 / count),
            reach,
            _TETHER * np.array([focus.volume for focus in foci]) / count,
        )

    def start(self, model: GrowthModel) -> NDArray:
        coefficients = np.log(np.maximum([model.rho, model.total_diffusivity], 1e-9))
        return np.clip(np.append(coefficients, np.zeros(self.centres.size)), *self.bounds())

    def bounds(self) -> tuple[NDArray, NDArray]:
        low, high = np.log([RHO_RANGE, DIFFUSIVITY_RANGE]).T
        reach = np.repeat(self.reach, 3) / _STRIDE
        return np.append(low, -reach), np.append(high, reach)

    def at_reach(self, control: NDArray) -> bool:
        """Whether a Gaussian has moved as far as it may, to within 1%."""
        return bool(np.any(abs(control[2:]) >= 0.99 * self.bounds()[1][2:]))

    def seed(self, control: NDArray) -> Seed:
        return Seed(self.centres + _STRIDE * control[2:].reshape(-1, 3), self.sigmas, self.weights)

    def model(self, control: NDArray, given: GrowthModel) -> GrowthModel:
        rho, k = map(float, np.exp(control[:2]))
        share = given.anisotropic_share
        return replace(
            given, rho=rho, diffusivity=(1 - share) * k, anisotropic_diffusivity=share * k
        )

    def size(self, change: NDArray) -> float:
        return float(abs(change).max()) / 0.1

    def slopes(self, control: NDArray) -> NDArray:
        return np.ones_like(control)

    def record(self, habitat: Habitat, control: Field) -> tuple[Field, Field, list[Term]]:
        seed = apply(_PlacedSum(habitat, self), control, comm=habitat.box.comm)
        tether = Squares(MPI.COMM_SELF, 1.0), [apply(_Scatter(self), control)]
        return seed, apply(_Coefficients(), control), [tether]


class _PlacedSum:
    def __init__(self, habitat: Habitat, unknowns: Origins) -> None:
        self._habitat, self._unknowns = habitat, unknowns
        self._axes = _STRIDE * habitat.box.frame[:3, :3]

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        seed = self._unknowns.seed(inputs[0])
        self._basis = Gaussians(self._habitat, seed.centres, seed.sigmas)
        return self._basis.field(seed.weights)

    def tangent(self, directions: Partials) -> NDArray:
        assert directions[0] is not None
        moves = directions[0][2:].reshape(-1, 3) @ self._axes * self._unknowns.weights[:, None]
        x, y, z = (self._basis.field(moves[:, axis], axis) for axis in range(3))
        return x + y + z

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        slopes = np.column_stack([self._basis.transpose(cotangent, axis) for axis in range(3)])
        return [np.append([0, 0], slopes * self._unknowns.weights[:, None] @ self._axes.T)]


class _Scatter:
    """How far each Gaussian has moved from the others of its group, weighted."""

    def __init__(self, unknowns: Origins) -> None:
        self._weights = _STRIDE * np.sqrt(unknowns.stiffness)[:, None, None]

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        return self._centred(inputs[0][2:])

    def tangent(self, directions: Partials) -> NDArray:
        assert directions[0] is not None
        return self([directions[0]])

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        return [np.append([0, 0], self._centred(cotangent))]

    def _centred(self, moves: NDArray) -> NDArray:
        moves = moves.reshape(len(self._weights), -1, 3)
        return self._weights * (moves - moves.mean(axis=1, keepdims=True))


class _Coefficients:
    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        self._values, self._size = np.exp(inputs[0][:2]), len(inputs[0])
        return self._values

    def tangent(self, directions: Partials) -> NDArray:
        assert directions[0] is not None
        return self._values * directions[0][:2]

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        return [np.pad(self._values * cotangent, (0, self._size - 2))]


Unknowns = Weights | Origins

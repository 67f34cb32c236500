"""The unknowns of an estimate: ρ, k, and the places and weights of a few small Gaussians."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import ufl
from numpy.typing import NDArray

from fem_sibia.backends.interface import Partials
from fem_sibia.backends.pointwise.operators import PointwiseFunctional, PointwiseOperator
from fem_sibia.backends.pointwise.symbols import symbol, symbols
from fem_sibia.forms import seed as forms
from fem_sibia.growth.controls import Coefficient, Control, Named
from fem_sibia.growth.model import Seed
from fem_sibia.growth.scan import Focus
from fem_sibia.growth.solver import ForwardSolver
from fem_sibia.inverse.tape import Field, Term, apply
from fem_sibia.inverse.terms import Linear

RHO_RANGE = (0.5, 60.0)
DIFFUSIVITY_RANGE = (0.5, 500.0)
_CLUSTERING = 1e-4
"""Per mm: Gaussians 10 mm from their group's centre cost as much as missing 0.2% of the focus."""
_PATCHES = 6
"""The independent observations that an outline is taken to be worth, where the model misses it."""
_STRIDE = 20.0
"""Millimetres that a centre moves for a unit of its control: about what a factor e in ρ does."""
_DECAY = 8.0
"""The same for the logarithm of a weight."""
_FAINTEST = 40.0
"""How far the logarithm of a weight may move."""
_LOBE = 2000.0
"""Cubic millimetres of a focus for each of its Gaussians."""
_POINT = ("u", "v", "w")
"""The symbols of a point's components."""


@dataclass(frozen=True, eq=False)
class Origins:
    """The controls are log ρ, log k, each Gaussian's shift in mm, and the log of its weight.

    The weights keep their sum, since a heavier seed would only be an older tumor. A light Gaussian
    is a place that the tumor reached later.
    """

    SHARPNESS: ClassVar[int] = 8
    """With a softer step, a blurred front would hedge wherever the outline cannot be followed."""
    COEFFICIENTS: ClassVar[Mapping[str, Coefficient]] = {
        "rho": Coefficient(ufl.exp, ("log_rho",)),
        "k": Coefficient(ufl.exp, ("log_k",)),
    }
    FIRST_STEP: ClassVar[float] = 0.1

    centres: NDArray
    sigmas: NDArray
    weights: NDArray
    reach: NDArray
    """How far each may move along an axis, in mm."""
    focus: NDArray
    """The number of each one's focus."""
    stiffness: NDArray
    """For each focus, of the penalty that keeps its Gaussians together unless the scan objects."""
    middles: NDArray
    """For each focus, the centre of its core."""
    anchoring: NDArray
    """For each focus, the stiffness of the spring from there to its origin, over the misfit."""
    misfit: NDArray
    """The least that the model has reached, or 0 while that is unknown."""

    @classmethod
    def starts(
        cls, foci: list[Focus], most: int, sigma: float, spread: float
    ) -> Iterator["Origins"]:
        """Seeds to search from: in one place, and then in the lobes of each focus.

        `spread` is a guess of k, for the weights that let each Gaussian grow as far as its lobe.
        """
        counts = [min(int(np.ceil(focus.volume / _LOBE)), most) for focus in foci]
        reach = [np.ptp(focus.points, axis=0).max() + sigma for focus in foci]
        volumes = np.array([focus.volume for focus in foci])
        stiffness = _CLUSTERING * volumes / counts
        variances = np.array([_origin_variance(focus) + sigma**2 for focus in foci])
        for kind in range(4 if max(counts) > 1 else 1):
            places = [_places(x, n, kind, sigma) for x, n in zip(foci, counts, strict=True)]
            centres, radii = (np.concatenate(part) for part in zip(*places, strict=True))
            weights = np.exp(((radii**2 - radii.max() ** 2) / (4 * spread)).clip(-_FAINTEST / 2))
            yield cls(
                centres,
                np.full(len(centres), sigma),
                weights / weights.sum(),
                np.repeat(reach, counts),
                np.repeat(np.arange(len(foci)), counts),
                stiffness,
                np.array([focus.middle for focus in foci], float),
                2 * volumes / volumes.sum() / (_PATCHES * variances),
                np.zeros(()),
            )

    def controls(self) -> dict[str, Control]:
        reach = self.reach[:, None]
        return {
            "log_rho": Control(*np.log(RHO_RANGE)),
            "log_k": Control(*np.log(DIFFUSIVITY_RANGE)),
            "seed_shifts": Control(-reach, reach, self.centres.shape, _STRIDE),
            "seed_log_weights": Control(-_FAINTEST, _FAINTEST, self.weights.shape, _DECAY),
        }

    def at_reach(self, values: Named) -> bool:
        """Whether a Gaussian that counts has moved as far as it may, to within 1%."""
        far = abs(values["seed_shifts"]).max(axis=1) >= 0.99 * self.reach
        return bool(np.any(far & (self.seed(values).weights > 0.01)))

    def seed(self, values: Named) -> Seed:
        weights = self.weights * np.exp(values["seed_log_weights"])
        weights *= self.weights.sum() / weights.sum()
        return Seed(self.centres + values["seed_shifts"], self.sigmas, weights)

    def points(self, values: Named) -> NDArray:
        """For each focus, the centre of mass of its Gaussians."""
        seed = self.seed(values)
        return np.array([seed.part(self.focus == n).centre for n in range(len(self.stiffness))])

    def emphasis(self, ratio: float) -> float:
        """To miss a core, however small, costs as much as to miss a quarter of the tumor."""
        return 1 + min(ratio, 400.0) / 4

    def record(self, solver: ForwardSolver, values: Named) -> tuple[Field, list[Term]]:
        """Here the centres are (3, N), with their components as the first axis."""
        centres = apply(Linear(np.transpose, np.transpose, self.centres.T), values["seed_shifts"])
        first, logarithm, mass, total = symbols("first logarithm mass total")
        masses = PointwiseOperator(
            first * ufl.exp(logarithm), ["logarithm"], {"first": self.weights}
        )
        unscaled = apply(masses, values["seed_log_weights"])
        count = len(self.weights)
        totals = apply(
            Linear.along_last_axis(np.ones((count, count)) / self.weights.sum()), unscaled
        )
        weights = apply(PointwiseOperator(mass / total, ["mass", "total"]), unscaled, totals)
        seed = apply(_PlacedSum(solver, self.sigmas), centres, weights, comm=solver.box.comm)
        return seed, [self._clustering_penalty(centres), self._location_prior(centres, weights)]

    def _clustering_penalty(self, centres: Field) -> Term:
        together = self.focus[:, None] == self.focus
        centring = np.eye(len(together)) - together / together.sum(axis=1, keepdims=True)
        density = symbol("stiffness") * forms.clustering(ufl.as_vector(symbols(_POINT)))
        penalty = PointwiseFunctional(density, [_POINT], {"stiffness": self.stiffness[self.focus]})
        return penalty, [apply(Linear.along_last_axis(centring), centres)]

    def _location_prior(self, centres: Field, weights: Field) -> Term:
        """A few Gaussians fit a real outline about equally well in many ways.

        Their centres of mass then lie a centimetre apart. The prior is weighed against the misfit,
        so it vanishes where the model is right, and otherwise chooses among those.
        """
        point, mass, middle = symbols(_POINT), symbol("mass"), symbols("p q r")
        moments = PointwiseOperator([*(mass * x for x in point), mass], [_POINT, "mass"])
        members = self.focus == np.arange(len(self.middles))[:, None]
        sums = apply(Linear.along_last_axis(members), apply(moments, centres, weights))
        origins = apply(PointwiseOperator([x / mass for x in point], [(*_POINT, "mass")]), sums)
        density = symbol("stiffness") * forms.location(*map(ufl.as_vector, (point, middle)))
        given = dict(zip("pqr", self.middles.T, strict=True))
        given["stiffness"] = self.misfit * self.anchoring
        return PointwiseFunctional(density, [_POINT], given), [origins]


def _origin_variance(focus: Focus) -> float:
    """Along an axis, about the core's middle. A core far from the focus's own middle says less."""
    core = focus.points[focus.in_core] if focus.in_core.any() else focus.points
    apart = core.mean(axis=0) - focus.points.mean(axis=0)
    return float(np.mean(core.var(axis=0) / 2 + apart**2))


def _places(focus: Focus, count: int, kind: int, sigma: float) -> tuple[NDArray, NDArray]:
    """Centres in a focus, and how far the focus extends around each."""
    points = focus.points
    if kind == 0 or count == 1:
        turn = np.arange(count) * np.pi * (3 - np.sqrt(5))
        height = (2 * np.arange(count) + 1) / count - 1
        # They start a little apart, or their gradients would keep them together for good.
        offsets = np.column_stack([np.cos(turn), np.sin(turn), height]) * sigma / 4
        return focus.heart + offsets - offsets.mean(axis=0), np.full(count, focus.depths.max())
    # Lloyd's k-means from the heart and the points farthest from it, with more or less of the core.
    weights = focus.depths * (1 + (0, 2, 10)[kind - 1] * focus.in_core)
    centres = focus.heart[None]
    for step in range(count + 10):
        distances = np.linalg.norm(points[:, None] - centres, axis=2)
        if step < count - 1:
            centres = np.vstack([centres, points[(weights * distances.min(axis=1) ** 2).argmax()]])
            continue
        shares = weights[:, None] * (distances.argmin(axis=1)[:, None] == np.arange(count)) + 1e-9
        centres = (shares / shares.sum(axis=0)).T @ points
        centres[0] = focus.heart
    nearest = distances.argmin(axis=0)
    return points[nearest], focus.depths[nearest]


class _PlacedSum:
    """(centres, weights) → the sum of the Gaussians at the vertices."""

    def __init__(self, solver: ForwardSolver, sigmas: NDArray) -> None:
        self._solver, self._sigmas, self._axes = solver, sigmas, solver.box.frame[:3, :3]

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        centres, self._weights = inputs
        self._basis = self._solver.gaussians(centres.T, self._sigmas)
        return self._basis.field(self._weights)

    def tangent(self, directions: Partials) -> NDArray:
        centres, weights = directions
        change = self._basis.field(0 * self._weights if weights is None else weights)
        for axis, moves in enumerate(() if centres is None else self._axes.T @ centres):
            change += self._basis.field(moves * self._weights, axis)
        return change

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        by_moves = np.stack([self._basis.transpose(cotangent, axis) for axis in range(3)])
        return self._axes @ (by_moves * self._weights), self._basis.transpose(cotangent)

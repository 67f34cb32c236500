"""The unknowns of an estimate: ρ, k, and the places and weights of a few small Gaussians."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from fem_sibia.backends.interface import Partials
from fem_sibia.growth.habitat import Habitat
from fem_sibia.growth.model import Model, Seed
from fem_sibia.growth.scan import Focus
from fem_sibia.inverse.tape import Field, Term, apply

RHO_RANGE = (0.5, 60.0)
DIFFUSIVITY_RANGE = (0.5, 500.0)
_TETHER = 1e-4
"""Per mm: Gaussians 10 mm from their group's centre cost as much as missing 0.2% of the focus."""
_SLACK = 2.0
"""Millimetres, within which the tether is a spring."""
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


@dataclass(frozen=True, eq=False)
class Origins:
    """The control is log ρ, log k, each Gaussian's displacement, and then its log weight.

    The weights keep their sum, since a heavier seed would only be an older tumor. A light Gaussian
    is a place that the tumor reached later.
    """

    SHARPNESS: ClassVar[int] = 8
    """With a softer step, a blurred front would hedge wherever the outline cannot be followed."""

    centres: NDArray
    sigmas: NDArray
    weights: NDArray
    reach: NDArray
    """How far each may move along an axis, in mm."""
    focus: NDArray
    """The number of each one's focus."""
    stiffness: NDArray
    """For each focus, of the tether that keeps its Gaussians together unless the scan objects."""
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
        stiffness = _TETHER * volumes / counts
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

    def start(self, k: float, rho: float = 1.0) -> NDArray:
        coefficients = np.log([rho, k])
        return np.clip(np.append(coefficients, np.zeros(4 * len(self.sigmas))), *self.bounds())

    def bounds(self) -> tuple[NDArray, NDArray]:
        low, high = np.log([RHO_RANGE, DIFFUSIVITY_RANGE]).T
        reach = np.append(np.repeat(self.reach, 3) / _STRIDE, 0 * self.reach + _FAINTEST / _DECAY)
        return np.append(low, -reach), np.append(high, reach)

    def at_reach(self, control: NDArray) -> bool:
        """Whether a Gaussian that counts has moved as far as it may, to within 1%."""
        far = abs(_split(control)[0]).max(axis=1) >= 0.99 * self.reach
        return bool(np.any(far & (self.seed(control).weights > 0.01)))

    def seed(self, control: NDArray) -> Seed:
        moves, logarithms = _split(control)
        weights = self.weights * np.exp(logarithms - logarithms.max())
        return Seed(self.centres + moves, self.sigmas, weights * self.weights.sum() / weights.sum())

    def points(self, control: NDArray) -> NDArray:
        """For each focus, the centre of mass of its Gaussians."""
        seed = self.seed(control)
        return np.array([seed.part(self.focus == n).centre for n in range(len(self.stiffness))])

    def model(self, control: NDArray, given: Model) -> Model:
        rho, k = map(float, np.exp(control[:2]))
        share = given.anisotropic_share
        return replace(
            given, rho=rho, diffusivity=(1 - share) * k, anisotropic_diffusivity=share * k
        )

    def size(self, change: NDArray) -> float:
        return float(abs(change).max()) / 0.1

    def emphasis(self, ratio: float) -> float:
        """To miss a core, however small, costs as much as to miss a quarter of the tumor."""
        return 1 + min(ratio, 400.0) / 4

    def record(self, habitat: Habitat, control: Field) -> tuple[Field, Field, list[Term]]:
        seed = apply(_PlacedSum(habitat, self), control, comm=habitat.box.comm)
        return (
            seed,
            apply(_Coefficients(), control),
            [(x(self), [control]) for x in (_Tether, _Anchor)],
        )


def _origin_variance(focus: Focus) -> float:
    """Along an axis, about the core's middle. A core far from the focus's own middle says less."""
    core = focus.points[focus.in_core] if focus.in_core.any() else focus.points
    apart = core.mean(axis=0) - focus.points.mean(axis=0)
    return float(np.mean(core.var(axis=0) / 2 + apart**2))


def _split(control: NDArray) -> tuple[NDArray, NDArray]:
    """Displacements in mm, and logarithms of weights."""
    count = (len(control) - 2) // 4
    return _STRIDE * control[2:-count].reshape(-1, 3), _DECAY * control[-count:]


def _joined(by_moves: NDArray, by_logarithms: NDArray) -> NDArray:
    """The transpose of `_split`."""
    return np.concatenate([[0, 0], _STRIDE * by_moves.ravel(), _DECAY * by_logarithms])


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
    def __init__(self, habitat: Habitat, unknowns: Origins) -> None:
        self._habitat, self._unknowns = habitat, unknowns
        self._axes = habitat.box.frame[:3, :3]

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        seed = self._unknowns.seed(inputs[0])
        self._basis = self._habitat.gaussians(seed.centres, seed.sigmas)
        self._weights = seed.weights
        return self._basis.field(seed.weights)

    def tangent(self, directions: Partials) -> NDArray:
        assert directions[0] is not None
        (moves, logarithms), weights = _split(directions[0]), self._weights
        moves = moves @ self._axes * weights[:, None]
        change = self._basis.field(weights * (logarithms - np.average(logarithms, weights=weights)))
        return change + sum(self._basis.field(moves[:, axis], axis) for axis in range(3))

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        weights, by_weights = self._weights, self._basis.transpose(cotangent)
        slopes = np.column_stack([self._basis.transpose(cotangent, axis) for axis in range(3)])
        by_logarithms = weights * (by_weights - np.average(by_weights, weights=weights))
        return [_joined(slopes * weights[:, None] @ self._axes.T, by_logarithms)]


class _Tether:
    """The Gaussians' distances from the centres of their groups.

    It grows as the distance and not as its square, so that it fuses Gaussians which the scan does
    not tell apart, and yet lets one go far to a lobe of its own.
    """

    def __init__(self, unknowns: Origins) -> None:
        self._unknowns = unknowns
        together = unknowns.focus[:, None] == unknowns.focus
        self._centring = np.eye(len(together)) - together / together.sum(axis=1, keepdims=True)

    def __call__(self, inputs: Sequence[NDArray]) -> float:
        stiffness = self._unknowns.stiffness[self._unknowns.focus]
        self._offsets = self._centring @ self._unknowns.seed(inputs[0]).centres
        self._lengths = np.sqrt(np.square(self._offsets).sum(axis=1, keepdims=True) + _SLACK**2)
        self._springs = stiffness[:, None] / self._lengths
        return float(stiffness @ (self._lengths[:, 0] - _SLACK))

    def gradient(self, wanted: Sequence[bool]) -> Partials:
        return self._pulled(self._offsets)

    def curvature(self, directions: Partials, wanted: Sequence[bool]) -> Partials:
        assert directions[0] is not None
        moves, units = self._centring @ _split(directions[0])[0], self._offsets / self._lengths
        return self._pulled(moves - units * np.vecdot(units, moves)[:, None])

    def _pulled(self, offsets: NDArray) -> Partials:
        return [_joined(self._centring @ (self._springs * offsets), np.zeros(len(offsets)))]


class _Anchor:
    """A prior: a tumor began near the middle of its core.

    A few Gaussians fit a real outline about equally well in many ways, whose centres of mass lie a
    centimetre apart. The prior is weighed against the misfit, so it vanishes where the model is
    right, and otherwise chooses among those.
    """

    def __init__(self, unknowns: Origins) -> None:
        self._unknowns, self._springs = unknowns, (unknowns.misfit * unknowns.anchoring)[:, None]
        self._members = unknowns.focus == np.arange(len(unknowns.middles))[:, None]

    def __call__(self, inputs: Sequence[NDArray]) -> float:
        seed, origins = self._unknowns.seed(inputs[0]), self._unknowns.points(inputs[0])
        masses = self._members * seed.weights
        self._shares = masses / masses.sum(axis=1, keepdims=True)
        self._arms = seed.centres - origins[self._unknowns.focus]
        self._offsets = origins - self._unknowns.middles
        return float(np.sum(self._springs * self._offsets**2)) / 2

    def gradient(self, wanted: Sequence[bool]) -> Partials:
        return self._pulled(self._offsets)

    def curvature(self, directions: Partials, wanted: Sequence[bool]) -> Partials:
        assert directions[0] is not None
        moves, logarithms = _split(directions[0])
        return self._pulled(self._shares @ (moves + logarithms[:, None] * self._arms))

    def _pulled(self, offsets: NDArray) -> Partials:
        forces = self._shares.T @ (self._springs * offsets)
        return [_joined(forces, np.vecdot(forces, self._arms))]


class _Coefficients:
    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        self._values, self._size = np.exp(inputs[0][:2]), len(inputs[0])
        return self._values

    def tangent(self, directions: Partials) -> NDArray:
        assert directions[0] is not None
        return self._values * directions[0][:2]

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        return [np.pad(self._values * cotangent, (0, self._size - 2))]

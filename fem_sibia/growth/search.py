"""The tumor inversion as `fit` and `couple` run it: solved again and again, as the map changes."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.backends.choice import Backend
from fem_sibia.errors import InputError
from fem_sibia.growth.gaussians import cubic_basis, place_basis
from fem_sibia.growth.habitat import Brain, Habitat
from fem_sibia.growth.model import Model, Tumor
from fem_sibia.growth.observation import Focus, Observation
from fem_sibia.growth.problem import Problem, Unknowns
from fem_sibia.growth.weights import Weights
from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.imaging.pyramid import COARSE, FINE, resolutions
from fem_sibia.inverse.minimise import Optimiser, Outcome
from fem_sibia.settings.fit import TumorSettings
from fem_sibia.settings.forms import GROWTH_FORMS

logger = logging.getLogger(__name__)

Tensors = Callable[[Grid], Image]
"""The tensors T on a grid of the brain that the tumor grows in."""

MARGINS = 7.0, 14.0
"""Millimetres of tissue around the observed tumor that the inversion simulates: for a sharp front,
and for a wide or an unknown one."""
_LEAST_SIGMA = 0.7
"""Of a basis, in spacings of the coarsest mesh."""


class SeedSearch[U: Unknowns](ABC):
    """Holds the last problem and its solution. Every method is collective."""

    _UNKNOWNS: Any
    problem: Problem[U]
    control: NDArray

    def __init__(self, brain: Brain, settings: TumorSettings, backend: Backend) -> None:
        self.brain, self.settings, self._backend = brain, settings, backend
        self.given = Model.of(settings)
        self.history: list[dict[str, Any]] = []
        self._grown: Image | None = None
        self.stopped = ""
        """Why the last solve stopped."""

    @staticmethod
    @abstractmethod
    def meshes(finest: float, settings: TumorSettings) -> list[float]:
        """The resolutions that the brain needs, coarse to fine."""

    @abstractmethod
    def follow(
        self, seen: Observation, voxel: float, tensors: Tensors | None, last: bool
    ) -> Outcome:
        """Solve from the last seed, about as finely as a map on the level `voxel` deserves."""

    @abstractmethod
    def origins(self) -> NDArray:
        """For each focus that has a seed, the centre of its mass."""

    @property
    def begun(self) -> bool:
        return hasattr(self, "control")

    def model(self) -> Model:
        return self.problem.model(self.control) if self.begun else self.given

    def tumor(self) -> Tumor:
        problem = self.problem
        seed, levels = problem.unknowns.seed(self.control), problem.observations[-1].levels
        own = tuple(name for name in self._backend.forms.given if name in GROWTH_FORMS)
        return Tumor(self.model(), seed, problem.habitat.box.spacing, levels, own)

    def concentration(self) -> Image:
        if self._grown is None:
            self._grown = self.problem.habitat.image(self.problem.concentration(self.control))
        return self._grown

    def habitat(self, voxel: float, model: Model | None = None) -> Habitat:
        """Around the tumor, at the brain's resolution nearest to this one."""
        voxel = min(self.brain.levels, key=lambda x: abs(x - voxel))
        box = self.brain.box(voxel, self._region, self._margin())
        field = self._tensors(box.local_grid).data if self._tensors else None
        return self.brain.habitat(box, model or self.given, self._backend, field)

    def optimiser(self, habitat: Habitat) -> Optimiser:
        settings = self.settings
        return Optimiser(
            method=settings.optimiser,
            iterations=settings.tumor_iterations // (5 if habitat.box.spacing < FINE else 1) or 1,
            tolerance=settings.tolerance,
            prefix="tumor_",
        )

    def arrays(self) -> dict[str, NDArray]:
        """What `restore` needs."""
        unknowns: Any = self.problem.unknowns
        own = {"control": self.control, "region": self._region, "cores": self.cores}
        return own | {f"unknowns_{name}": value for name, value in asdict(unknowns).items()}

    def restore(
        self, arrays: dict[str, NDArray], seen: Observation, voxel: float, tensors: Tensors | None
    ) -> None:
        parts = {n.removeprefix("unknowns_"): a for n, a in arrays.items() if "unknowns_" in n}
        if parts.keys() != {field.name for field in fields(self._UNKNOWNS)}:
            return  # an earlier format has no seed yet, or other unknowns: start anew
        self.control, self._region, self.cores = (arrays[n] for n in ("control", "region", "cores"))
        self._tensors = tensors
        self.problem = self._problem(self.habitat(voxel), self._UNKNOWNS(**parts), seen)

    def _margin(self) -> float:
        return MARGINS[1]

    def _locate(self, seen: Observation) -> list[Focus]:
        """Choose the part of the brain to simulate. Returns the foci there, with the specks."""
        foci, image = seen.foci(), seen.scan.image
        marked = image.data[..., 0] > 0.1 * image.data[..., 0].max()
        points = transform(image.affine, np.argwhere(marked | (image.data[..., 2] > 0.5))[::7])
        points = np.vstack([seen.from_scan(points.astype(np.float32)), *(x.points for x in foci)])
        local = transform(np.linalg.inv(self.brain.frame), points)
        self._region = transform(self.brain.frame, [local.min(axis=0), local.max(axis=0)])
        self.cores = np.array([focus.heart for focus in foci if not focus.is_speck])
        return foci

    def _problem(self, habitat: Habitat, unknowns: U, seen: Observation) -> Problem[U]:
        problem = Problem(habitat, unknowns, [seen], self.settings.beta_p)
        if not habitat.box.vertex_columns.sum(problem.targets[0].shown[0][habitat.inside].sum()):
            raise InputError("the tumor lies outside the brain that it is to grow in; check both")
        return problem

    def _keep(self, problem: Problem[U], outcome: Outcome) -> Outcome:
        self.problem, self.control, self.stopped = problem, outcome.control, outcome.stopped
        self._grown = None
        voxel, done = problem.habitat.box.spacing, len(self.history)
        self.history += [
            {"iteration": done + n, "resolution_mm": voxel, "objective": value}
            for n, value in enumerate(outcome.values)
        ]
        return outcome


class BasisSearch(SeedSearch[Weights]):
    """For the weights of many Gaussians, with ρ and k given."""

    _UNKNOWNS = Weights

    @staticmethod
    def meshes(finest: float, settings: TumorSettings) -> list[float]:
        """A front is a few millimetres wide, so none is much above 2 mm."""
        return resolutions(finest, COARSE)[-3:]

    def follow(
        self, seen: Observation, voxel: float, tensors: Tensors | None, last: bool
    ) -> Outcome:
        self._tensors = tensors
        if self.begun and voxel < max(self.brain.levels):
            # A finer level moves the tumor by less than the basis reaches beyond it.
            problem = self._problem(self.habitat(voxel), self.problem.unknowns, seen)
            optimiser = self.optimiser(problem.habitat)
            if voxel < FINE and not last:  # the next solve goes on from it
                optimiser = replace(optimiser, iterations=optimiser.iterations // 2 or 1)
            return self._keep(problem, problem.solve(self.control, optimiser))
        basis = self._basis(self._locate(seen))
        habitat = self.habitat(max(self.brain.levels))
        problem = self._problem(habitat, Weights.scaled_for(habitat, *basis), seen)
        if self.begun:
            before = self.problem.observations[-1].to_scan(self.problem.unknowns.centres)
            start = problem.unknowns.like(seen.from_scan(before), self.control)
            return self._keep(problem, problem.solve(start, self.optimiser(habitat)))
        logger.info("%d Gaussians of σ up to %.1f mm", len(basis[1]), basis[1].max())
        solve = problem.approach if seen.levels.threshold else problem.solve
        outcome = self._keep(problem, solve(np.zeros(len(basis[1])), self.optimiser(habitat)))
        return self.follow(seen, voxel, tensors, last) if voxel < habitat.box.spacing else outcome

    def origins(self) -> NDArray:
        seed = self.problem.unknowns.seed(self.control)
        nearest = np.linalg.norm(seed.centres[:, None] - self.cores, axis=2).argmin(axis=1)
        return np.array([seed.part(nearest == n).centre for n in np.unique(nearest)])

    def _margin(self) -> float:
        least, most = MARGINS
        return min(least + 3 * self.given.infiltration_length, most) if self.given.rho else most

    def _basis(self, foci: list[Focus]) -> tuple[NDArray, NDArray]:
        settings, frame = self.settings, self.brain.frame
        if settings.sigma is None:
            least = _LEAST_SIGMA * max(self.brain.levels)
            return place_basis(foci, frame, settings.gaussians, least)
        middles = [settings.centre] if settings.centre else [x.points.mean(axis=0) for x in foci]
        return cubic_basis(np.array(middles), frame, settings.gaussians, settings.sigma)

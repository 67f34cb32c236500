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
from fem_sibia.growth.brain import Brain
from fem_sibia.growth.controls import Unknowns
from fem_sibia.growth.gaussians import cubic_basis, place_basis
from fem_sibia.growth.laws import with_parameters
from fem_sibia.growth.mapped import MappedScan
from fem_sibia.growth.model import Model, Tumor
from fem_sibia.growth.problem import Problem
from fem_sibia.growth.scan import Focus
from fem_sibia.growth.solver import ForwardSolver
from fem_sibia.growth.weights import Weights
from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.imaging.pyramid import COARSE, FINE, resolutions
from fem_sibia.inverse.minimise import Optimiser, Outcome
from fem_sibia.parallel.box import Box
from fem_sibia.settings.fit import TumorSettings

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
        self.brain, self.settings, self.backend = brain, settings, backend
        self.given = with_parameters(Model.of(settings), backend.forms, brain)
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
        self, seen: MappedScan, voxel: float, tensors: Tensors | None, last: bool
    ) -> Outcome:
        """Solve from the last seed, about as finely as a map on the level `voxel` deserves."""

    @abstractmethod
    def first(self, seen: MappedScan, tensors: Tensors | None) -> tuple[Problem[U], NDArray]:
        """The problem on the finest mesh, and a control to start it from. Nothing is solved."""

    @abstractmethod
    def origins(self) -> NDArray:
        """For each focus that has a seed, the centre of its mass."""

    @property
    def begun(self) -> bool:
        return hasattr(self, "control")

    def model(self) -> Model:
        return self.problem.controls.model(self.control) if self.begun else self.given

    def tumor(self) -> Tumor:
        problem, seen = self.problem, self.problem.scans[-1]
        spacing, model = problem.solver.box.spacing, self.model()
        if self.backend.forms.images:
            model = self._with_images(model, seen, self.brain.box(spacing))
        return Tumor(model, problem.controls.seed(self.control), spacing, seen.levels)

    def concentration(self) -> Image:
        if self._grown is None:
            self._grown = self.problem.solver.image(self.problem.state(self.control))
        return self._grown

    def solver(self, voxel: float, seen: MappedScan, model: Model | None = None) -> ForwardSolver:
        """Around the tumor, at the brain's resolution nearest to this one."""
        voxel = min(self.brain.levels, key=lambda x: abs(x - voxel))
        box = self.brain.box(voxel, self._region, self._margin())
        field = self._tensors(box.local_grid).data if self._tensors else None
        model = self._with_images(model or self.given, seen, box)
        return ForwardSolver.within(self.brain, box, model, self.backend, field)

    def _with_images(self, model: Model, seen: MappedScan, box: Box) -> Model:
        """With the law's images carried from the scan onto a box."""
        images = self.backend.forms.images.items()
        return model.with_coefficients({n: seen.carried(x, box.grid, box.comm) for n, x in images})

    def optimiser(self, solver: ForwardSolver) -> Optimiser:
        settings = self.settings
        return Optimiser(
            method=settings.optimiser,
            iterations=settings.tumor_iterations // (5 if solver.box.spacing < FINE else 1) or 1,
            tolerance=settings.tolerance,
            prefix="tumor_",
        )

    def arrays(self) -> dict[str, NDArray]:
        """What `restore` needs."""
        unknowns: Any = self.problem.unknowns
        own = {"control": self.control, "region": self._region, "cores": self.cores}
        return own | {f"unknowns_{name}": value for name, value in asdict(unknowns).items()}

    def restore(
        self, arrays: dict[str, NDArray], seen: MappedScan, voxel: float, tensors: Tensors | None
    ) -> None:
        parts = {n.removeprefix("unknowns_"): a for n, a in arrays.items() if "unknowns_" in n}
        if parts.keys() != {field.name for field in fields(self._UNKNOWNS)}:
            return  # an earlier format has no seed yet, or other unknowns: start anew
        self.control, self._region, self.cores = (arrays[n] for n in ("control", "region", "cores"))
        self._tensors = tensors
        self.problem = self._problem(self.solver(voxel, seen), self._UNKNOWNS(**parts), seen)

    def _margin(self) -> float:
        return MARGINS[1]

    def _locate(self, seen: MappedScan) -> list[Focus]:
        """Choose the part of the brain to simulate. Returns the foci there, with the specks."""
        foci, image = seen.foci(), seen.scan.image
        marked = image.data[..., 0] > 0.1 * image.data[..., 0].max()
        points = transform(image.affine, np.argwhere(marked | (image.data[..., 2] > 0.5))[::7])
        points = np.vstack([seen.from_scan(points.astype(np.float32)), *(x.points for x in foci)])
        local = transform(np.linalg.inv(self.brain.frame), points)
        self._region = transform(self.brain.frame, [local.min(axis=0), local.max(axis=0)])
        self.cores = np.array([focus.heart for focus in foci if not focus.is_speck])
        return foci

    def _problem(self, solver: ForwardSolver, unknowns: U, seen: MappedScan) -> Problem[U]:
        problem = Problem(solver, unknowns, [seen], self.settings.beta_p)
        if not solver.box.vertex_columns.sum(
            problem.targets[0].shown["tumor"][solver.inside].sum()
        ):
            raise InputError("the tumor lies outside the brain that it is to grow in; check both")
        return problem

    def _keep(self, problem: Problem[U], outcome: Outcome) -> Outcome:
        self.problem, self.control, self.stopped = problem, outcome.control, outcome.stopped
        self._grown = None
        voxel, done = problem.solver.box.spacing, len(self.history)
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
        self, seen: MappedScan, voxel: float, tensors: Tensors | None, last: bool
    ) -> Outcome:
        self._tensors = tensors
        if self.begun and voxel < max(self.brain.levels):
            # A finer level moves the tumor by less than the basis reaches beyond it.
            problem = self._problem(self.solver(voxel, seen), self.problem.unknowns, seen)
            optimiser = self.optimiser(problem.solver)
            if voxel < FINE and not last:  # the next solve goes on from it
                optimiser = replace(optimiser, iterations=optimiser.iterations // 2 or 1)
            return self._keep(problem, problem.solve(self.control, optimiser))
        basis = self._basis(self._locate(seen))
        solver = self.solver(max(self.brain.levels), seen)
        problem = self._problem(solver, Weights.scaled_for(solver, *basis), seen)
        if self.begun:
            before = self.problem.scans[-1].to_scan(self.problem.unknowns.centres)
            start = problem.unknowns.like(seen.from_scan(before), self.control)
            return self._keep(problem, problem.solve(start, self.optimiser(solver)))
        logger.info("%d Gaussians of σ up to %.1f mm", len(basis[1]), basis[1].max())
        solve = problem.approach if seen.levels.threshold else problem.solve
        outcome = self._keep(problem, solve(np.zeros(len(basis[1])), self.optimiser(solver)))
        return self.follow(seen, voxel, tensors, last) if voxel < solver.box.spacing else outcome

    def first(self, seen: MappedScan, tensors: Tensors | None) -> tuple[Problem[Weights], NDArray]:
        self._tensors, basis = tensors, self._basis(self._locate(seen))
        solver = self.solver(min(self.brain.levels), seen)
        problem = self._problem(solver, Weights.scaled_for(solver, *basis), seen)
        return problem, problem.controls.start({"seed_weights": 0.5})

    def origins(self) -> NDArray:
        seed = self.problem.controls.seed(self.control)
        nearest = np.linalg.norm(seed.centres[:, None] - self.cores, axis=2).argmin(axis=1)
        return np.array([seed.part(nearest == n).centre for n in np.unique(nearest)])

    def _margin(self) -> float:
        least, most = MARGINS
        given, forms = self.given, self.backend.forms
        if not given.rho or forms.reaction or forms.diffusivity or forms.species:
            return most
        return min(least + 3 * (given.total_diffusivity / given.rho) ** 0.5, most)

    def _basis(self, foci: list[Focus]) -> tuple[NDArray, NDArray]:
        settings, frame = self.settings, self.brain.frame
        if settings.sigma is None:
            least = _LEAST_SIGMA * max(self.brain.levels)
            return place_basis(foci, frame, settings.gaussians, least)
        middles = [settings.centre] if settings.centre else [x.points.mean(axis=0) for x in foci]
        return cubic_basis(np.array(middles), frame, settings.gaussians, settings.sigma)

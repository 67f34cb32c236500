"""The tumor inversion as `fit` and `couple` run it: set up once, then solved again and again."""

import logging
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.backends.choice import Backend
from fem_sibia.growth.gaussians import cubic_basis, find_foci, place_basis
from fem_sibia.growth.habitat import Brain, Habitat
from fem_sibia.growth.problem import TumorProblem
from fem_sibia.growth.tumor import GrowthModel, Tumor
from fem_sibia.growth.unknowns import Origins, Unknowns, Weights
from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.inverse.minimise import Optimiser, Outcome
from fem_sibia.parallel.box import Box
from fem_sibia.settings.fit import TumorSettings

logger = logging.getLogger(__name__)

Observation = Callable[[NDArray], NDArray]
"""The observed tumor (N) at points (N, 3) of the world that it grows in. Collective."""
Tensors = Callable[[Grid], Image]
"""The tensors T on a grid of that world."""

_MARGIN = 14.0
"""Millimetres of tissue around the observed tumor that the inversion simulates."""


def resolutions(finest: float) -> list[float]:
    """Those of the growth mesh. A front is a few millimetres wide, so none is much above 2 mm."""
    return [voxel for voxel in (4 * finest, 2 * finest) if voxel < 2.8] + [finest]


class SeedSearch:
    """Holds the unknowns and their current values; every method is collective."""

    unknowns: Unknowns
    control: NDArray
    problem: TumorProblem

    def __init__(
        self, brain: Brain, settings: TumorSettings, threshold: float | None, backend: Backend
    ) -> None:
        self._brain, self._settings, self._backend = brain, settings, backend
        self.threshold = threshold
        self._model = GrowthModel(
            rho=settings.rho if settings.model != "basis" else 0.0,
            diffusivity=settings.diffusivity if settings.diffuses else 0.0,
            anisotropic_diffusivity=settings.anisotropic_diffusivity,
            grey_growth=settings.grey_growth,
            grey_diffusion=settings.grey_diffusion,
        )
        self._boxes: dict[float, Box] = {}
        self._cold = True
        self.stopped = ""
        """Why the last solve stopped."""

    def begin(self, observation: Observation, tensors: Tensors | None) -> None:
        """Find the foci, place the Gaussians over them, and choose the part to simulate."""
        settings, voxel = self._settings, max(self._brain.levels)
        survey = self._brain.box(voxel)
        values = observation(survey.local_grid.points().reshape(-1, 3))
        whole = survey.vertex_layers.gather(values.reshape(survey.vertex_shape))
        foci = find_foci(Image(whole, survey.grid.affine))
        index = np.argwhere(whole > 0.1 * whole.max())
        self._region = transform(survey.grid.affine, [index.min(axis=0), index.max(axis=0)])
        self.cores = np.array([focus.core for focus in foci])
        habitat = self._habitat(voxel, tensors)
        if settings.estimate:
            self.unknowns = Origins.at(foci, settings.seed_gaussians, settings.seed_sigma)
        else:
            if settings.sigma is None:
                basis = place_basis(foci, survey.frame, settings.gaussians, voxel)
            else:
                middles = [settings.centre] if settings.centre else [f.points.mean(0) for f in foci]
                basis = cubic_basis(
                    np.array(middles), survey.frame, settings.gaussians, settings.sigma
                )
            self.unknowns = Weights.scaled_for(habitat, *basis)
        self.control = self.unknowns.start(self._model)
        self.problem = TumorProblem(habitat, self.unknowns, settings.beta_p, self.threshold)
        logger.info(
            "%d Gaussians of σ up to %.1f mm for %d %s",
            *(len(self.unknowns.sigmas), self.unknowns.sigmas.max(), len(foci)),
            "focus" if len(foci) == 1 else "foci",
        )

    def prepare(self, voxel: float, tensors: Tensors | None) -> None:
        """Go on at a resolution, or the coarsest there is, and with these tensors."""
        voxel = min(voxel, max(self._brain.levels))
        if tensors or not hasattr(self, "problem") or self.problem.habitat.box.spacing != voxel:
            habitat = self._habitat(voxel, tensors)
            self.problem = TumorProblem(
                habitat, self.unknowns, self._settings.beta_p, self.threshold
            )

    def solve(self, observation: Observation) -> Outcome:
        observed = self._observed(observation)
        outcome = self.problem.solve(observed, self.control, self._optimiser(), cold=self._cold)
        self.control, self.stopped, self._cold = outcome.control, outcome.stopped, False
        return outcome

    def profile(self, observation: Observation) -> list[dict[str, Any]]:
        """The misfit's profile. If it comes upon a better optimum, that becomes the estimate."""
        observed, optimiser = self._observed(observation), self._optimiser()
        rows, better = self.problem.profile(observed, self.control, optimiser)
        if better is not None:
            outcome = self.problem.solve(observed, better, optimiser)
            self.control, self.stopped = outcome.control, outcome.stopped
            rows, _ = self.problem.profile(observed, self.control, optimiser)
        return rows

    def tumor(self) -> Tumor:
        model, seed = self.problem.model(self.control), self.unknowns.seed(self.control)
        return Tumor(model, seed, self.problem.habitat.box.spacing)

    def arrays(self) -> dict[str, NDArray]:
        """What `restore` needs."""
        own = {"control": self.control, "region": self._region, "cores": self.cores}
        return own | {f"unknowns_{name}": value for name, value in asdict(self.unknowns).items()}

    def restore(self, arrays: dict[str, NDArray]) -> None:
        self.control, self._region, self.cores = (arrays[n] for n in ("control", "region", "cores"))
        parts = {n.removeprefix("unknowns_"): a for n, a in arrays.items() if "unknowns_" in n}
        self.unknowns = Origins(**parts) if self._settings.estimate else Weights(**parts)
        self._cold = False

    def _habitat(self, voxel: float, tensors: Tensors | None) -> Habitat:
        if voxel not in self._boxes:
            self._boxes[voxel] = self._brain.box(voxel, self._region, _MARGIN)
        box = self._boxes[voxel]
        field = tensors(box.local_grid).data if tensors else None
        return self._brain.habitat(box, self._model, self._backend, field)

    def _observed(self, observation: Observation) -> NDArray:
        habitat = self.problem.habitat
        return observation(habitat.points).reshape(habitat.box.vertex_shape)

    def _optimiser(self) -> Optimiser:
        settings = self._settings
        fine = self.problem.habitat.box.spacing < 1.4
        return Optimiser(
            method=settings.optimiser,
            iterations=settings.tumor_iterations // (3 if fine else 1) or 1,
            tolerance=settings.tolerance,
            prefix="tumor_",
        )

"""The tumor inversion as `fit` and `couple` run it: set up once, then solved again and again."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.backends.choice import Backend
from fem_sibia.errors import InputError
from fem_sibia.growth.gaussians import cubic_basis, place_basis
from fem_sibia.growth.habitat import Brain, Habitat
from fem_sibia.growth.observation import Observation
from fem_sibia.growth.origins import Origins
from fem_sibia.growth.problem import TumorProblem, Unknowns
from fem_sibia.growth.tumor import GrowthModel, Levels, Tumor
from fem_sibia.growth.weights import Weights
from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.inverse.minimise import Optimiser, Outcome
from fem_sibia.parallel.box import Box
from fem_sibia.settings.fit import TumorSettings
from fem_sibia.settings.forms import GROWTH_FORMS

logger = logging.getLogger(__name__)

Tensors = Callable[[Grid], Image]
"""The tensors T on a grid of that world."""

_MARGINS = 7.0, 14.0
"""Millimetres of tissue around the observed tumor that the inversion simulates: for a sharp front,
and for a wide or an unknown one."""
_LEAST_SIGMA = 0.7
"""Of a basis, in spacings of the coarsest mesh."""
_STARTS_MESH = 3.0
_ESTIMATE_MESH = 2.0
"""Millimetres. A front that a scan can measure is wider, and an estimate takes many solves."""
_FIRST_WIDTH = 2.5
"""Millimetres: the infiltration length that the weights of the starts are chosen for."""


def resolutions(finest: float, settings: TumorSettings) -> list[float]:
    """Those of the growth mesh. A front is a few millimetres wide, so none is much above 2 mm."""
    if not settings.estimate:
        return [voxel for voxel in (4 * finest, 2 * finest) if voxel < 2.8] + [finest]
    widest = 2 * settings.seed_sigma
    last = finest if settings.resolution else max(finest, min(_ESTIMATE_MESH, widest))
    return sorted({last, *(max(min(x, widest), last) for x in (_STARTS_MESH, _ESTIMATE_MESH))})[
        ::-1
    ]


def given_model(settings: TumorSettings) -> GrowthModel:
    return GrowthModel(
        rho=settings.rho if settings.model != "basis" else 0.0,
        diffusivity=settings.diffusivity if settings.diffuses else 0.0,
        anisotropic_diffusivity=settings.anisotropic_diffusivity,
        grey_growth=settings.grey_growth,
        grey_diffusion=settings.grey_diffusion,
        sulci=settings.sulci,
    )


class SeedSearch:
    """Holds the unknowns and their current values; every method is collective."""

    unknowns: Unknowns
    control: NDArray
    problem: TumorProblem

    def __init__(
        self, brain: Brain, settings: TumorSettings, levels: Levels, backend: Backend
    ) -> None:
        self.brain, self._settings, self._backend = brain, settings, backend
        self.levels = levels
        self.given = given_model(settings)
        self._boxes: dict[float, Box] = {}
        self._tensors: Tensors | None = None
        self._starts: list[Origins] = []
        self.rivals: list[tuple[Origins, NDArray]] = []
        """Where the other starts of an estimate ended, if they fit about as well."""
        self._cold = True
        self.stopped = ""
        """Why the last solve stopped."""

    @property
    def begun(self) -> bool:
        return hasattr(self, "control")

    def begin(self, observation: Observation, tensors: Tensors | None) -> None:
        """Place the Gaussians over the foci, and choose the part to simulate."""
        settings, voxel, foci = self._settings, max(self.brain.levels), observation.foci()
        image, survey = observation.scan.image, self.brain.box(voxel)
        seen = image.data[..., 0] > 0.1 * image.data[..., 0].max()
        seen = transform(image.affine, np.argwhere(seen | (image.data[..., 2] > 0.5))[::7])
        seen = np.vstack(
            [observation.from_scan(seen.astype(np.float32)), *(x.points for x in foci)]
        )
        local = transform(np.linalg.inv(survey.frame), seen)
        self._region = transform(survey.frame, [local.min(axis=0), local.max(axis=0)])
        self.cores, self._tensors = np.array([focus.heart for focus in foci]), tensors
        habitat = self.habitat(voxel, self.given)
        if not habitat.box.vertex_columns.sum(
            self.observed(observation, habitat)[habitat.inside, 0].sum()
        ):
            raise InputError("the tumor lies outside the brain that it is to grow in; check both")
        if settings.estimate:
            # A front of this width travels as far as the tumor is deep.
            spread = _FIRST_WIDTH * foci[0].depths.max()
            options = settings.seed_gaussians, settings.seed_sigma, spread
            self._starts = list(Origins.starts(foci, *options))
            self._spreads = [max(self.given.total_diffusivity, spread / 8)]
            self._spreads += [spread] * (len(self._starts) - 1)
            self.unknowns = self._starts[0]
        else:
            if settings.sigma is None:
                basis = place_basis(foci, survey.frame, settings.gaussians, _LEAST_SIGMA * voxel)
            else:
                middles = [settings.centre] if settings.centre else [f.points.mean(0) for f in foci]
                basis = cubic_basis(
                    np.array(middles), survey.frame, settings.gaussians, settings.sigma
                )
            self.unknowns = Weights.scaled_for(habitat, *basis)
        self.control = self.unknowns.start(self.given)
        self.problem = TumorProblem(habitat, self.unknowns, settings.beta_p, self.levels)
        logger.info(
            "%d Gaussians of σ up to %.1f mm for %d %s",
            *(len(self.unknowns.sigmas), self.unknowns.sigmas.max(), len(foci)),
            "focus" if len(foci) == 1 else "foci",
        )

    def prepare(self, voxel: float, tensors: Tensors | None) -> None:
        """Go on at the resolution nearest to this one, and with these tensors."""
        voxel, self._tensors = min(self.brain.levels, key=lambda x: abs(x - voxel)), tensors
        if tensors or not hasattr(self, "problem") or self.problem.habitat.box.spacing != voxel:
            habitat = self.habitat(voxel, self.given)
            self.problem = TumorProblem(habitat, self.unknowns, self._settings.beta_p, self.levels)

    def solve(self, observation: Observation) -> Outcome:
        observed = self.observed(observation, self.problem.habitat)
        if self._starts:
            return self._from_each_start(observed)
        outcome = self.problem.solve(observed, self.control, self.optimiser(), cold=self._cold)
        self.control, self.stopped, self._cold = outcome.control, outcome.stopped, False
        return outcome

    def descend(self, observation: Observation, tensors: Tensors | None) -> Iterator[Outcome]:
        """Solve on every mesh, from the coarsest."""
        for voxel in sorted(self.brain.levels, reverse=True):
            self.prepare(voxel, tensors)
            yield self.solve(observation)

    def profile(self, observation: Observation) -> list[dict[str, Any]]:
        """The misfit's profile. If it comes upon a better optimum, that becomes the estimate."""
        observed, optimiser = self.observed(observation, self.problem.habitat), self.optimiser()
        rows, better = self.problem.profile(observed, self.control, optimiser)
        if better is not None:
            outcome = self.problem.solve(observed, better, optimiser)
            self.control, self.stopped = outcome.control, outcome.stopped
            rows, _ = self.problem.profile(observed, self.control, optimiser)
        return rows

    def model(self) -> GrowthModel:
        return self.problem.model(self.control) if self.begun else self.given

    def tumor(self) -> Tumor:
        seed = self.unknowns.seed(self.control)
        own = tuple(name for name in self._backend.forms.given if name in GROWTH_FORMS)
        return Tumor(
            self.model(), seed, self.problem.habitat.box.spacing, self.levels, own_forms=own
        )

    def origins(self) -> NDArray:
        """For each focus that has a seed, the centre of its mass."""
        if isinstance(self.unknowns, Origins):
            return self.unknowns.points(self.control)
        seed = self.unknowns.seed(self.control)
        nearest = np.linalg.norm(seed.centres[:, None] - self.cores, axis=2).argmin(axis=1)
        return np.array([seed.part(nearest == n).centre for n in np.unique(nearest)])

    def arrays(self) -> dict[str, NDArray]:
        """What `restore` needs."""
        if not self.begun:
            return {}
        own = {"control": self.control, "region": self._region, "cores": self.cores}
        own |= {f"unknowns_{name}": value for name, value in asdict(self.unknowns).items()}
        for n, (unknowns, control) in enumerate(self.rivals):
            own |= {f"rival_{n}": np.hstack([unknowns.centres.ravel(), unknowns.weights, control])}
        return own

    def restore(self, arrays: dict[str, NDArray]) -> None:
        self.control, self._region, self.cores = (arrays[n] for n in ("control", "region", "cores"))
        parts = {n.removeprefix("unknowns_"): a for n, a in arrays.items() if "unknowns_" in n}
        self.unknowns = Origins(**parts) if self._settings.estimate else Weights(**parts)
        self._cold, count = False, len(self.unknowns.sigmas)
        for name in sorted(name for name in arrays if name.startswith("rival_")):
            assert isinstance(self.unknowns, Origins)
            centres, weights, control = np.split(arrays[name], [3 * count, 4 * count])
            unknowns = replace(self.unknowns, centres=centres.reshape(-1, 3), weights=weights)
            self.rivals.append((unknowns, control))

    def habitat(self, voxel: float, model: GrowthModel) -> Habitat:
        if voxel not in self._boxes:
            given, (least, margin) = self.given, _MARGINS
            if given.rho and not self._settings.estimate:
                margin = min(least + 3 * given.infiltration_length, margin)
            self._boxes[voxel] = self.brain.box(voxel, self._region, margin)
        box = self._boxes[voxel]
        field = self._tensors(box.local_grid).data if self._tensors else None
        return self.brain.habitat(box, model, self._backend, field)

    @staticmethod
    def observed(observation: Observation, habitat: Habitat) -> NDArray:
        box = habitat.box
        return box.vertex_columns.masked(observation(habitat.points).reshape(*box.vertex_shape, 3))

    def optimiser(self, habitat: Habitat | None = None) -> Optimiser:
        settings = self._settings
        fine = (habitat or self.problem.habitat).box.spacing < 1.4
        return Optimiser(
            method=settings.optimiser,
            iterations=settings.tumor_iterations // (5 if fine else 1) or 1,
            tolerance=settings.tolerance,
            prefix="tumor_",
        )

    def _from_each_start(self, observed: NDArray) -> Outcome:
        """The misfit has many minima, so keep the best of several."""

        def solved(unknowns: Origins, control: NDArray, cold: bool) -> Outcome:
            problem = replace(self.problem, unknowns=unknowns)
            return problem.solve(observed, control, self.optimiser(), cold=cold)

        free = []
        for n, (unknowns, spread) in enumerate(zip(self._starts, self._spreads, strict=True)):
            guess = replace(self.given, diffusivity=spread, anisotropic_diffusivity=0.0)
            free.append(solved(unknowns, unknowns.start(guess), True))
            logger.info(
                "start %d of %d: misfit %.4g", n + 1, len(self._starts), free[-1].values[-1]
            )
        least = np.array(min(outcome.values[-1] for outcome in free))
        anchored = [replace(unknowns, misfit=least) for unknowns in self._starts]
        ends = [(x, solved(x, end.control, False)) for x, end in zip(anchored, free, strict=True)]
        (self.unknowns, best), *others = sorted(ends, key=lambda end: end[1].values[-1])
        self.rivals = [
            (x, end.control) for x, end in others if end.values[-1] < 1.1 * best.values[-1]
        ]
        self.problem, self.control = replace(self.problem, unknowns=self.unknowns), best.control
        self._starts, self.stopped, self._cold = [], best.stopped, False
        return best

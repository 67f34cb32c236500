"""What `couple` and `fit` report of the tumor that they found."""

import logging
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_sibia.errors import SolverError
from fem_sibia.growth.problem import SHARPNESS
from fem_sibia.growth.search import Observation, SeedSearch
from fem_sibia.growth.tumor import Tumor
from fem_sibia.growth.unknowns import DIFFUSIVITY_RANGE, RHO_RANGE, Origins
from fem_sibia.imaging.image import Image
from fem_sibia.inverse.terms import Visibility
from fem_sibia.settings.fit import TumorSettings

logger = logging.getLogger(__name__)

_DISTINCT = 1.05
"""A parameter counts as identified if halving and doubling it both raise the misfit so much."""
_POOR_DICE = 0.7


@dataclass
class Findings:
    tumor: Tumor
    threshold: float | None
    label: str
    metrics: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    profile: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def of(
        cls, search: SeedSearch, observed: Observation, settings: TumorSettings, label: str = ""
    ) -> "Findings":
        """Collective."""
        profile = search.profile(observed) if settings.estimate and settings.profile else []
        found = cls(search.tumor(), search.threshold, label, profile=profile)
        seed = found.tumor.seed
        if not len(seed.weights):
            hint = "check --centre" if settings.centre else "check the tumor and the tissue maps"
            raise SolverError(f"no seed grows into anything like the tumor; {hint}")
        nearest = np.linalg.norm(seed.centres[:, None] - search.cores, axis=2).argmin(axis=1)
        centres = [seed.part(nearest == n).centre for n in np.unique(nearest)]
        found.metrics |= {"foci": len(search.cores), "seed_mm": np.round(centres, 2).tolist()}
        if settings.estimate:
            found._add_estimates(search, settings)
        else:
            found.notes.append(
                "ρ and k were given, not estimated, and the seed is only the one that fits them."
            )
        return found

    def seen(self, concentration: Image) -> Image:
        """What a scan would show of a concentration."""
        if self.threshold is None:
            return concentration
        return concentration.with_data(Visibility(self.threshold, SHARPNESS)([concentration.data]))

    @property
    def tables(self) -> dict[str, list[dict[str, Any]]]:
        """For the report."""
        if not self.profile:
            return {}
        plotted = ("parameter", "factor", "relative_misfit")
        return {
            "Profile of the misfit": [{n: row[n] for n in plotted} for row in self.profile],
            "Coefficients along the profile": self.profile,
        }

    def _add_estimates(self, search: SeedSearch, settings: TumorSettings) -> None:
        model, profile = self.tumor.model, self.profile
        self.metrics |= {
            "rho": model.rho,
            "total_diffusivity": model.total_diffusivity,
            "infiltration_length_mm": model.infiltration_length,
            "front_travel_mm": model.front_travel,
        }
        self.notes.append(
            "One scan fixes only ρT and kT, for the tumor's unknown age T, and only for a seed of "
            f"the assumed size (σ = {settings.seed_sigma:g} mm). The infiltration length √(k/ρ) "
            "does not depend on T."
        )
        bounded, flat = [], []
        for name, limits in (("rho", RHO_RANGE), ("total_diffusivity", DIFFUSIVITY_RANGE)):
            if np.isclose(self.metrics[name], limits, rtol=0.03).any():
                bounded.append(name)
                self._warn("%s ended on a bound, and is no estimate", name)
            ends = [row["relative_misfit"] for row in profile if row["parameter"] == name]
            if ends and min(ends[0], ends[-1]) < _DISTINCT:
                flat.append(name)
                self._warn(
                    "the scan does not identify %s: half or twice it fits within 5%% as well",
                    name,
                )
        if isinstance(search.unknowns, Origins) and search.unknowns.at_reach(search.control):
            bounded.append("seed")
            self._warn("the seed ended on a bound, as far from its focus as it may move")
        if search.stopped == "iteration limit":
            self._warn(
                "the estimate stopped at the iteration limit, and may not have converged; raise "
                "--tumor-iterations"
            )
        self.metrics["on_bound"] = bounded
        if profile:
            self.metrics["not_identified"] = flat
        if model.infiltration_length < 0.75 * self.tumor.resolution:
            self._warn(
                "the infiltration length, %.2g mm, is well below the mesh's spacing: the front is "
                "not resolved, and ρ and k are uncertain",
                model.infiltration_length,
            )

    def check_fit(self, dice: float) -> None:
        if dice < _POOR_DICE:
            self._warn("the simulated tumor fits poorly (Dice %.2f); look at the report", dice)

    def _warn(self, message: str, *values: object) -> None:
        logger.warning(self.label + message, *values)

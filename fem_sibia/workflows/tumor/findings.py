"""What `couple` and `fit` report of the tumor that they found."""

import logging
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.coupling.mass_effect import MeasuredMassEffect
from fem_sibia.errors import InputError, SolverError
from fem_sibia.growth import intervals, shapes
from fem_sibia.growth.controls import bounded_parameters
from fem_sibia.growth.estimate import OriginSearch
from fem_sibia.growth.mapped import MappedScan
from fem_sibia.growth.model import Model, Tumor
from fem_sibia.growth.observation import shown
from fem_sibia.growth.origins import DIFFUSIVITY_RANGE, RHO_RANGE
from fem_sibia.growth.scan import Scan
from fem_sibia.growth.search import SeedSearch
from fem_sibia.imaging.image import Image
from fem_sibia.settings.fit import TumorSettings
from fem_sibia.workflows.tumor.models import ChosenModel

logger = logging.getLogger(__name__)

_DISTINCT = 1.05
"""A parameter counts as identified if halving and doubling it both raise the misfit so much."""
_PLAIN = {
    "rho": "the rate of growth (rho)",
    "total_diffusivity": "the rate of spread (total_diffusivity)",
}
_POOR_DICE = 0.7
_POOR_CORRELATION = 0.2
_NEGLIGIBLE = 0.01
"""The share of a tumor that may be missed in specks without a warning."""
_DEVIATIONS = 2.0
"""To either end of an interval."""


@dataclass
class Findings:
    tumor: Tumor
    scan: Scan
    label: str
    metrics: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    profile: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        search: SeedSearch,
        scans: intervals.Scans,
        settings: TumorSettings,
        model: ChosenModel,
        label: str = "",
    ) -> "Findings":
        """Collective."""
        observed = scans(0.0)
        profile = search.profile() if isinstance(search, OriginSearch) and settings.profile else []
        found = cls(model.tumor(search.tumor()), observed.scan, label, profile=profile)
        if not len(found.tumor.seed.weights):
            hint = "check --centre" if settings.centre else "check the tumor and the tissue maps"
            raise SolverError(f"no seed grows into anything like the tumor; {hint}")
        found.metrics["foci"] = len(search.cores)
        found._add_origins(search.origins(), observed)
        found._add_correlations(search)
        if isinstance(search, OriginSearch):
            found._add_estimates(search, settings)
            if settings.intervals:
                found._add_intervals(search, *intervals.refits(search, scans))
        else:
            found.notes.append(
                "How fast the tumor grows and spreads was assumed, and not estimated from this "
                "scan. Its origin is only the one that fits those rates."
            )
        found._add_limits(settings.estimate)
        return found

    def seen(self, concentration: Image) -> Image:
        """What a scan would show of a concentration."""
        return shown(concentration, replace(self.tumor.levels, core_threshold=None))[0]

    def cores(self, concentration: Image) -> dict[str, Image]:
        """The observed core and the simulated one, to be outlined, if the fit told them apart."""
        if (level := self.tumor.levels.core_threshold) is None:
            return {}
        return {
            "segmented core": self.scan.image.with_data(self.scan.image.data[..., 1]),
            "simulated core": concentration.with_data(concentration.data * (0.5 / level)),
        }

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

    def add_mass_effect(self, effect: MeasuredMassEffect) -> None:
        found = {name: effect.metrics[name] for name in ("mass_effect", "herniation")}
        self.tumor = replace(self.tumor, model=self.tumor.model.with_coefficients(found))
        self.metrics |= effect.metrics
        self.metrics["intervals"] = self.metrics.pop("intervals", {}) | effect.intervals
        if effect.on_bound:
            self.metrics["on_bound"] = [*self.metrics.get("on_bound", []), "mass_effect"]
            self._warn("mass_effect ended on a bound: the mass effect is at least what is reported")
        if not effect.intervals["displaced_ml"][0]:
            self.notes.append(
                "The range of the displaced volume reaches zero: this scan does not fix how much "
                "of the tumor is new volume."
            )
        elif not self.scan.has_core:
            self.notes.append(
                "With no core to go by, all of the tumor was taken to swell evenly. That leaves "
                "the map inside the tumor more uncertain than the mass effect around it."
            )

    def compare(self, concentration: Image, brain: Image, dice: float) -> None:
        """Add how the simulated tumor, in the patient's world, fits beside plain geometry."""
        found = shapes.equal_volume_dice(self.scan, concentration, brain)
        self.metrics |= found
        if dice < _POOR_DICE:
            self._warn("the simulated tumor fits poorly (Dice %.2f); look at the report", dice)
        if "dice_whole" in found and found["dice_whole"] <= found["dice_whole_ball"]:
            self._warn(
                "the model fits the tumor no better than a ball does (Dice %.3f and %.3f), so the "
                "shape gives no support to what it says of the growth",
                *(found["dice_whole"], found["dice_whole_ball"]),
            )
        self._add_foci(
            shapes.by_focus(self.scan, concentration, self.tumor.levels.threshold or 0.5)
        )

    def _add_foci(self, dice: NDArray) -> None:
        volumes, speck = (
            np.array([getattr(x, name) for x in self.scan.foci]) for name in ("volume", "is_speck")
        )
        foci, specks = dice[~speck], dice[speck]
        missed = int(np.sum(foci == 0))
        self.metrics |= {"dice_foci": foci.round(4).tolist(), "foci_missed": missed}
        if missed:
            self._warn("the simulated tumor misses %d of the %d foci", missed, len(foci))
        if share := volumes[speck][specks == 0].sum() / volumes.sum():
            text = f"misses {np.sum(specks == 0)} of the {len(specks)} specks beside the tumor"
            text += f", which are {100 * share:.2g}% of its volume"
            if share > _NEGLIGIBLE:
                self._warn("the simulation %s", text)
            else:
                self.notes.append(f"The simulation {text}.")

    def _add_origins(self, origins: NDArray, observed: MappedScan) -> None:
        in_scan = observed.to_scan(origins.astype(np.float32)).astype(float)
        self.metrics["seed_mm"] = origins.round(2).tolist()
        self.metrics["seed_patient_mm"] = in_scan.round(2).tolist()

    def _add_correlations(self, search: SeedSearch) -> None:
        """Of each observed image with what the model predicts of it."""
        problem = search.problem
        for measured in (x for x in problem.targets[-1].measurements if not x.observation.label):
            state = problem.state(search.control, measured.time)
            r = measured.correlation(state, problem.solver.coefficients(search.model()))
            self.metrics[f"{measured.name}_correlation"] = r
            # That a caller's own observation fits poorly is a result, and no fault of the input.
            if r < _POOR_CORRELATION and measured.name not in search.backend.forms.observations:
                raise InputError(
                    f"the tumor cannot follow the image of --{measured.name} (their correlation is "
                    f"{r:.2f}); register that to the scan first, or leave it out"
                )

    def _add_intervals(
        self, search: OriginSearch, first: intervals.Estimate, varied: list[intervals.Estimate]
    ) -> None:
        models, ends = [search.model(), first.model, *(x.model for x in varied)], {}
        sides = _DEVIATIONS * np.array([-1, 1])
        figures = [_coefficients(search, model) for model in models]
        for name in (n for n in figures[0] if all(x.get(n) for x in figures)):
            logarithms = np.log([x[name] for x in figures])
            ends[name] = np.exp(logarithms[0] + sides * _deviation(*logarithms)).tolist()
        own = [_parameters(search, model) for model in models]
        for name, value in own[0].items():
            ends_of = value + sides * _deviation(*(x[name] for x in own))
            ends[name] = ends_of.clip(*search.backend.forms.free[name].bounds).tolist()
        self.metrics["intervals"] = ends
        for name, points in (
            ("seed", [other.origins for other in varied]),
            ("seed_patient", [other.scan_origins for other in varied]),
        ):
            squares = np.square(np.subtract(points, self.metrics[f"{name}_mm"])).sum(axis=2)
            spread = _DEVIATIONS * np.sqrt(squares.mean(axis=0))
            self.metrics[f"{name}_spread_mm"] = spread.round(2).tolist()

    def _add_limits(self, estimate: bool) -> None:
        """Say what this scan could not show."""
        levels = self.tumor.levels
        if estimate and levels.threshold is not None and levels.core_threshold is None:
            self.notes.append(
                "The segmentation tells no core from oedema. One outline shows how far the front "
                "travelled, but hardly how wide it is: the rates of growth and spread and the "
                "infiltration length are weakly known, and the origin rests on the shape alone."
            )
        if self.scan.has_cavity:
            self.notes.append(
                "Nothing is known of the tumor that was in the cavity, so the fit leaves it out. "
                "The origin may have been anywhere in it, and the brain has moved since surgery."
            )

    def _add_estimates(self, search: OriginSearch, settings: TumorSettings) -> None:
        model, profile = search.model(), self.profile
        self.metrics |= _coefficients(search, model)
        self.metrics["parameters"] = {"rho": model.rho, "k": model.total_diffusivity}
        self.metrics["parameters"] |= _parameters(search, model)
        if "front_travel_mm" not in self.metrics:
            self.notes.append(
                "With these parameters the growth law has no travelling front, and so neither an "
                "infiltration length nor a distance that its front has travelled."
            )
        self.notes.append(
            "One scan cannot tell an old, slow tumor from a young, fast one, so nothing here says "
            "how fast this one grows or when it began. The model assumes that it began as a spot "
            f"about {4 * settings.seed_sigma:g} mm across. On simulated patients, it finds that "
            "spot no better than by taking the core's centre."
        )
        bounded, flat = [], []
        for name, limits in (("rho", RHO_RANGE), ("total_diffusivity", DIFFUSIVITY_RANGE)):
            if np.isclose(self.metrics[name], limits, rtol=0.03).any():
                bounded.append(name)
                self._warn("%s ended on a bound, and is no estimate", _PLAIN[name])
            ends = [row["relative_misfit"] for row in profile if row["parameter"] == name]
            if ends and min(ends[0], ends[-1]) < _DISTINCT:
                flat.append(name)
                self._warn(
                    "the scan does not identify %s: half or twice it fits within 5%% as well",
                    _PLAIN[name],
                )
        for name in bounded_parameters(search.problem.controls, search.control):
            bounded.append(name)
            self._warn("your parameter %s ended on a bound, and is no estimate", name)
        if search.problem.unknowns.at_reach(search.problem.controls.split(search.control)):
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
        if (factor := search.unresolved()) > 1:
            self._add_bounds(factor)

    def _add_bounds(self, factor: float) -> None:
        """A front narrower than the mesh resolves is known only by its travel, 2√(kρ)."""
        values = self.metrics
        values["bounds"] = {
            "rho": {"at least": values["rho"] / factor},
            "total_diffusivity": {"at most": values["total_diffusivity"] * factor},
            "infiltration_length_mm": {"at most": values["infiltration_length_mm"] * factor},
        }
        self.notes.append(
            f"The tumor's front is narrower than a mesh of {self.tumor.resolution:g} mm resolves, "
            "so the infiltration length and the rates of growth and spread are only bounds."
        )

    def _warn(self, message: str, *values: object) -> None:
        logger.warning(self.label + message, *values)


def _deviation(value: float, coarse: float, *varied: float) -> float:
    """Of the refits about their own estimate. Their coarser mesh is one more assumption."""
    return float(np.sqrt(np.mean(np.square(np.subtract(varied, coarse))) + (coarse - value) ** 2))


def _coefficients(search: OriginSearch, model: Model) -> dict[str, float]:
    """ρ and k, and the figures of the law's own front if it has one. Collective."""
    found = {"rho": model.rho, "total_diffusivity": model.total_diffusivity}
    if wave := search.wave(model):
        found["infiltration_length_mm"] = wave.infiltration_length(model)
        found["front_travel_mm"] = wave.travel(model)
    return found


def _parameters(search: SeedSearch, model: Model) -> dict[str, float]:
    """The law's own. A field has its mean in the tumor. Collective."""
    target = search.problem.targets[-1]
    return target.solver.typical(model, search.backend.forms.free, target.shown["tumor"])

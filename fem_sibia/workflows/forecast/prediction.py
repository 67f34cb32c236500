"""A forecast and its ensemble, and the figures that are drawn from them."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.special import stdtrit

from fem_sibia.growth import rates
from fem_sibia.growth.course import Outlook
from fem_sibia.growth.members import Future, Member
from fem_sibia.growth.model import Model
from fem_sibia.imaging.image import Image
from fem_sibia.imaging.pyramid import binned
from fem_sibia.runtime.ranks import dealt
from fem_sibia.workflows.tumor.simulation import Simulation

logger = logging.getLogger(__name__)

_FRAMES = 24
_PATCHINESS = (0.1, 0.4)
_VAGUE = 0.45
"""A standard deviation of a logarithm. With more, the interval spans over a factor of four."""
_SENSITIVITIES = {"radiotherapy": "radiosensitivity_per_gy", "chemotherapy": "kill_rate_per_day"}


def figures(model: Model) -> dict[str, float]:
    found = {
        "speed_mm_per_year": 365.25 * model.front_travel,
        "rho_per_day": model.rho,
        "k_mm2_per_day": model.diffusivity,
        "doubling_days": float(np.log(2)) / model.rho,
        "infiltration_mm": model.infiltration_length,
    }
    values = zip(_SENSITIVITIES, (model.radiosensitivity, model.kill_rate), strict=True)
    kinds = {x.kind for x in model.treatments}
    return found | {_SENSITIVITIES[kind]: x for kind, x in values if kind in kinds}


def estimates(outlook: Outlook, controls: Sequence[NDArray]) -> dict[str, Any]:
    """The `figures`, their 90% intervals, and those that the visits do not determine."""
    course, found = outlook.course, figures(outlook.model)
    others = [figures(course.rates.model(control, course.given)) for control in controls]
    spreads = {n: np.sqrt(np.mean([np.log(x[n] / found[n]) ** 2 for x in others])) for n in found}
    low, high = course.rates.bounds()
    vague = np.std(controls, axis=0) > np.minimum(0.7 * rates.SPREADS, _VAGUE)
    vague |= np.minimum(outlook.control - low, high - outlook.control) < 0.02
    vague[1] |= vague[0] or not any(x.scan.has_core for x in course.visits[1:])
    depends = dict(zip(_SENSITIVITIES.values(), (2, 3), strict=True)) | {"speed_mm_per_year": 0}
    # Student's t: a spread is itself only estimated, from the members' opposite pairs.
    ends = stdtrit((len(controls) + 1) // 2, [0.05, 0.95])
    return found | {
        "intervals": {n: found[n] * np.exp(ends * x) for n, x in spreads.items()},
        "undetermined": [n for n in found if vague[depends.get(n, 1)] or spreads[n] > _VAGUE],
    }


@dataclass(frozen=True, eq=False)
class Prediction:
    outlook: Outlook
    start: Image
    """The concentration at the last visit."""
    final: Image
    history: Simulation
    volumes: list[tuple[float, float]]
    """Days and millilitres. A visit has the simulated volume, and then the restarted one."""
    controls: Sequence[NDArray]
    futures: list[Future]
    patchiness: float

    @classmethod
    def of(
        cls, outlook: Outlook, members: list[Member], controls: Sequence[NDArray], comm: MPI.Comm
    ) -> "Prediction":
        """Collective."""
        course, problem = outlook.course, outlook.problem
        habitat, threshold, today = problem.habitat, course.levels.threshold, course.visits[-1].day
        assert threshold
        frames: dict[float, Image] = {}
        volumes: list[tuple[float, float]] = []
        visits = {x.day: target for x, target in zip(course.visits, problem.targets, strict=True)}

        def keep(day: float, state: NDArray) -> None:
            day = round(day, 6)
            volumes.append((day, outlook.millilitres(state, threshold)))
            marked = day in visits or day == round(today + outlook.days, 6)
            if marked or day - max(frames) >= (today + outlook.days) / _FRAMES:
                frames[day] = binned(habitat.image(state), 2.0).cropped()

        simulated: dict[float, NDArray] = {}
        for day, state in outlook.past():
            keep(day, state)
            if round(day, 6) in visits:
                simulated.setdefault(round(day, 6), state.copy())
        start = habitat.image(state)
        for day, later in habitat.run(outlook.model, state, today, today + outlook.days):
            keep(day, later)

        # The front is as uneven in the future as the model has found it in the past.
        missed = moved = 0.0
        for before, after in zip(visits, list(visits)[1:], strict=False):
            seen, earlier = (visits[x].shown[0] >= 0.5 for x in (after, before))
            known = habitat.inside & (visits[after].weight > 0.5)
            grown = simulated[after] > threshold
            missed += np.count_nonzero((grown ^ seen) & known)
            moved += np.count_nonzero((earlier ^ seen) & known)
        patchiness = float(np.clip(missed / max(moved, 1), *_PATCHINESS))
        logger.info("running the %d members", len(members))
        tasks = [
            partial(member.future, outlook, simulated[today], control, patchiness)
            for member, control in zip(members, controls, strict=True)
        ]
        parts = start, habitat.image(later), Simulation(list(frames.items())), volumes
        return cls(outlook, *parts, controls, dealt(comm, tasks), patchiness)

    @property
    def probability(self) -> Image:
        members = np.stack([x.visible.data for x in self.futures])
        return self.final.with_data(members.mean(axis=0, dtype=np.float32) / 255)

    def curve(self) -> list[dict[str, Any]]:
        """The volume over time. After the last visit it has its band; a visit has its own too."""
        visits = {x.day: x.millilitres for x in self.outlook.course.visits}
        rows: list[dict[str, Any]] = []
        for day, millilitres in self.volumes:
            row = {"day": day, "model_ml": millilitres, "low_ml": None, "high_ml": None}
            if day > max(visits):
                own = [np.interp(day, x.days, x.millilitres) for x in self.futures]
                row["low_ml"], row["high_ml"] = map(
                    float, np.quantile(own, [0.05, 0.95], method="hazen")
                )
            rows.append(row | {"observed_ml": None})
        for day, row in {row["day"]: row for row in rows}.items():
            row["observed_ml"] = visits.get(day)
        return rows

    def members(self) -> list[dict[str, Any]]:
        course = self.outlook.course
        return [
            {"member": n + 1}
            | figures(course.rates.model(control, course.given))
            | {"forecast_ml": float(future.millilitres[-1])}
            for n, (control, future) in enumerate(zip(self.controls, self.futures, strict=True))
        ]

    def metrics(self) -> dict[str, Any]:
        course, last = self.outlook.course, self.curve()[-1]
        metrics = estimates(self.outlook, self.controls)
        metrics["intervals"]["forecast_ml"] = last["low_ml"], last["high_ml"]
        return metrics | {
            "visits": len(course.visits),
            "last_day": course.visits[-1].day,
            "forecast_days": self.outlook.days,
            "last_visit_ml": course.visits[-1].millilitres,
            "forecast_ml": last["model_ml"],
            "patchiness": self.patchiness,
        }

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
from fem_sibia.growth.controls import bounded_parameters
from fem_sibia.growth.longitudinal import LongitudinalProblem, Prediction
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
_CONTROLS = {
    "speed_mm_per_year": "log_speed",
    "radiosensitivity_per_gy": "log_radiosensitivity",
    "kill_rate_per_day": "log_kill_rate",
}
"""The control that decides whether a figure is known. For all others that is the length."""


def figures(course: LongitudinalProblem, model: Model) -> dict[str, float]:
    """They follow the law. Sparse cells that do not multiply have no doubling time."""
    wave = course.wave(model)
    found = {
        "speed_mm_per_year": 365.25 * wave.travel(model),
        "rho_per_day": model.rho,
        "k_mm2_per_day": model.diffusivity,
        "doubling_days": float(np.log(2)) / (model.rho * wave.growth) if wave.growth > 0 else 0,
        "infiltration_mm": wave.infiltration_length(model),
    }
    found = {name: x for name, x in found.items() if x}
    values = zip(_SENSITIVITIES, (model.radiosensitivity, model.kill_rate), strict=True)
    kinds = {x.kind for x in model.treatments}
    return found | {_SENSITIVITIES[kind]: x for kind, x in values if kind in kinds}


def estimates(prediction: Prediction, controls: Sequence[NDArray]) -> dict[str, Any]:
    """The `figures`, their 90% intervals, and those that the visits do not determine."""
    course, found = prediction.course, figures(prediction.course, prediction.model)
    models = [course.controls.model(control) for control in controls]
    others = [figures(course, model) for model in models]
    spreads = {
        name: np.sqrt(np.mean([np.log(x[name] / value) ** 2 for x in others]))
        for name, value in found.items()
        if all(name in x for x in others)
    }
    deviations, best = (
        course.controls.split(x) for x in (np.std(controls, axis=0), prediction.control)
    )
    vague = set()
    for name, prior in rates.SPREADS.items():
        low, high, *_ = course.controls.layout[name]
        on_bound = min(best[name] - low, high - best[name]) < 0.02
        if on_bound or deviations[name] > min(0.7 * prior, _VAGUE):
            vague.add(name)
    if "log_speed" in vague or not any(x.scan.has_core for x in course.visits[1:]):
        vague.add("log_length")
    # Student's t: a spread is itself only estimated, from the members' opposite pairs.
    ends = stdtrit((len(controls) + 1) // 2, [0.05, 0.95])
    intervals = {name: found[name] * np.exp(ends * x) for name, x in spreads.items()}
    own, varied = course.parameters(prediction.model), [course.parameters(x) for x in models]
    for name, value in own.items():
        spread = np.sqrt(np.mean([(x[name] - value) ** 2 for x in varied]))
        intervals[name] = (value + ends * spread).clip(*course.controls.own[name].bounds)
    undetermined = [
        name
        for name in found
        if _CONTROLS.get(name, "log_length") in vague or spreads.get(name, np.inf) > _VAGUE
    ]
    return found | {
        "parameters": {"rho": prediction.model.rho, "k": prediction.model.diffusivity} | own,
        "intervals": intervals,
        "undetermined": undetermined + bounded_parameters(course.controls, prediction.control),
    }


@dataclass(frozen=True, eq=False)
class Forecast:
    prediction: Prediction
    start: Image
    """The concentration at the last visit, or each species if there are several."""
    final: Image
    history: Simulation
    volumes: list[tuple[float, float]]
    """Days and millilitres. A visit has the simulated volume, and then the restarted one."""
    controls: Sequence[NDArray]
    futures: list[Future]
    patchiness: float

    @classmethod
    def of(
        cls,
        prediction: Prediction,
        members: list[Member],
        controls: Sequence[NDArray],
        comm: MPI.Comm,
    ) -> "Forecast":
        """Collective."""
        course, problem = prediction.course, prediction.problem
        solver, threshold, today = problem.solver, course.levels.threshold, course.visits[-1].day
        assert threshold
        frames: dict[float, Image] = {}
        volumes: list[tuple[float, float]] = []
        visits = {x.day: target for x, target in zip(course.visits, problem.targets, strict=True)}

        def keep(day: float, state: NDArray) -> None:
            day = round(day, 6)
            volumes.append((day, prediction.millilitres(state, threshold)))
            marked = day in visits or day == round(today + prediction.days, 6)
            if marked or day - max(frames) >= (today + prediction.days) / _FRAMES:
                frames[day] = binned(solver.image(state), 2.0).cropped()

        simulated: dict[float, NDArray] = {}
        for day, state in prediction.past():
            keep(day, state)
            if round(day, 6) in visits:
                simulated.setdefault(round(day, 6), state.copy())
        start = solver.image(state)
        if species := list(solver.species(state).values()):
            start = start.with_data(np.stack([x.data for x in species], axis=3))
        for day, later in solver.run(prediction.model, state, today, today + prediction.days):
            keep(day, later)

        # The front is as uneven in the future as the model has found it in the past.
        missed = moved = 0.0
        for before, after in zip(visits, list(visits)[1:], strict=False):
            seen, earlier = (visits[x].shown["tumor"] >= 0.5 for x in (after, before))
            known = solver.inside & (visits[after].weight > 0.5)
            grown = solver.concentration(simulated[after]) > threshold
            missed += np.count_nonzero((grown ^ seen) & known)
            moved += np.count_nonzero((earlier ^ seen) & known)
        patchiness = float(np.clip(missed / max(moved, 1), *_PATCHINESS))
        logger.info("running the %d members", len(members))
        tasks = [
            partial(member.future, prediction, simulated[today], control, patchiness)
            for member, control in zip(members, controls, strict=True)
        ]
        history = Simulation(list(frames.items()), solver.species(later))
        parts = start, solver.image(later), history, volumes
        return cls(prediction, *parts, controls, dealt(comm, tasks), patchiness)

    @property
    def probability(self) -> Image:
        members = np.stack([x.visible.data for x in self.futures])
        return self.final.with_data(members.mean(axis=0, dtype=np.float32) / 255)

    def curve(self) -> list[dict[str, Any]]:
        """The volume over time. After the last visit it has its band; a visit has its own too."""
        visits = {x.day: x.millilitres for x in self.prediction.course.visits}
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
        course = self.prediction.course
        return [
            {"member": n + 1}
            | figures(course, course.controls.model(control))
            | course.parameters(course.controls.model(control))
            | {"forecast_ml": float(future.millilitres[-1])}
            for n, (control, future) in enumerate(zip(self.controls, self.futures, strict=True))
        ]

    def metrics(self) -> dict[str, Any]:
        course, last = self.prediction.course, self.curve()[-1]
        metrics = estimates(self.prediction, self.controls)
        metrics["intervals"]["forecast_ml"] = last["low_ml"], last["high_ml"]
        return metrics | {
            "visits": len(course.visits),
            "last_day": course.visits[-1].day,
            "forecast_days": self.prediction.days,
            "last_visit_ml": course.visits[-1].millilitres,
            "forecast_ml": last["model_ml"],
            "patchiness": self.patchiness,
        }

"""A forecast and its ensemble, and the figures that are drawn from them."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from operator import itemgetter
from statistics import fmean
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.growth.ensemble import Member
from fem_sibia.growth.futures import Future, Futures
from fem_sibia.growth.longitudinal import Prediction
from fem_sibia.imaging.image import Image
from fem_sibia.imaging.pyramid import binned
from fem_sibia.runtime.ranks import dealt
from fem_sibia.workflows.forecast.estimates import estimates, figures
from fem_sibia.workflows.tumor.simulation import Simulation

logger = logging.getLogger(__name__)

_FRAMES = 24


@dataclass(frozen=True, eq=False)
class Forecast:
    scenarios: Futures
    start: Image
    """The concentration at the last visit, or each species if there are several."""
    final: Image
    history: Simulation
    radii: list[tuple[float, float]]
    """Days and millimetres. A restart has the simulated radius, and then the restarted one."""
    steady: NDArray | None
    """The days and the radii of the steady scenario, unless that is the forecast."""
    controls: Sequence[NDArray]
    futures: list[Future]

    @classmethod
    def of(
        cls, scenarios: Futures, members: list[Member], controls: Sequence[NDArray], comm: MPI.Comm
    ) -> "Forecast":
        """Collective."""
        prediction, today = scenarios.prediction, scenarios.today
        solver, end = prediction.problem.solver, round(today + prediction.days, 6)
        marked = {end, *(x.day for x in scenarios.course.visits)}
        frames: dict[float, Image] = {}
        radii: list[tuple[float, float]] = []
        for day, state, radius in scenarios.likeliest():
            radii.append((day := round(day, 6), radius))
            if day in marked or day - max(frames) >= end / _FRAMES:
                shown = scenarios.resized(state, radius)
                frames[day] = binned(solver.image(shown), 2.0).cropped()
        steady = None
        if scenarios.follow_up:
            own = [(x.day, x.radius) for x in scenarios.steady()]
            steady = np.transpose(list(_evened(own, scenarios)))
        state = next(scenarios.steady()).state
        start = solver.image(state)
        if species := list(solver.species(state).values()):
            start = start.with_data(np.stack([x.data for x in species], axis=3))
        logger.info("running the %d members", len(members))
        tasks = [partial(scenarios.of, *pair) for pair in zip(members, controls, strict=True)]
        history = Simulation(list(frames.items()), solver.species(shown))
        parts = start, solver.image(shown), history, list(_evened(radii, scenarios))
        return cls(scenarios, *parts, steady, controls, dealt(comm, tasks))

    @property
    def prediction(self) -> Prediction:
        return self.scenarios.prediction

    @property
    def probability(self) -> Image:
        members = np.stack([x.visible.data for x in self.futures])
        return self.final.with_data(members.mean(axis=0, dtype=np.float32) / 255)

    def curve(self) -> list[dict[str, Any]]:
        """The volume over time. After the last visit it has its band; a visit has its own too."""
        visits = {x.day: x.millilitres for x in self.prediction.course.visits}
        volume = self.scenarios.volume
        rows: list[dict[str, Any]] = []
        for day, radius in self.radii:
            row: dict[str, Any] = {"day": day, "model_ml": float(volume(radius))}
            row |= {"low_ml": None, "high_ml": None, "observed_ml": None}
            if day > max(visits):
                ends = [row["model_ml"], *self.scenarios.band(self.futures, day).tolist()]
                row["low_ml"], row["high_ml"] = min(ends), max(ends)
            if self.steady is not None:
                steady = float(volume(np.interp(day, *self.steady)))
                row["steady_ml"] = steady if day > max(visits) else None
            rows.append(row)
        for day, row in {row["day"]: row for row in rows}.items():
            row["observed_ml"] = visits.get(day)
        return rows

    def members(self) -> list[dict[str, Any]]:
        course = self.prediction.course
        return [
            {"member": n + 1}
            | figures(course, course.controls.model(control))
            | course.parameters(course.controls.model(control))
            | {"forecast_ml": future.millilitres}
            for n, (control, future) in enumerate(zip(self.controls, self.futures, strict=True))
        ]

    def metrics(self) -> dict[str, Any]:
        course, last = self.prediction.course, self.curve()[-1]
        metrics = estimates(self.prediction, self.controls)
        metrics["intervals"]["forecast_ml"] = last["low_ml"], last["high_ml"]
        metrics |= {"steady_ml": last["steady_ml"]} if "steady_ml" in last else {}
        return metrics | {
            "visits": len(course.visits),
            "last_day": course.visits[-1].day,
            "forecast_days": self.prediction.days,
            "last_visit_ml": course.visits[-1].millilitres,
            "forecast_ml": last["model_ml"],
            "patchiness": self.scenarios.patchiness,
        }


def _evened(radii: list[tuple[float, float]], scenarios: Futures) -> Iterator[tuple[float, float]]:
    """Many doses act at one moment. The mean across that jump is the gradual effect's value."""
    course = scenarios.course
    sudden = {*course.restarts, *(x.start for x in course.given.treatments if x.kind == "surgery")}
    for day, rows in groupby(radii, itemgetter(0)):
        own = [radius for _, radius in rows]
        yield from ((day, x) for x in (dict.fromkeys(own) if day in sudden else [fmean(own)]))

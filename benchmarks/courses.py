"""`forecast` on the real courses of LUMIERE, and the calibration of its prior on them."""

import csv
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import simulated
from measure import Rows, main, ours
from scipy.optimize import minimize

from fem_sibia import ForecastSettings
from fem_sibia.growth.pace import FollowUpPace, Prior, radius

LEVELS = np.array([0.025, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.975])
WEIGHTS = np.where(LEVELS == 0.5, len(LEVELS), 1) / np.sqrt(LEVELS * (1 - LEVELS))
"""Of each level's loss. The median is the forecast, and counts as much as all the others."""
RIDGE = 0.02
"""On the four slopes, which a few large tumors would otherwise decide."""


class Step(NamedTuple):
    """From the visits of a course so far to its next one."""

    course: str
    past: list[dict[str, str]]
    pace: FollowUpPace
    days: float
    change: float

    @property
    def patient(self) -> str:
        return self.course[:3]


def steps(data: Path) -> list[Step]:
    with (data / "lumiere/courses.csv").open() as file:
        courses = {k: list(x) for k, x in groupby(csv.DictReader(file), lambda row: row["course"])}
    usual, found = ForecastSettings(), []
    for name, rows in courses.items():
        days = np.diff([float(row["day"]) for row in rows])
        whole, core = (radius([float(x[n]) for x in rows]) for n in ("whole_ml", "enhancing_ml"))
        intervals = list(zip(days, np.diff(whole), strict=True))
        for n, interval in enumerate(intervals):
            known = usual.outline_error, whole[n], core[n], intervals[:n]
            pace = FollowUpPace(Prior(*usual.pace_prior), *known)
            found.append(Step(name, rows[: n + 1], pace, *interval))
    return found


def calibrated(known: Sequence[Step]) -> Prior:
    """The prior with the least quantile loss."""

    def loss(numbers: np.ndarray) -> float:
        paces = (replace(x.pace, prior=Prior(*numbers)) for x in known)
        errors = np.array(
            [x.change - pace.change(LEVELS, x.days) for x, pace in zip(known, paces, strict=True)]
        )
        losses = WEIGHTS * np.maximum(LEVELS * errors, (LEVELS - 1) * errors)
        return float(losses.mean() + RIDGE * np.sum(numbers[3:] ** 2))

    bounds = [(None, None), (0, None), (0, None), *[(None, None)] * 4]
    return Prior(
        *minimize(loss, [1, 1, 3, 0, 0, 0, 0], bounds=bounds, tol=1e-5).x.round(2).tolist()
    )


def prior(data: Path, out: Path) -> Rows:
    """The default of `--pace-prior`."""
    yield calibrated(steps(data))._asdict()


def _scores(low: float, middle: float, high: float, true: float) -> dict[str, float]:
    """Of radii. The interval score is that of Gneiting and Raftery, for a band of 90%."""
    miss = max(low - true, true - high, 0)
    return {"held": float(not miss), "interval": high - low + 20 * miss, "error": middle - true}


def left_out(data: Path, out: Path) -> Rows:
    """Each step with two visits before it, through the command, with the others' prior.

    A case that is in the folder already, as from another painter, is taken as it is.
    """
    every = steps(data)
    scored = [x for x in every if len(x.past) > 1]
    for patient, own in groupby(scored, lambda x: x.patient):
        numbers = calibrated([x for x in every if x.patient != patient])
        band = np.quantile([x.change for x in scored if x.patient != patient], [0.05, 0.95])
        for step in own:
            table = out / f"{step.course}_{len(step.past)}/visits.csv"
            if not table.exists():
                simulated.painted(data / "bert", step.past, table.parent)
            words = "--days", step.days, "--resolution", 4, "--members", 4, "--pace-prior"
            ours(out / "run", "forecast", table, *words, *numbers)
            with (out / "run/volumes.csv").open() as file:
                *_, last = csv.DictReader(file)
            low, middle, high = radius([float(last[f"{x}_ml"]) for x in ("low", "model", "high")])
            row = _scores(low, middle, high, step.pace.radius + step.change)
            unchanged = _scores(band[0], 0, band[1], step.change)
            name = {"case": f"{step.course} after {len(step.past)}"}
            yield name | row | {f"{n} of no change": x for n, x in unchanged.items()}


if __name__ == "__main__":
    main(__doc__, prior, left_out)

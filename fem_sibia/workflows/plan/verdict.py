"""A cohort's recurrences: each patient's scores, and whether the model's target covers more."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fem_sibia.io.runs.folder import open_run
from fem_sibia.workflows.plan.cases import Case

logger = logging.getLogger(__name__)

_FOLDER = "evaluation"
_PAIR = ("ctv_model", "ctv")
_SHARES = ("covered", "whole_covered", "growth_covered")
_VOLUMES = ("recurrence_ml", "new_growth_ml")


def command(case: Case, plan: Path, labels: str | None) -> list[str]:
    """That scores a finished plan. It is quick, and so is always done anew."""
    words = [f"--recurrence={case.recurrences[0]}", f"--out={plan / _FOLDER}"]
    words += [f"--recurrence-roi={name}" for name in case.recurrence_roi]
    words += [f"--recurrence-labels={labels}"] * bool(labels and not case.recurrence_roi)
    return ["evaluate", "--quiet", "--force", "--threads=1", *words, "--", str(plan)]


def scored(row: dict[str, Any], case: Case, plan: Path, failure: str | None) -> dict[str, Any]:
    """The row of a patient that is done, with what `command` has found or why it has failed."""
    if len(found := [x.name for x in case.recurrences]) > 1:
        failure = f"both {found[0]} and {found[1]} could be it; keep one"
    if failure:
        warnings, figures = [f"its recurrence is not scored: {failure}"], {}
    else:
        record = open_run(plan / _FOLDER).record
        keys = [*_VOLUMES, *(f"{share}_{name}" for share in _SHARES for name in _PAIR)]
        figures = {key: record["metrics"][key] for key in keys if key in record["metrics"]}
        old = [f"its plan has no ctv to score; remove {plan} to redo it"]
        warnings = record["warnings"] + old * ("covered_ctv" not in figures)
    for warning in warnings:
        logger.warning("patient %d (%s): %s", row["number"], case.name, warning)
    return row | figures | {"warnings": " | ".join(filter(None, [row["warnings"], *warnings]))}


def compared(rows: Sequence[Mapping[str, Any]]) -> dict[str, float]:
    """The mean shares, and the mean of their paired differences with Student's 95% interval."""
    from scipy import stats

    metrics: dict[str, float] = {}
    for share in _SHARES:
        keys = [f"{share}_{name}" for name in _PAIR]
        pairs = np.array([[row[key] for key in keys] for row in rows if keys[0] in row])
        if not len(pairs):
            continue
        gains = pairs[:, 0] - pairs[:, 1]
        if share == "covered":
            metrics["recurrences"] = len(pairs)
            metrics |= {"covered_more": int(sum(gains > 0)), "covered_less": int(sum(gains < 0))}
        metrics |= dict(zip(keys, pairs.mean(axis=0).tolist(), strict=True))
        metrics[f"{share}_difference"] = float(gains.mean())
        # Patients whom both plans cover alike would give an interval of no width.
        if np.ptp(gains) > 1e-9:
            low, high = np.clip(stats.ttest_1samp(gains, 0).confidence_interval(0.95), -1, 1)
            metrics |= {f"{share}_difference_low": low, f"{share}_difference_high": high}
    return metrics

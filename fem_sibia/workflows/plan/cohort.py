"""`cohort`: `plan` for each patient of a folder, with one table and one page."""

import logging
import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_sibia.errors import InputError
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.schemes import parse_labels
from fem_sibia.io.runs.folder import RunFolder, read_record
from fem_sibia.io.runs.result import Result
from fem_sibia.io.runs.staging import RECORD
from fem_sibia.io.tables import write_table
from fem_sibia.io.text import write_json
from fem_sibia.report.gallery import STATUSES
from fem_sibia.report.summary import NAMES
from fem_sibia.runtime import machine, progress
from fem_sibia.runtime.ranks import on_root, several
from fem_sibia.settings.plan import PlanSettings
from fem_sibia.workflows.plan import series, status, verdict
from fem_sibia.workflows.plan.cases import Case, find_cases
from fem_sibia.workflows.plan.overview import write_page
from fem_sibia.workflows.plan.workers import run_all

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

logger = logging.getLogger(__name__)

_BYTES_PER_PATIENT = 4e9
_SETTINGS = "settings.json"
_READING = ("roi", "scheme", "labels")
"""Settings that some patients need, and others do without."""


def cohort(
    folder: PathLike,
    out: PathLike,
    *,
    fibre_atlas: PathLike | None = None,
    recurrence_labels: str | None = None,
    forecast_days: float | None = None,
    redo: str | Sequence[str] | None = None,
    settings: PlanSettings | None = None,
    force: bool = False,
    strict: bool = False,
    comm: "Comm | None" = None,
) -> Result:
    """Run `plan` into `out/NAME` for each patient of `folder`; write cohort.csv and report.html.

    Ranks take the patients in turn, and each runs as many at once as it has cores and memory for.
    A failure is recorded, and stops no other. A second call does what is left, unless `force`.
    A result whose inputs have changed is kept as outdated, unless `redo` names its patient or its
    BIDS subject.
    A recurrence that lies with a patient is scored, and read by `recurrence_labels` if need be.
    With `forecast_days`, each BIDS subject with dated sessions gets a forecast in `out/forecasts`.
    It raises if no patient is done or, once the table is written, with `strict` unless all are.
    """
    settings, out, group = settings or PlanSettings(), Path(out), several(comm)
    if recurrence_labels is not None:
        parse_labels(recurrence_labels)
    cases = on_root(comm, lambda: find_cases(Path(folder), out, settings.roi))
    dated = on_root(comm, lambda: series.series_in(cases, Path(folder), out, forecast_days))
    wanted = [redo] if isinstance(redo, str) else redo or ()
    named = status.chosen(wanted, [x.name for x in cases] + [x.name for x in dated])
    repeated = (out / RECORD).is_file() and read_record(out / RECORD)["command"] == "cohort"
    inputs = {"fibre_atlas": fibre_atlas}
    with RunFolder(
        out,
        command="cohort",
        settings=settings,
        inputs=inputs,
        arguments={"recurrence_labels": recurrence_labels, "forecast_days": forecast_days},
        force=force or repeated,
        comm=comm,
    ) as run:
        on_root(comm, lambda: write_json(run.path(_SETTINGS), settings.as_dict()))
        found = [case for case in cases if not case.failure]
        mine = found[group.rank :: group.size] if group else found
        room = machine.available_memory() / machine.local_ranks() / _BYTES_PER_PATIENT
        workers = max(min(machine.threads(), int(room), len(mine)), 1)
        words = [f"--threads={machine.threads() // workers}", "--quiet"]
        words += [f"--fibre-atlas={fibre_atlas}"] * (fibre_atlas is not None)

        def plan(case: Case, force: bool) -> list[str]:
            return ["plan", *words, *_own_words(run, case, settings, force)]

        def forecast(subject: series.Followed, force: bool) -> list[str]:
            return [*words[:2], *subject.command(out, settings, force)]

        commands = {x.name: plan(x, force) for x in mine}
        anew = {x.name: plan(x, True) for x in mine if x.name in named}
        logger.info("%d patients, %d at a time", len(cases), workers * (group.size if group else 1))
        failures = {case.name: case.failure for case in cases}
        with closing(run_all(commands, workers, anew)) as outcomes:
            for n, (name, failure) in enumerate(outcomes, 1):
                logger.info("%s is %s", name, "not done" if failure else "done")
                failures[name] = failure
                progress.reached(n / len(mine))
        later = [x for x in mine if len(x.recurrences) == 1 and not failures[x.name]]
        commands = {x.name: verdict.command(x, out / x.name, recurrence_labels) for x in later}
        with closing(run_all(commands, workers)) as outcomes:
            unscored = dict(outcomes)
        own = dated[group.rank :: group.size] if group else dated
        commands = {x.name: forecast(x, force) for x in own}
        anew = {x.name: forecast(x, True) for x in own if x.name in named}
        with closing(run_all(commands, workers, anew)) as outcomes:
            forecasts = dict(outcomes)
        everyone = group.Ibarrier() if group else None
        while everyone and not everyone.Test():  # MPI's own wait would take a worker's core
            time.sleep(0.05)
        for others, theirs, more in (
            group.allgather((failures, unscored, forecasts)) if group else ()
        ):
            unscored |= theirs
            forecasts |= more
            failures |= {name: failure for name, failure in others.items() if failure}
        result = run.finish(
            on_root(comm, lambda: _gather(run, cases, failures, unscored, forecasts, settings))
        )
    if strict and (left := result.metrics["patients"] - result.metrics["done"]):
        raise InputError(f"not every patient is done; {out / 'cohort.csv'} says why of {left}")
    if strict and result.metrics.get("forecasts", 0) < result.metrics.get("subjects_dated", 0):
        raise InputError(f"not every forecast is done; {out / 'forecasts.csv'} says why")
    return result


def _read_otherwise(record: dict[str, Any], settings: PlanSettings) -> list[str]:
    """What a plan's settings differ in, if that is only whether some of `_READING` are set."""
    then, now = record["settings"], settings.as_dict()
    changed = [name for name in now if then.get(name, now[name]) != now[name]]
    return changed * all(x in _READING and not (then[x] and now[x]) for x in changed)


def _own_words(run: RunFolder, case: Case, settings: PlanSettings, force: bool) -> list[str]:
    """A plan that was finished with other `_READING` is checked against its own settings."""
    folder, file = run.out / case.name, run.path(_SETTINGS)
    record = None if force else status.record_in(folder, "plan")
    if record and _read_otherwise(record, settings):
        file = folder / RECORD
    words = [f"--settings={file}", f"--seg={case.seg}", f"--out={folder}"]
    return [*status.flags(folder, force), *words, "--", str(case.scan)]


def _gather(
    run: RunFolder,
    cases: list[Case],
    failures: dict[str, str | None],
    unscored: dict[str, str | None],
    forecasts: dict[str, str | None],
    settings: PlanSettings,
) -> dict[str, Any]:
    plans = status.finished(run.out, "plan")
    gone = [name for name in plans if name not in failures]
    failures = failures | dict.fromkeys(gone, "it is no longer among the patients")
    named = {case.name for case in cases if not case.private}
    later, rows = {case.name: case for case in cases if case.recurrences}, []
    for n, (name, failure) in enumerate(failures.items(), 1):
        row = {"patient": name} | status.cells(run.out / name, name in plans, failure, name in gone)
        if name in plans:
            row |= _found(run.out / name, plans[name], None if failure else settings)
        row["number"] = n
        if name in later and not failure:
            row = verdict.scored(row, later[name], run.out / name, unscored.get(name))
        rows.append(row)
        if failure:
            logger.warning("patient %d (%s), %s: %s", n, name, row["status"], row["error"])
    counts = {x: sum(row["status"] == x for row in rows) for x in STATUSES}
    if not counts["done"]:
        raise InputError(f"no patient succeeded; the first failed so: {rows[0]['error']}")
    write_table(run.path("cohort.csv"), rows, last=("warnings", "error", "report", "number"))
    counts |= series.gathered(run.path("forecasts.csv"), run.out, forecasts)
    record = run.record(metrics={"patients": len(rows)} | counts | verdict.compared(rows))
    write_page(run, record, rows, plans, named)
    return record


def _found(folder: Path, record: dict[str, Any], settings: PlanSettings | None) -> dict[str, Any]:
    """The cells of a finished plan. `settings` are those that it has been accepted for."""
    warnings = list(record["warnings"])
    if settings and (names := _read_otherwise(record, settings)):
        used = " and ".join(f"--{x} {record['settings'][x] or 'unset'}" for x in names)
        warnings.append(f"it was finished earlier, with {used}; remove {folder} to redo it alone")
        logger.info("%s: %s", folder.name, warnings[-1])
    cells = {"warnings": " | ".join(warnings), "report": f"{folder.name}/report.html"}
    return cells | _figures(record["metrics"])


def _figures(metrics: dict[str, Any]) -> dict[str, float]:
    figures = {}
    for key in filter(metrics.__contains__, NAMES):
        figures[key] = metrics[key]
        ends = metrics.get("intervals", {}).get(key, ())
        for side, bound in metrics.get("bounds", {}).get(key, {}).items():
            figures[f"{key}_{side.replace(' ', '_')}"] = bound
        figures |= dict(zip((f"{key}_low", f"{key}_high"), ends, strict=False))
    if "rho" in metrics:
        figures |= {
            f"origin_mni_{a}_mm": x for a, x in zip("xyz", metrics["seed_mm"][0], strict=True)
        }
        figures["origin_spread_mm"] = metrics["seed_patient_spread_mm"][0]
    return {key: x if isinstance(x, int) else float(f"{x:.5g}") for key, x in figures.items()}

"""`cohort`: `plan` for each patient of a folder, with one table and one page."""

import csv
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from fem_sibia.errors import InputError
from fem_sibia.io.files import PathLike
from fem_sibia.io.runs.folder import RunFolder, open_run, read_record
from fem_sibia.io.runs.result import Result
from fem_sibia.io.runs.staging import RECORD
from fem_sibia.io.text import write_json
from fem_sibia.report.gallery import Card, write_gallery
from fem_sibia.report.summary import NAMES
from fem_sibia.runtime import machine, progress
from fem_sibia.runtime.journal import without
from fem_sibia.runtime.ranks import on_root, several
from fem_sibia.settings.plan import PlanSettings
from fem_sibia.workflows.plan.cases import Case, find_cases
from fem_sibia.workflows.plan.workers import run_all

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

logger = logging.getLogger(__name__)

_BYTES_PER_PATIENT = 4e9
_SETTINGS = "settings.json"


def cohort(
    folder: PathLike,
    out: PathLike,
    *,
    fibre_atlas: PathLike | None = None,
    settings: PlanSettings | None = None,
    force: bool = False,
    comm: "Comm | None" = None,
) -> Result:
    """Run `plan` into `out/NAME` for each patient of `folder`; write cohort.csv and report.html.

    Ranks take the patients in turn, and each runs as many at once as it has cores and memory for.
    A failure is recorded, and stops no other. A second call does what is left, unless `force`.
    """
    settings, out, group = settings or PlanSettings(), Path(out), several(comm)
    cases = on_root(comm, lambda: find_cases(Path(folder), out))
    repeated = (out / RECORD).is_file() and read_record(out / RECORD)["command"] == "cohort"
    inputs = {"fibre_atlas": fibre_atlas}
    with RunFolder(
        out, command="cohort", settings=settings, inputs=inputs, force=force or repeated, comm=comm
    ) as run:
        on_root(comm, lambda: write_json(run.path(_SETTINGS), settings.as_dict()))
        found = [case for case in cases if not case.failure]
        mine = found[group.rank :: group.size] if group else found
        room = machine.available_memory() / machine.local_ranks() / _BYTES_PER_PATIENT
        workers = max(min(machine.threads(), int(room), len(mine)), 1)
        words = [f"--settings={run.path(_SETTINGS)}", f"--threads={machine.threads() // workers}"]
        words += ["--force" if force else "--resume", "--quiet"]
        words += [f"--fibre-atlas={fibre_atlas}"] * (fibre_atlas is not None)
        commands = {
            x.name: ["plan", f"--seg={x.seg}", f"--out={out / x.name}", *words, "--", str(x.scan)]
            for x in mine
        }
        logger.info("%d patients, %d at a time", len(cases), workers * (group.size if group else 1))
        failures = {case.name: case.failure for case in cases}
        for n, (name, failure) in enumerate(run_all(commands, workers), 1):
            logger.info("%s %s", name, "has failed" if failure else "is done")
            failures[name] = failure
            progress.reached(n / len(mine))
        for others in group.allgather(failures) if group else ():
            failures |= {name: failure for name, failure in others.items() if failure}
        return run.finish(on_root(comm, lambda: _gather(run, cases, failures)))


def _gather(run: RunFolder, cases: list[Case], failures: dict[str, str | None]) -> dict[str, Any]:
    rows: list[dict[str, Any]] = []
    cards = []
    for n, case in enumerate(cases, 1):
        title = f"{n}. {without(case.private, case.name)}"
        if failure := failures[case.name]:
            failure = without(case.private, failure)
            logger.warning("patient %s has failed: %s", title, failure)
            rows.append({"patient": case.name, "status": "failed", "error": failure})
            cards.append(Card(title=title, failure=failure))
            continue
        record, report = open_run(run.out / case.name).record, f"{case.name}/report.html"
        rows.append({"patient": case.name, "status": "done"} | _figures(record["metrics"]))
        rows[-1] |= {"warnings": " | ".join(record["warnings"]), "report": report}
        card = Card(
            title=title,
            link=quote(report, errors="surrogateescape") if title.endswith(case.name) else None,
            picture=run.out / case.name / "slices.png",
            metrics=record["metrics"],
            warnings=record["warnings"],
        )
        cards.append(card)
    if not (done := sum(row["status"] == "done" for row in rows)):
        raise InputError(f"no patient succeeded; the first failed so: {cards[0].failure}")
    _write_table(run.path("cohort.csv"), rows)
    write_gallery(run.path("report.html"), cards)
    return run.record(metrics={"patients": len(rows), "done": done, "failed": len(rows) - done})


def _figures(metrics: dict[str, Any]) -> dict[str, float]:
    figures = {}
    for key in filter(metrics.__contains__, NAMES):
        figures[key] = metrics[key]
        ends = metrics.get("intervals", {}).get(key, ())
        figures |= dict(zip((f"{key}_low", f"{key}_high"), ends, strict=False))
    if "infiltration_length_mm" in metrics:
        figures |= {
            f"origin_mni_{a}_mm": x for a, x in zip("xyz", metrics["seed_mm"][0], strict=True)
        }
        figures["origin_spread_mm"] = metrics["seed_patient_spread_mm"][0]
    return {key: x if isinstance(x, int) else float(f"{x:.5g}") for key, x in figures.items()}


def _write_table(path: Path, rows: list[dict[str, Any]]) -> None:
    """Text is quoted, and what a spreadsheet would take for a formula begins with an apostrophe."""
    last = ("warnings", "error", "report")
    columns = [key for key in dict.fromkeys(key for row in rows for key in row) if key not in last]

    def cell(value: Any) -> Any:
        return (
            f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value
        )

    # Without the mark, Excel does not take the file for UTF-8.
    with path.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as stream:
        table = csv.DictWriter(stream, [*columns, *last], None, quoting=csv.QUOTE_STRINGS)
        table.writeheader()
        table.writerows({key: cell(value) for key, value in row.items()} for row in rows)

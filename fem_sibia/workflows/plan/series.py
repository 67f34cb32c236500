"""A cohort's forecasts: one for each BIDS subject with dated sessions."""

import logging
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fem_sibia.errors import InputError
from fem_sibia.io.dates import read_days
from fem_sibia.io.tables import Row, read_table, write_table
from fem_sibia.settings.forecast import ForecastSettings
from fem_sibia.settings.plan import PlanSettings
from fem_sibia.workflows.plan import status
from fem_sibia.workflows.plan.cases import Case

logger = logging.getLogger(__name__)

FOLDER = "forecasts"
_DEPTH = 4
"""The most folders between a cohort and a BIDS data set in it."""
_COLUMNS = {"session": "sessionid", "file": "filename", "date": "acqtime|date|days?"}


@dataclass(frozen=True)
class Followed:
    name: str
    visits: list[dict[str, Any]]
    treatments: Path | None
    days: float

    def command(self, out: Path, settings: PlanSettings, force: bool) -> list[str]:
        """Writes its table. As a plan is, a finished forecast is checked and kept."""
        folder = out / FOLDER / self.name
        folder.parent.mkdir(parents=True, exist_ok=True)
        write_table(table := _table(folder), self.visits)
        words = ["forecast", f"--days={self.days}", f"--out={folder}", *status.flags(folder, force)]
        words += [f"--treatments={self.treatments}"] * bool(self.treatments)
        words += [f"--model={settings.model}"]
        words += ["--same-patient"] * settings.same_patient
        words += [f"--{n}={x}" for n in ("scheme", "labels") if (x := getattr(settings, n))]
        words += [f"--resolution={max(x, 1)}" for x in [settings.resolution] if x]
        return [*words, *(["--roi", *settings.roi] if settings.roi else []), "--", str(table)]


def _table(forecast: Path) -> Path:
    return forecast.with_name(f"{forecast.name}.csv")


def series_in(cases: Sequence[Case], folder: Path, out: Path, days: float | None) -> list[Followed]:
    """The subjects with several sessions. One with an undated session is listed, and will fail.

    Without `days`, they are only those that have a forecast in `out`, each with the days of that.
    """
    earlier = status.finished(out / FOLDER, "forecast")
    if days is not None:
        ForecastSettings(days=days)
    elif not earlier:
        return []
    sessions: dict[Path, dict[Path, Case]] = {}
    places = _sessions_in(folder)
    for case in cases:
        if session := places.get(case.name):
            sessions.setdefault(session.parent, {})[session] = case
    found = []
    for subject, own in sessions.items():
        name = "_".join(subject.relative_to(folder).parts)
        if sum(not case.failure for case in own.values()) > 1 and (days or name in earlier):
            treatments = next(subject.glob(f"{subject.name}_treatments.[ct]sv"), None)
            ahead = days or earlier[name]["settings"]["days"]
            found.append(Followed(name, _visits(own), treatments, ahead))
    if not (earlier or any(sum(bool(x["date"]) for x in subject.visits) > 1 for subject in found)):
        undated = [x["t1"] for subject in found for x in subject.visits if not x["date"]]
        example = f" ({undated[0]} has no date)" if undated else ""
        raise InputError(
            f"no subject of {folder} has two dated sessions to forecast from{example}; give each "
            "an acq_time in its sessions.tsv, or leave out --forecast-days"
        )
    return found


def _sessions_in(folder: Path) -> dict[str, Path]:
    """The folders of BIDS sessions, by the name that each has as a case."""
    found = (x for n in range(_DEPTH + 1) for x in folder.glob("*/" * n + "sub-*/ses-*/"))
    return {"_".join(x.relative_to(folder).parts): x for x in found}


def _visits(sessions: Mapping[Path, Case]) -> list[dict[str, Any]]:
    """A row for each session. One that lacks its files is left out only if it is not the last."""
    rows: dict[Path, dict[str, Any]] = {
        session: {
            "date": _date(session, case.scan),
            "t1": (case.scan or session).absolute(),
            "seg": case.seg and case.seg.absolute(),
        }
        for session, case in sessions.items()
    }
    with suppress(InputError):  # which the forecast then gives as its own
        days = dict(zip(rows, read_days([(x["date"], "") for x in rows.values()])[0], strict=True))
        last = max(days[session] for session, row in rows.items() if row["seg"])
        for session in [x for x, row in rows.items() if not row["seg"] and days[x] < last]:
            logger.warning("%s has no scan with a tumor, and is left out of the forecast", session)
            del rows[session]
    return list(rows.values())


def _date(session: Path, scan: Path | None) -> str:
    """From the subject's sessions.tsv, the session's scans.tsv, or the session's own name."""
    rows: list[Row] = []
    for table in (*session.parent.glob("*_sessions.tsv"), *session.glob("*_scans.tsv")):
        with suppress(InputError):  # it has no dates
            rows += [row for row in read_table(table, _COLUMNS, ["date"]) if row["date"]]
    own = [x for x in rows if x["session"] == session.name]
    own += [x for x in rows if scan and Path(x["file"]).name == scan.name]
    own += [x for x in rows if x.table.parent == session]
    if own:
        return own[0]["date"]
    return match[1] if (match := re.fullmatch(r"ses-(\d{8})", session.name)) else ""


def gathered(path: Path, out: Path, failures: Mapping[str, str | None]) -> dict[str, int]:
    """Write a row for each subject that was tried or has a forecast in `out`, and count them."""
    rows, records = [], status.finished(out / FOLDER, "forecast")
    for name in sorted({*failures, *records}):
        folder = out / FOLDER / name
        failure = failures.get(name, "it no longer has two sessions with a scan and a tumor")
        failure = failure and failure.replace(
            f"the input {_table(folder).absolute()} has changed",
            "its sessions, their dates or their paths have changed",
        )
        row = {"subject": name} | status.cells(
            folder, name in records, failure, name not in failures
        )
        if failure:
            logger.warning("the forecast of %s, %s: %s", name, row["status"], row["error"])
        if name in records:
            metrics = records[name]["metrics"]
            row |= {key: x for key, x in metrics.items() if isinstance(x, int | float)}
            for key, (low, high) in metrics["intervals"].items():
                row |= {f"{key}_low": low, f"{key}_high": high}
        rows.append(row)
    if not rows:
        return {}
    write_table(path, rows, last=("error",))
    done, outdated = (sum(row["status"] == x for row in rows) for x in ("done", "outdated"))
    return {"forecasts": done, "forecasts_outdated": outdated, "subjects_dated": len(rows)}

"""A cohort's forecasts: one for each BIDS subject with dated sessions."""

import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fem_sibia.errors import InputError
from fem_sibia.io.runs.folder import open_run
from fem_sibia.io.runs.staging import RECORD
from fem_sibia.io.tables import read_table, write_table
from fem_sibia.settings.forecast import ForecastSettings
from fem_sibia.settings.plan import PlanSettings
from fem_sibia.workflows.plan.cases import Case

logger = logging.getLogger(__name__)

FOLDER = "forecasts"
_COLUMNS = {"session": "sessionid", "file": "filename", "date": "acqtime|date|days?"}


@dataclass(frozen=True)
class Followed:
    name: str
    visits: list[dict[str, Any]]
    treatments: Path | None

    def command(self, out: Path, days: float, settings: PlanSettings, force: bool) -> list[str]:
        """Writes its table. As a plan is, a finished forecast is checked and kept."""
        (out / FOLDER).mkdir(parents=True, exist_ok=True)
        write_table(table := out / FOLDER / f"{self.name}.csv", self.visits)
        words = ["forecast", f"--days={days}", f"--out={out / FOLDER / self.name}"]
        finished = (out / FOLDER / self.name / RECORD).exists()
        words += ["--force"] if force else ["--resume"] if finished else ["--resume", "--force"]
        words += [f"--treatments={self.treatments}"] * bool(self.treatments)
        words += [f"--{n}={x}" for n in ("scheme", "labels") if (x := getattr(settings, n))]
        words += [f"--resolution={max(x, 1)}" for x in [settings.resolution] if x]
        return [*words, *(["--roi", *settings.roi] if settings.roi else []), "--", str(table)]


def series_in(cases: Sequence[Case], folder: Path, days: float) -> list[Followed]:
    ForecastSettings(days=days)
    visits: dict[Path, list[dict[str, Any]]] = {}
    for case in cases:
        session = next((x for x in (case.scan or folder).parents if x.match("sub-*/ses-*")), None)
        if session and case.scan and case.seg and (date := _date(session, case.scan)):
            files = {"t1": case.scan.absolute(), "seg": case.seg.absolute()}
            visits.setdefault(session.parent, []).append({"date": date} | files)
    found = [
        Followed(
            "_".join(subject.relative_to(folder).parts),
            own,
            next(subject.glob(f"{subject.name}_treatments.[ct]sv"), None),
        )
        for subject, own in visits.items()
        if len(own) > 1
    ]
    if not found:
        raise InputError(
            f"no subject of {folder} has two dated sessions to forecast from; give each an "
            "acq_time in its sessions.tsv, or leave out --forecast-days"
        )
    return found


def _date(session: Path, scan: Path) -> str:
    """From the subject's sessions.tsv, the session's scans.tsv, or the session's own name."""
    for table in (*session.parent.glob("*_sessions.tsv"), *session.glob("*_scans.tsv")):
        with suppress(InputError):
            for row in read_table(table, _COLUMNS, ["date"]):
                if row["date"] and (
                    row["session"] == session.name or Path(row["file"]).name == scan.name
                ):
                    return row["date"]
    return match[1] if (match := re.fullmatch(r"ses-(\d{8})", session.name)) else ""


def gathered(path: Path, out: Path, failures: dict[str, str | None]) -> dict[str, int]:
    """Write a row for each, and count them."""
    rows = []
    for name, failure in sorted(failures.items()):
        row: dict[str, Any] = {"subject": name, "status": "failed" if failure else "done"}
        if failure:
            logger.warning("the forecast of %s has failed: %s", name, failure)
        else:
            metrics = open_run(out / FOLDER / name).record["metrics"]
            row |= {key: x for key, x in metrics.items() if isinstance(x, int | float)}
            for key, (low, high) in metrics["intervals"].items():
                row |= {f"{key}_low": low, f"{key}_high": high}
        rows.append(row | {"error": failure})
    write_table(path, rows)
    return {"forecasts": sum(not x for x in failures.values()), "subjects_dated": len(rows)}

"""A cohort's page, from the rows of its table and the records of its plans."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from fem_sibia.io.runs.folder import RunFolder
from fem_sibia.report.gallery import Card, write_gallery
from fem_sibia.report.privacy import shareable


def write_page(
    run: RunFolder,
    record: Mapping[str, Any],
    rows: Sequence[Mapping[str, Any]],
    plans: Mapping[str, dict[str, Any] | None],
    named: Collection[str],
) -> None:
    """`record` is the cohort's own. Only the patients in `named` go by their folder's name."""
    cards = [
        _card(run.out / (name := x["patient"]), plans.get(name), x, name in named) for x in rows
    ]
    write_gallery(run.path("report.html"), cards)


def _card(folder: Path, record: dict[str, Any] | None, row: Mapping[str, Any], named: bool) -> Card:
    """A clinic's folders are often named after the patient, in ways that no rule can mask."""
    title = f"{row['number']}. {folder.name}" if named else f"Patient {row['number']}"
    if record is None:
        return Card(title=title, status=row["status"])
    return Card(
        title=title,
        status=row["status"],
        link=quote(row["report"], errors="surrogateescape") if named else None,
        picture=picture if (picture := folder / "slices.png").is_file() else None,
        metrics=record["metrics"],
        warnings=shareable(record)["warnings"],
    )

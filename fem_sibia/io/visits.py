"""The tables of a patient's visits and treatments, with days from the first visit."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from itertools import pairwise
from pathlib import Path
from statistics import median

from fem_sibia.errors import InputError
from fem_sibia.io import patients
from fem_sibia.io.courses import ListedTreatment, file_in, treatments_in
from fem_sibia.io.dates import read_days
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.dicom import references
from fem_sibia.io.images.dicom.files import is_dicom
from fem_sibia.io.images.dicom.series import Series
from fem_sibia.io.tables import Row, read_table

_WHEN = "(?:date|day)s?(?:[ymd]{6,8})?"
_FILE = "(?:file|path|image)?"
_VISITS = {
    "date": f"(?:scan|visit|study|exam)?{_WHEN}|acqtime",
    "t1": f"(?:t1w?|scan|mri|image){_FILE}",
    "seg": f"(?:tumou?r)?(?:seg|segmentation|mask|labels?){_FILE}",
}
_TREATMENTS = {
    "kind": "kind|type|treatment|therapy",
    "start": f"(?:start|begin|from)(?:{_WHEN})?|{_WHEN}",
    "end": f"(?:end|stop|to|until)(?:{_WHEN})?",
    "fractions": "n?fractions?|fx",
    "dose": "(?:total|rt)?dose(?:gy|file|path)?",
    "ct": f"(?:planning|plan)?ct{_FILE}|planningscan|plannedon",
}
_LEAST_DAYS, _MOST_DAYS = 7, 30 * 365
UNIT_ADVICE = "give dates, or days and not months or years; if days are meant, write '10 days'"


@dataclass(frozen=True)
class ListedVisit:
    place: str
    day: float
    scan: Path
    seg: Path


@dataclass(frozen=True)
class Diary:
    visits: list[ListedVisit]
    """In the order of their days."""
    treatments: list[ListedTreatment]
    """In the order of their starts."""
    first: date | None
    """The date of day 0, for outputs. It is None unless the user typed the date of every visit."""
    has_unit: bool = True
    """False if the times are bare numbers, which could be weeks or months."""
    first_number: float = 0.0
    """The number that the user typed for day 0, if the tables have days and no dates."""

    def when(self, day: float) -> str:
        """A day as the user's tables have it. No date from a DICOM header is given away."""
        if self.first:
            return str(self.first + timedelta(round(day)))
        return f"day {self.first_number + day:g}"


def read_diary(visits: PathLike, treatments: PathLike | None, roi: Sequence[str] = ()) -> Diary:
    """Read the two tables, and refuse a history that they alone show to be impossible."""
    seen = _rows(visits, _VISITS, ["t1", "seg"])
    given = [] if treatments is None else _rows(treatments, _TREATMENTS, ["kind", "start"])
    patients.require_one_patient([seen, given])
    if len(seen) < 2:
        raise InputError(
            f"{visits} lists {len(seen)} of the two or more visits that a forecast needs; for one "
            "scan, use `fem-sibia plan`"
        )
    if undated := next((row for row in given if not row["start"]), None):
        raise InputError(f"{undated} has no start; give its date, or remove the line")
    files = [_files(row, roi) for row in seen]
    typed = all(row["date"] for row in seen)
    cells = [(x["date"] or _own_date(own[0], x), x) for x, own in zip(seen, files, strict=True)]
    cells += [(row[name] or row["start"], row) for row in given for name in ("start", "end")]
    days, dated = read_days(cells)
    found = [ListedVisit(str(x), day, *own) for x, day, own in zip(seen, days, files, strict=False)]
    if not typed:
        _require_true_headers(found)
    first = min(visit.day for visit in found)
    days = [round(day - first, 6) for day in days]  # the solver looks its times up among these
    if (far := max(map(abs, days))) > _MOST_DAYS:
        row = cells[list(map(abs, days)).index(far)][1]
        raise InputError(f"{row} is {far / 365:.0f} years from the first visit; correct its date")
    found = sorted(
        (replace(x, day=round(x.day - first, 6)) for x in found), key=lambda visit: visit.day
    )
    has_unit = dated or any(re.search("d", row["date"], re.IGNORECASE) for row in seen)
    _require_follow_up(visits, found, has_unit)
    spans = zip(given, days[len(seen) :: 2], days[len(seen) + 1 :: 2], strict=True)
    start = date.fromordinal(int(first)) if dated and typed else None
    return Diary(found, treatments_in(list(spans)), start, has_unit, 0.0 if dated else first)


def _rows(path: PathLike, columns: Mapping[str, str], required: Sequence[str]) -> list[Row]:
    """With any IDs of patients. A registry's rows of other forms are empty in these columns."""
    read_table(path, columns, required)  # whose advice for a wrong header names no column of IDs
    rows = read_table(path, {**columns, **patients.COLUMNS}, required)
    return [row for row in rows if any(row[name] for name in columns)]


def _files(row: Row, roi: Sequence[str]) -> tuple[Path, Path]:
    if not row["seg"]:
        raise InputError(
            f"{row}: {file_in(row, 't1')} has no segmentation; add one, which is empty if no "
            "tumor is left, or leave that visit out"
        )
    return references.pair(file_in(row, "t1"), file_in(row, "seg"), roi)


def _header_date(scan: Path) -> str:
    header = Series.at(scan).header if is_dicom(scan) else {}
    dates = (header.get(f"{name}Date") for name in ("Acquisition", "Series", "Study"))
    return str(next(filter(None, dates), ""))


def _own_date(scan: Path, row: Row) -> str:
    if not (found := _header_date(scan)):
        raise InputError(
            f"{row} has no date, and {scan} states none; add it in the column date, or in BIDS as "
            "the session's acq_time"
        )
    return found


def _require_true_headers(visits: Sequence[ListedVisit]) -> None:
    """Anonymisers shift the dates in headers, which then do not go with those that were typed."""
    for visit in visits:
        if stated := _header_date(visit.scan):
            (day,), _ = read_days([(stated, visit.place)])
            if abs(day - visit.day) > _LEAST_DAYS:
                raise InputError(
                    f"{visit.place}: its date is not the one in its scan's header, so the headers "
                    "cannot date the other visits; give every visit its date"
                )


def _require_follow_up(path: PathLike, visits: Sequence[ListedVisit], has_unit: bool) -> None:
    for before, after in pairwise(visits):
        if before.day == after.day:
            raise InputError(f"{before.place} and {after.place} have the same day; keep one")
    if visits[-1].day < _LEAST_DAYS:
        raise InputError(
            f"{path}: its visits span {visits[-1].day:g} days, too few to show growth; give "
            "dates, or days and not months or years"
        )
    usual = median(after.day - before.day for before, after in pairwise(visits))
    if usual < _LEAST_DAYS and not has_unit:
        raise InputError(f"{path}: its visits are only about {usual:g} days apart; {UNIT_ADVICE}")

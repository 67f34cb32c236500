"""The tables of a patient's visits and treatments, with days from the first visit."""

import logging
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from fem_sibia.errors import InputError
from fem_sibia.growth.treatment import KINDS
from fem_sibia.io.dates import read_days
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.dicom import references
from fem_sibia.io.images.dicom.files import is_dicom
from fem_sibia.io.images.dicom.series import Series
from fem_sibia.io.tables import Row, read_table

logger = logging.getLogger(__name__)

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
    "dose": "(?:total)?dose(?:gy)?",
}
_KINDS = (
    "surgery|resection|operation",
    "radiotherapy|radiation(?: therapy)?|x?rt",
    "chemo(?:therapy)?|temozolomide|tmz",
)
_LEAST_DAYS, _MOST_DAYS = 7, 30 * 365
MOST_GRAY = 150.0


@dataclass(frozen=True)
class ListedVisit:
    place: str
    day: float
    scan: Path
    seg: Path


@dataclass(frozen=True)
class ListedTreatment:
    place: str
    kind: str
    start: float
    end: float
    """Its last day."""
    fractions: int = 1
    dose: Path | float | None = None
    """An image of the total dose, or that in Gy."""


@dataclass(frozen=True)
class Diary:
    visits: list[ListedVisit]
    """In the order of their days."""
    treatments: list[ListedTreatment]
    first: date | None
    """That of day 0, if the tables have dates."""


def read_diary(visits: PathLike, treatments: PathLike | None, roi: Sequence[str] = ()) -> Diary:
    seen = read_table(visits, _VISITS, ["t1", "seg"])
    if len(seen) < 2:
        raise InputError(
            f"{visits} lists {len(seen)} of the two or more visits that a forecast needs; for one "
            "scan, use `fem-sibia plan`"
        )
    given = [] if treatments is None else read_table(treatments, _TREATMENTS, ["kind", "start"])
    files = [references.pair(row.path("t1"), row.path("seg"), roi) for row in seen]
    cells = [(x["date"] or _own_date(own[0], x), x) for x, own in zip(seen, files, strict=True)]
    cells += [(row[name] or row["start"], row) for row in given for name in ("start", "end")]
    days, dated = read_days(cells)
    first = min(days[: len(seen)])
    days = [day - first for day in days]
    if (far := max(map(abs, days))) > _MOST_DAYS:
        text, row = cells[list(map(abs, days)).index(far)]
        raise InputError(f"{row}: {text} is {far / 365:.0f} years from the first visit; correct it")
    found = [ListedVisit(str(x), day, *own) for x, day, own in zip(seen, days, files, strict=False)]
    found.sort(key=lambda visit: visit.day)
    for before, after in zip(found, found[1:], strict=False):
        if before.day == after.day:
            raise InputError(f"{before.place} and {after.place} have the same day; keep one")
    if found[-1].day < _LEAST_DAYS:
        raise InputError(
            f"{visits}: its visits span {found[-1].day:g} days, too few to show growth; give "
            "dates, or days and not months or years"
        )
    spans = zip(given, days[len(seen) :: 2], days[len(seen) + 1 :: 2], strict=True)
    return Diary(
        found, [_treatment(*x) for x in spans], date.fromordinal(int(first)) if dated else None
    )


def _own_date(scan: Path, row: Row) -> str:
    header = Series.at(scan).header if is_dicom(scan) else {}
    dates = (header.get(f"{name}Date") for name in ("Acquisition", "Series", "Study"))
    if not (found := next(filter(None, dates), None)):
        raise InputError(f"{row} has no date, and its scan states none; add it in the column date")
    return str(found)


def _treatment(row: Row, start: float, end: float) -> ListedTreatment:
    kinds = zip(KINDS, _KINDS, strict=True)
    if not (kind := next((x for x, name in kinds if re.fullmatch(name, row["kind"].lower())), "")):
        raise InputError(
            f"{row}: '{row['kind']}' is none of {', '.join(KINDS)}; give each its line"
        )
    if end < start:
        raise InputError(f"{row}: it ends before it starts; correct its dates")
    if kind != "radiotherapy":
        if kind == "chemotherapy" and not row["end"]:
            raise InputError(f"{row}: chemotherapy needs an end, which may lie in the future")
        if unused := [name for name in ("fractions", "dose") if row[name]]:
            logger.warning("%s: the %s of %s is not used", row, unused[0], kind)
        return ListedTreatment(str(row), kind, start, end if kind == "chemotherapy" else start)
    if not re.fullmatch(r"[1-9]\d?(?:[.,]0*)?", row["fractions"]):
        raise InputError(f"{row}: radiotherapy needs its number of fractions, from 1 to 99")
    fractions = int(re.split("[.,]", row["fractions"])[0])
    if not row["end"]:
        end = start + math.floor(1.4 * (fractions - 1))  # five a week
    if not (number := re.fullmatch(r"(-?\d+(?:[.,]\d+)?) *(?:gy)?", row["dose"].lower())):
        return ListedTreatment(str(row), kind, start, end, fractions, row.path("dose"))
    if not 0.5 * fractions <= (gray := float(number[1].replace(",", "."))) <= MOST_GRAY:
        raise InputError(
            f"{row}: {gray:g} Gy in {fractions} fractions is no course; give the total dose in Gy"
        )
    return ListedTreatment(str(row), kind, start, end, fractions, gray)

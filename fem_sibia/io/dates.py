"""Dates and numbers of days in a table's cells. One that has two readings is refused."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime

from fem_sibia.errors import InputError

_ORDERS = ("dmy", "mdy", "ymd")
_CLOCK = r"(?:[T ]+\d{1,2}:\d\d.*)?"
_DAYS = re.compile(r"(?:day|d)?\s*([+-]?\d{1,5}(?:[.,]\d{1,2})?)\s*(?:days?|d)?", re.IGNORECASE)
_TRIPLE = re.compile(rf"(\d{{1,4}})[-./ ] ?(\d{{1,2}})[-./ ] ?(\d{{1,4}})\.?{_CLOCK}")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)")
_SPREADSHEET_ZERO, _SPREADSHEET_DATES = date(1899, 12, 30).toordinal(), (30_000, 60_000)
_ADVICE = "write dates as in 2021-03-01"


def read_days(cells: Sequence[tuple[str, object]]) -> tuple[list[float], bool]:
    """Of each text and its place: the day, and whether those are ordinals of the calendar."""
    readings = [_readings(text, place) for text, place in cells]
    dated = ["days" not in x for x in readings]
    if len(set(dated)) > 1:
        (first, here), (second, there) = (cells[dated.index(x)] for x in (True, False))
        raise InputError(
            f"{here} has the date {first}, and {there} has {second} as a number of days; use one "
            "kind throughout"
        )
    if not any(dated):
        return [x["days"] for x in readings], False
    orders = [order for order in _ORDERS if all(order in x for x in readings)]
    for (text, place), own in zip(cells, readings, strict=True):
        if not orders and len(own) < len(_ORDERS):
            raise InputError(f"{place}: {text} has day and month unlike another date; {_ADVICE}")
        if len(days := sorted({own[order] for order in orders})) > 1:
            meant = " or ".join(str(date.fromordinal(int(day))) for day in days)
            raise InputError(
                f"{place}: {text} could be day-first or month-first ({meant}); {_ADVICE}"
            )
    return [float(x[orders[0]]) for x in readings], True


def _readings(text: str, place: object) -> dict[str, float]:
    """By each order of day, month and year that makes a date of it."""
    found: dict[str, float] = {}
    if match := _DAYS.fullmatch(text):
        days = float(match[1].replace(",", "."))
        if not _SPREADSHEET_DATES[0] < days < _SPREADSHEET_DATES[1]:
            return {"days": days}
        found = dict.fromkeys(_ORDERS, _SPREADSHEET_ZERO + days // 1)
    elif match := _COMPACT.fullmatch(text) or _TRIPLE.fullmatch(text):
        for order in _ORDERS:
            parts = dict(zip("ymd" if len(match[1]) == 4 else order, match.groups(), strict=True))
            year = "%Y" if len(parts["y"]) == 4 else "%y"
            with suppress(ValueError):
                when = datetime.strptime("{y}-{m}-{d}".format_map(parts), f"{year}-%m-%d")
                found[order] = when.toordinal()
    elif re.search(r"(?<!\d)\d{4}(?!\d)|^\d\d?[- ]?[^\W\d]{3,}[- ]?\d\d$", text):
        from dateutil import parser

        with suppress(ValueError, OverflowError):
            # What the text lacks comes from the default, and so differs between these two.
            meant = {parser.parse(text, default=datetime(2000 + n, n, n)).date() for n in (1, 3)}
            if len(meant) == 1 and re.search(r"[^\W\d]{3}", text):
                found = dict.fromkeys(_ORDERS, meant.pop().toordinal())
    if not found:
        raise InputError(f"{place}: '{text}' is neither a date nor a number of days; {_ADVICE}")
    return found

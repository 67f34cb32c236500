"""Tables of points: which columns are the coordinates, and which rows are points."""

import logging
import math
import re
from collections.abc import Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from fem_sibia.io.tables import ABSENT, Line, splittings

logger = logging.getLogger(__name__)

type Record = dict[str, str]
"""What a file says of a point, by column."""
type Position = list[float] | None
"""None for a point that has not been placed."""

AXES = {"ras": "RAS", "lps": "LPS", "xyzt": "LPS", "xyz": "RAS"}
"""The coordinate system that the headings stand for. Those with a t are ANTs's."""
_NAMES = ("label", "name", "landmark", "id")
_NOT_PLACED = "undefined|unplaced|preview|missing|skipped|not ?(defined|placed)"
_NO = rf"0([.,]0*)?|false|falsch|faux|falso|no|n|{_NOT_PLACED}"
_YES = r"1([.,]0*)?|true|wahr|vrai|vero|verdadero|yes|y|x"
_UNPLACED = {
    "(is|position)?(defined|placed)": _NO,
    "(is)?(undefined|missing|skipped)": f"{_YES}|{_NOT_PLACED}",
    "positionstatus": f"[013]|{_NOT_PLACED}",
    "status|state|position": _NOT_PLACED,
}
"""By a pattern of headings, that of the cells which say that a point has no position."""
_TOTAL = re.compile(
    r"((grand|sub)[ -]?)?(total[se]?|totaal|sum|summ[ae]|suma|somm[ae]|gesamt(summe|ergebnis)?)"
    r"( of .*|[\W\d]*|\W+n\W+\d+\W*)"
)
_STATISTICS: dict[str, list[Any]] = {
    "mean|average|avg|mittelwert|moyenne|media": [np.mean],
    "median": [np.median],
    "min(imum)?": [np.min],
    "max(imum)?": [np.max],
    r"st?d|std?[. ]*dev|standard deviation": [np.std, partial(np.std, ddof=1)],
    "count|n": [np.size],
    "": [np.sum, np.mean],
}
"""Names that a point may have too. Such a row is a summary only if its numbers bear that out."""
_ROUNDING = 0.051
"""Millimetres by which a statistic that was rounded to one decimal may be off."""


def read_lines(path: Path) -> list[Line]:
    """The file, split at the delimiter that gives the most numbers."""
    return max(
        splittings(path),
        key=lambda lines: sum(_number(x) is not None for _, cells in lines[:200] for x in cells),
    )


def read(path: Path) -> tuple[str, list[tuple[Position, Record]]]:
    """The headings of the axes, as a key of `AXES`, and the points in those axes."""
    headings, columns, body = _header(read_lines(path))
    axes, rows = tuple(headings[:3]), {}
    for line, cells in body:
        if any(cells[len(columns) :]):
            raise ValueError(f"line {line} has more cells than the header")
        row = dict(zip(columns, cells + [""] * len(columns), strict=False))
        if not _is_filler(cells, row, axes):
            rows[line] = row
    for line in _summaries(rows, axes):
        logger.info("%s: line %d sums up the others, and is left out", path, line)
        del rows[line]
    return headings, [
        (position(line, row, axes), {name: x for name, x in row.items() if name not in axes})
        for line, row in rows.items()
    ]


def position(line: int, row: Record, axes: Sequence[str]) -> Position:
    """The row's coordinates, unless they are all absent or it says that they do not count."""
    for heading, cell in row.items():
        if (denial := _denial(heading)) and re.fullmatch(denial, cell.lower()):
            return None
    cells = [row.get(axis, "") for axis in axes]
    if all(cell.lower() in ("", *ABSENT) for cell in cells):
        return None
    if len(numbers := _numbers(row, axes)) < 3:
        raise ValueError(f"line {line} has no three coordinates, but {', '.join(map(repr, cells))}")
    return numbers


@lru_cache
def _denial(heading: str) -> str | None:
    word = re.sub(r"[\W_]+", "", heading.lower())
    return next((cells for names, cells in _UNPLACED.items() if re.fullmatch(names, word)), None)


def _number(cell: str) -> float | None:
    try:
        value = float(cell.replace(",", ".").replace("−", "-").removesuffix("mm"))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _numbers(row: Record, axes: Sequence[str]) -> list[float]:
    return [x for axis in axes if (x := _number(row.get(axis, ""))) is not None]


def _is_comment(cells: list[str]) -> bool:
    """A point may be named #1, and a column of row numbers may be headed #."""
    first = cells[0]
    return first.startswith("#") and not (any(cells[1:]) and re.fullmatch(r"#\d*", first))


def _is_filler(cells: list[str], row: Record, axes: Sequence[str]) -> bool:
    """Whether a line is a note, a row of units, or a row of dashes among named points."""
    return (
        (len(cells) == 1 and _number(cells[0]) is None)
        or {row[axis].strip("()[]") for axis in axes} == {"mm"}
        or ("label" in row and set(cells) <= {"", "-", "–"})
    )


def _header(lines: list[Line]) -> tuple[str, list[str], list[Line]]:
    """The headings of the axes, the name of each column, and the lines that hold rows."""
    body = [line for line in lines if not _is_comment(line[1])]
    # numpy.savetxt writes the header as a comment.
    hidden = [
        (line, [cells[0].lstrip("# "), *cells[1:]])
        for line, cells in lines
        if cells[0].lstrip("# ").lower() in (*_NAMES, *"xrl")
    ]
    for start, cells in [*body, *hidden]:
        plain = [re.sub(r"[\s_(\[]*mm[)\]]?$", "", cell.lower()) for cell in cells]
        if axes := next((x for x in AXES if set(x) <= set(plain)), ""):
            if twice := [x for x in axes if plain.count(x) > 1]:
                raise ValueError(f"two of its columns are headed {twice[0]}")
            name = next((x for x in _NAMES if x in plain), None)
            pairs = zip(plain, cells, strict=True)
            columns = ["label" if x == name else x if x in set(axes) else own for x, own in pairs]
            return axes, columns, [x for x in body if x[0] > start and x[1] != cells]
    first = body[0][1] if body else []
    if len(first) != 3 and not (len(first) == 4 and _number(first[0]) is None):
        raise ValueError("it has no header with x, y and z")
    return "xyz", ["label", *"xyz"][-len(first) :], body


def _summaries(rows: dict[int, Record], axes: Sequence[str]) -> list[int]:
    """The lines that hold a total or another statistic of the points."""
    totals, doubtful, points = [], {}, []
    for line, row in rows.items():
        first = next(filter(None, row.values()), "").lower()
        name = row.get("label", "").lower().strip(" :.")
        name = name or (first.strip(" :.") if _number(first) is None else "")
        statistics = [
            x for word, own in _STATISTICS.items() if re.fullmatch(word, name) for x in own
        ]
        if _TOTAL.fullmatch(name) or _TOTAL.fullmatch(first):
            totals.append(line)
        elif len(numbers := _numbers(row, axes)) == 3:
            if statistics:
                doubtful[line] = numbers, statistics
            else:
                points.append(numbers)
    return totals + [
        line
        for line, (numbers, statistics) in doubtful.items()
        if len(points) > 1
        and any(np.allclose(numbers, x(points, axis=0), 0, _ROUNDING) for x in statistics)
    ]

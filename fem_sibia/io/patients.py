"""Whether the tables of a history are about one patient, by any columns of IDs that they have."""

import re
from collections.abc import Mapping, Sequence

from fem_sibia.errors import InputError
from fem_sibia.io.tables import Row

_ENDINGS = ("id", "no", "nr", "num", "number", "code")
_PEOPLE = ("patient", "pat", "pt", "subject", "subj", "sub", "participant")
_CERTAIN = [
    *(noun + ending for noun in _PEOPLE for ending in ("", "name", *_ENDINGS)),
    *(noun + x for noun in ("record", "medicalrecord", "hospital", "nhs") for x in _ENDINGS),
    *("mrn", "pid"),
]
_DOUBTFUL = ["id", "case", *(noun + ending for noun in ("study", "case") for ending in _ENDINGS)]
"""These may also number the rows or the scans, and then no two rows have the same value."""
COLUMNS = {name: name for name in (*_CERTAIN, *_DOUBTFUL)}
"""The pattern of each column's heading, as `read_table` takes it."""


def require_one_patient(tables: Sequence[Sequence[Row]]) -> None:
    """Raise InputError if the rows of these tables, read with `COLUMNS`, have several IDs."""
    for column in _CERTAIN:
        _require_one(column, _by_id(column, [row for rows in tables for row in rows]))
    for column in _DOUBTFUL:
        # The tables in which a value repeats show that the column does not number their rows.
        named = [[row for row in rows if row[column]] for rows in tables]
        rows = [row for own in named if len(_by_id(column, own)) < len(own) for row in own]
        _require_one(column, _by_id(column, rows))


def _by_id(column: str, rows: Sequence[Row]) -> dict[str, Row]:
    """A row for each ID. A spreadsheet drops leading zeros, and BIDS adds a prefix."""
    spelling = r"^sub-|\.0+$|(?<!\d)0+(?=\d)|[\W_]"
    return {re.sub(spelling, "", row[column].lower()): row for row in rows if row[column]}


def _require_one(column: str, rows: Mapping[str, Row]) -> None:
    if len(rows) > 1:
        first, second, *_ = rows.values()
        raise InputError(
            f"{first} has the ID '{first[column]}', and {second} has '{second[column]}'; a "
            "forecast is for one patient, so keep only that patient's rows"
        )

"""Tables: read as people save them, and written so that a spreadsheet can open them safely."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fem_sibia.errors import InputError
from fem_sibia.io.files import PathLike
from fem_sibia.io.text import read_text

type Line = tuple[int, list[str]]
"""The number of a line in its file, and its cells."""

ABSENT = ("n/a", "na", "nan", "-", "–")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_FORMULA = r"(?=['\"]*[=+\-@])"
_START = r"(^\s*|[;\t\n])"
"""Where a cell may begin. In many countries a spreadsheet splits a CSV file at its semicolons."""


@dataclass(frozen=True)
class Row:
    table: Path
    line: int
    cells: Mapping[str, str]

    def __getitem__(self, column: str) -> str:
        """Empty if the table lacks that column."""
        return self.cells.get(column, "")

    def __str__(self) -> str:
        return f"{self.table}, line {self.line}"

    def path(self, column: str) -> Path:
        """From the table's own folder."""
        if not (text := self[column]):
            raise InputError(f"{self}: its {column} is empty; give a file")
        own, mended = (self.table.parent / x for x in (text, text.replace("\\", "/")))
        return own if own.exists() or not mended.exists() else mended


def splittings(path: PathLike) -> Iterator[list[Line]]:
    """The lines of a table that are not blank, split at each usual delimiter in turn."""
    if Path(path).suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError(f"{path} is a spreadsheet; save it as CSV")
    text = read_text(path)
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            lines = [(reader.line_num, [_unescaped(x).strip() for x in cells]) for cells in reader]
        except csv.Error as error:
            raise InputError(f"{path} is not a CSV table ({error}); check the path") from None
        yield [line for line in lines if any(line[1])]


def read_table(path: PathLike, columns: Mapping[str, str], required: Sequence[str]) -> list[Row]:
    """The rows under the first line that has the `required` columns.

    `columns` has a pattern for each, to match a heading in lower case and without spaces.
    """
    for lines in splittings(path):
        for n, (_, cells) in enumerate(lines):
            names = [_column(cell, columns) for cell in cells]
            if set(required) <= set(names):
                if twice := [x for x in columns if names.count(x) > 1]:
                    raise InputError(f"{path}: two columns could be its {twice[0]}; rename one")
                body = [x for x in lines[n + 1 :] if not x[1][0].startswith("#")]
                return [_row(Path(path), line, names, cells) for line, cells in body]
    raise InputError(
        f"{path} has no header with {' and '.join(required)}; begin with {','.join(columns)}"
    )


def _column(heading: str, columns: Mapping[str, str]) -> str | None:
    word = re.sub(r"[\W_]+", "", heading.lower())
    return next((name for name, pattern in columns.items() if re.fullmatch(pattern, word)), None)


def _row(table: Path, line: int, names: list[str | None], cells: list[str]) -> Row:
    if any(cells[len(names) :]):
        raise InputError(
            f"{table}, line {line} has more cells than the header; put quotes around any that "
            "holds the delimiter"
        )
    pairs = zip(names, cells, strict=False)
    return Row(table, line, {name: x for name, x in pairs if name and x.lower() not in ABSENT})


def write_table(
    path: Path,
    rows: Iterable[Mapping[str, Any]],
    *,
    last: Sequence[str] = (),
    preamble: str | None = None,
) -> None:
    """Write a table in UTF-8, with tabs if its name ends in .tsv and otherwise with commas.

    Floats get five digits. Text that a spreadsheet would run as a formula gets an apostrophe in
    front, which `splittings` takes off again.

    Args:
        path: The file to write.
        rows: The cells of each row by column. A cell that is missing or None stays empty.
        last: Columns that end the table, even if no row has them.
        preamble: Lines in place of the header, for a format that has its own.
    """
    rows = list(rows)
    columns = [*dict.fromkeys(name for row in rows for name in row if name not in last), *last]
    stream = io.StringIO()
    delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
    table = csv.writer(stream, delimiter=delimiter, lineterminator="\n")
    if preamble is None:
        table.writerow(map(_escaped, columns))
    table.writerows([_escaped(row.get(name)) for name in columns] for row in rows)
    text = stream.getvalue()
    # Excel needs the byte-order mark to read accents. Other programs may trip over it.
    encoding = "utf-8" if text.isascii() or preamble else "utf-8-sig"
    path.write_bytes(((preamble or "") + text).encode(encoding, "backslashreplace"))


def _escaped(value: Any) -> str:
    if isinstance(value, float):
        value = float(f"{value:.5g}")
    text = "" if value is None else re.sub(r"\r\n?", "\n", str(value))
    return text if _NUMBER.fullmatch(text) else re.sub(_START + _FORMULA, r"\1'", text)


def _unescaped(text: str) -> str:
    return re.sub(f"{_START}'{_FORMULA}", r"\1", text) if "'" in text else text

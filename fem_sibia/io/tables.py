"""Tables as people save them: any delimiter, a title above the header, other names of columns."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fem_sibia.errors import InputError
from fem_sibia.io.files import PathLike
from fem_sibia.io.text import read_text

_ABSENT = ("n/a", "na", "nan", "-", "–")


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


def read_table(path: PathLike, columns: Mapping[str, str], required: Sequence[str]) -> list[Row]:
    """`columns` has a pattern for each, to match a heading in lower case and without spaces."""
    if Path(path).suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError(f"{path} is a spreadsheet; save it as CSV")
    text = read_text(path)
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise InputError(f"{path} is not a CSV table ({error}); check the path") from None
        for n, (_, cells) in enumerate(lines):
            names = [_column(cell, columns) for cell in cells]
            if set(required) <= set(names):
                if twice := [x for x in columns if names.count(x) > 1]:
                    raise InputError(f"{path}: two columns could be its {twice[0]}; rename one")
                body = [x for x in lines[n + 1 :] if any(x[1]) and not x[1][0].startswith("#")]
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
    return Row(table, line, {name: x for name, x in pairs if name and x.lower() not in _ABSENT})


def write_table(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    """Numbers get five digits."""
    rows = [
        {n: float(f"{x:.5g}") if isinstance(x, float) else x for n, x in r.items()} for r in rows
    ]
    with path.open("w", encoding="utf-8", newline="") as stream:
        table = csv.DictWriter(stream, list(dict.fromkeys(name for row in rows for name in row)))
        table.writeheader()
        table.writerows(rows)

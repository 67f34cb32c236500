"""The pictures of a run: report.html, one offline page, and slices.png."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_sibia.report import page, sheet, slices
from fem_sibia.report.slices import Panel

__all__ = ["Panel", "write_report"]


def write_report(
    folder: str | Path, record: Mapping[str, Any], panels: Sequence[Panel], *, focus: ArrayLike
) -> None:
    """Write report.html and slices.png, showing each panel in the three planes through `focus`.

    `record` is the content of result.json. Its optional "notes" are sentences shown at the top,
    and its optional "tables" map a title to a list of rows.
    """
    point = np.asarray(focus, float)
    pictures = slices.draw(panels, point)
    if pictures:
        sheet.compose(pictures).save(Path(folder) / "slices.png", compress_level=3)
    text = page.compose(record, pictures, point)
    # A file name need not be valid Unicode.
    (Path(folder) / "report.html").write_text(text, "utf-8", errors="backslashreplace")

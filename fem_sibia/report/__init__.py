"""The pictures of a run: report.html, one offline page, and slices.png."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_sibia.report import page, sheet, slices
from fem_sibia.report.charts import Rows
from fem_sibia.report.colours import Palette
from fem_sibia.report.layers import Layer
from fem_sibia.report.slices import Panel
from fem_sibia.report.viewer import Viewer

__all__ = ["Layer", "Panel", "Viewer", "write_report"]


def write_report(
    folder: str | Path,
    record: Mapping[str, Any],
    panels: Sequence[Panel],
    *,
    focus: ArrayLike,
    viewer: Viewer | None = None,
    tables: Mapping[str, Rows] | None = None,
    links: Mapping[str, str] | None = None,
) -> None:
    """Write report.html and slices.png, showing each panel in the three planes through `focus`.

    `record` is the content of result.json. Its optional "notes" say what to distrust,
    and its optional "tables" map a title to a list of rows.
    Those are folded, unlike the `tables` given here. `links` map words to a relative path.
    """
    point = np.asarray(focus, float)
    layers = [*(viewer.layers if viewer else ()), *(x for panel in panels for x in panel.layers)]
    palette = Palette.of(layers)
    pictures = slices.draw(panels, point, palette)
    if pictures:
        sheet.compose(pictures).save(Path(folder) / "slices.png", compress_level=3)
    shown = viewer.html(point, palette) if viewer else ""
    text = page.compose(record, pictures, point, shown, tables or {}, links or {})
    # A file name need not be valid Unicode.
    (Path(folder) / "report.html").write_text(text, "utf-8", errors="backslashreplace")

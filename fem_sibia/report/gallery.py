"""A cohort's page: a table that sorts, and a picture of each patient, to check them by eye."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import Any

import PIL.Image

from fem_sibia.report import markup, summary, targets
from fem_sibia.report.numbers import amount

STATUSES = ("done", "outdated", "failed")
_SHOWN = (
    "observed_tumor_ml",
    "gtv_ml",
    "ctv_ml",
    "ctv_spared_ml",
    "infiltration_length_mm",
    "midline_shift_mm",
    "dice_tumor",
)
_COVERED = {
    "covered_ctv": "Recurrence in the guideline's CTV, %",
    "covered_ctv_model": "Recurrence in the model's CTV, %",
}
_PICTURE_BYTES = 6e6
"""For all of the pictures."""
_TROUBLE = ' class="trouble"'
_UNNAMED = (
    '<p class="aside help">A patient with DICOM files has only a number here. To see the folders '
    "and open their reports, <label>show this page its cohort.csv: "
    '<input type="file" id="names" accept=".csv"></label> <output></output></p>'
)


@dataclass(frozen=True, kw_only=True)
class Card:
    number: int
    status: str
    name: str | None = None
    """Of its folder, if the page may hold that."""
    mark: str = ""
    """As on the patient's own page."""
    picture: Path | None = None
    metrics: Mapping[str, Any] = field(default_factory=dict)
    location: Mapping[str, Any] | None = None
    warnings: Sequence[str] = ()

    @property
    def title(self) -> str:
        return f"{self.number}. {self.name}" if self.name else f"Patient {self.number}"


def write_gallery(
    path: Path, table: Path, cards: Sequence[Card], metrics: Mapping[str, Any]
) -> None:
    """`table` is the CSV file beside it, and the `metrics` are of all patients."""
    titles = {x: [card.title for card in cards if card.status == x] for x in STATUSES}
    found = [f"{len(titles.pop('done'))} of {len(cards)} patients are done."]
    found += [f"{x.capitalize()}: {', '.join(own)}." for x, own in titles.items() if own]
    found += summary.sentences({"metrics": metrics})
    room = _PICTURE_BYTES / len(cards)
    pictures = f'<div class="cards">{"".join(_card(card, room) for card in cards)}</div>'
    ranges = next(filter(None, (summary.ranges(card.metrics) for card in cards)), "")
    digest = hashlib.sha256(table.read_bytes()).hexdigest()
    body = [
        markup.links({f"{table.name}, with every figure, warning and error": table.name}),
        markup.section("What was found", markup.items("found", found)),
        markup.section(
            "Patients", _table(cards, digest) + _UNNAMED * (not all(x.name for x in cards))
        ),
        markup.section("Pictures", markup.aside(ranges) + pictures),
    ]
    text = markup.document("cohort", f"table {digest[:8]}", body, ["gallery.js"])
    path.write_text(text, "utf-8", errors="backslashreplace")


def _name(card: Card) -> str:
    """gallery.js fills in those that are left out."""
    linked = card.name and card.status != "failed"
    words = markup.link(f"{card.name}/report.html", card.title) if linked else escape(card.title)
    return f'<span data-number="{card.number}">{words}</span>'


def _table(cards: Sequence[Card], digest: str) -> str:
    rows = [_cells(card) for card in cards]
    names = [name for name in rows[0] if any(row[name][1] for row in rows)]
    kinds = {
        x: "" if x in ("Patient", "Status", "Side", "Mostly in") else ' class="amount"'
        for x in names
    }
    head = "".join(f"<th{kinds[x]}><button>{escape(x)}</button></th>" for x in names)
    lines = []
    for card, row in zip(cards, rows, strict=True):
        values = {x: "" if row[x][0] is None else f' data-value="{row[x][0]}"' for x in names}
        cells = "".join(f"<td{kinds[x]}{values[x]}>{row[x][1]}</td>" for x in names)
        lines.append(f"<tr{_TROUBLE * (card.status != 'done')}>{cells}</tr>")
    return (
        f'<div class="scroll"><table id="patients" data-sha256="{digest}"><thead><tr>{head}</tr>'
        f"</thead><tbody>{''.join(lines)}</tbody></table></div>"
    )


def _cells(card: Card) -> dict[str, tuple[float | None, str]]:
    """By the column: the number to sort by, if any, and the content."""
    location = card.location or {"side": "", "lobes": [""]}
    cells: dict[str, tuple[float | None, str]] = {
        "Patient": (card.number, _name(card)),
        "Status": (None, card.status),
        "Side": (None, escape(location["side"])),
        "Mostly in": (None, escape(targets.words(next(iter(location["lobes"]))))),
    }
    for key in (*_SHOWN, *_COVERED):
        name, unit = summary.NAMES.get(key) or (_COVERED[key], "")
        value, text = card.metrics.get(key), ""
        if value is not None:
            text = f"{100 * value:.1f}" if key in _COVERED else amount(value, unit)
        cells[", ".join(filter(None, (name, unit)))] = (value and float(value), text)
    count = len(card.warnings)
    return cells | {"Warnings": (count, f'<a href="#patient-{card.number}">{count}</a>')}


def _card(card: Card, room: float) -> str:
    # An error quotes paths, series and structures.
    trouble = [f"{card.status.capitalize()}: cohort.csv says why."] * (card.status != "done")
    parts = [
        f'<h3>{_name(card)} <small class="aside">{escape(card.mark)}</small></h3>',
        markup.items("warnings", [*trouble, *card.warnings]),
    ]
    if card.picture:
        with PIL.Image.open(card.picture) as picture:
            # A JPEG of slices takes about a sixth of a byte for each pixel.
            scale = min((6 * room / (picture.width * picture.height)) ** 0.5, 1)
            picture.thumbnail((round(scale * picture.width), round(scale * picture.height)))
            source = markup.address(picture, "jpeg", quality=75, subsampling=0)
        parts.append(f'<img alt="Slices of patient {card.number}" src="{source}">')
    parts.append(markup.pairs(summary.figures(card.metrics, _SHOWN)))
    return f'<article class="card" id="patient-{card.number}">{"".join(parts)}</article>'

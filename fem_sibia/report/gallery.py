"""One page with a picture and a few figures of each patient, to check a cohort by eye."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import Any

import PIL.Image

from fem_sibia.report import page

STATUSES = ("done", "outdated", "failed")
_SHOWN = (
    "observed_tumor_ml",
    "infiltration_length_mm",
    "displaced_ml",
    "geodesic_ml",
    "dice_tumor",
)
_PICTURE_BYTES = 6e6
"""For all of the pictures."""


@dataclass(frozen=True, kw_only=True)
class Card:
    title: str
    status: str
    link: str | None = None
    picture: Path | None = None
    metrics: Mapping[str, Any] = field(default_factory=dict)
    warnings: Sequence[str] = ()


def write_gallery(path: Path, cards: Sequence[Card]) -> None:
    titles = {x: [card.title for card in cards if card.status == x] for x in STATUSES}
    summary = f"{len(titles.pop('done'))} of {len(cards)} patients are done."
    summary += "".join(f" {x.capitalize()}: {', '.join(own)}." for x, own in titles.items() if own)
    summary += " cohort.csv has the folder of each number."
    room = _PICTURE_BYTES / len(cards)
    body = (
        f'<p>{escape(summary)}</p><div class="cards">{"".join(_card(x, room) for x in cards)}</div>'
    )
    path.write_text(page.document("cohort", [body]), "utf-8", errors="backslashreplace")


def _card(card: Card, room: float) -> str:
    title = escape(card.title)
    parts = [
        f'<h3><a href="{escape(card.link)}">{title}</a></h3>' if card.link else f"<h3>{title}</h3>"
    ]
    if card.picture:
        with PIL.Image.open(card.picture) as picture:
            # A JPEG of slices takes about a sixth of a byte for each pixel.
            scale = min((6 * room / (picture.width * picture.height)) ** 0.5, 1)
            picture.thumbnail((round(scale * picture.width), round(scale * picture.height)))
            parts.append(f'<img alt="{title}" src="{page.jpeg(picture, 75)}">')
    parts.append(page.figures({key: card.metrics[key] for key in _SHOWN if key in card.metrics}))
    # An error quotes paths, series and structures.
    trouble = [f"{card.status.capitalize()}: cohort.csv says why."] * (card.status != "done")
    parts.append(page.items("warnings", [*trouble, *card.warnings]))
    return f"<section>{''.join(parts)}</section>"

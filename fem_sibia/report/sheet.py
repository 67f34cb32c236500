"""slices.png: the pictures side by side, each with its title and its key."""

from collections.abc import Sequence
from math import ceil

import numpy as np
import PIL.Image
from PIL import ImageDraw

from fem_sibia.report.colours import Ink, Scale
from fem_sibia.report.slices import WIDTH, Picture, font

_COLUMNS = 6
_GAP = 10
_LINE = 19
_BAR = 34


def compose(pictures: Sequence[Picture]) -> PIL.Image.Image:
    rows = ceil(len(pictures) / _COLUMNS)
    columns = ceil(len(pictures) / rows)
    titles = [_wrap(picture.panel.title) for picture in pictures]
    head = _GAP + _LINE * max(map(len, titles))
    foot = max(_BAR * (p.scale is not None) + _LINE * len(p.legend) for p in pictures)
    height = head + max(x.pixels.height for x in pictures) + foot + 2 * _GAP
    sheet = PIL.Image.new("RGB", (columns * (WIDTH + _GAP) + _GAP, rows * height))
    pen = ImageDraw.Draw(sheet)
    for k, (picture, title) in enumerate(zip(pictures, titles, strict=True)):
        x, y = _GAP + k % columns * (WIDTH + _GAP), k // columns * height
        for line, text in enumerate(title):
            pen.text((x + WIDTH // 2, y + _GAP + line * _LINE), text, "white", font(15), "ma")
        sheet.paste(picture.pixels, (x, y + head))
        x, y = x + 30, y + head + picture.pixels.height + _GAP
        if picture.scale is not None:
            _colour_bar(sheet, picture.scale, x, y, WIDTH - 60)
            y += _BAR
        for label, paint in picture.legend.items():
            if isinstance(paint, Ink):
                for start, end in ((0, 5), (10, 15)) if paint.dashed else ((0, 15),):
                    pen.line((x + start, y + 8, x + end, y + 8), paint.colour, round(paint.width))
            else:
                pen.rectangle((x, y + 3, x + 15, y + 12), paint[0])
            pen.text((x + 22, y), label, "#dddddd", font(13))
            y += _LINE
    return sheet


def _wrap(title: str) -> list[str]:
    lines: list[str] = []
    for word in title.split():
        if lines and font(15).getlength(f"{lines[-1]} {word}") <= WIDTH:
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return lines


def _colour_bar(sheet: PIL.Image.Image, scale: Scale, x: int, y: int, width: int) -> None:
    bar = scale.paint(np.tile(np.linspace(0, 1, width), (10, 1)))
    sheet.paste(PIL.Image.fromarray(bar.astype(np.uint8)), (x, y))
    pen = ImageDraw.Draw(sheet)
    for tick, place in zip(scale.ticks, np.linspace(x, x + width, len(scale.ticks)), strict=True):
        pen.text((place, y + 13), tick, "#dddddd", font(12), "ma")

"""Images in the axial, coronal and sagittal planes through a point, with R to the right."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Literal

import numpy as np
import PIL.Image
from numpy.typing import NDArray
from PIL import ImageDraw, ImageFont

from fem_sibia.imaging.image import Image
from fem_sibia.report import colours
from fem_sibia.report.colours import Colour, Scale

WIDTH = 300
"""Of a picture, in pixels."""
_PLANES = ((0, 1, 2), (0, 2, 1), (1, 2, 0))  # the axes across, upwards and out of the plane
_MARGIN = 18


@dataclass(frozen=True, eq=False)
class Panel:
    """What one picture shows. Its images may lie on any grids."""

    title: str
    image: Image
    colours: Literal["gray", "tissue", "heat", "jacobian"] = "gray"
    """"tissue" takes the channels gm, wm and csf; "jacobian" takes det J, zero outside."""
    overlay: Image | None = None
    """Drawn over the image in translucent heat colours."""
    contours: Mapping[str, Image] = field(default_factory=dict)
    """By label; each is outlined at 0.5."""
    caption: str = ""
    maximum: float | None = None
    """The top of the heat scale. Give the same to panels that are to be compared."""


@dataclass(frozen=True, eq=False)
class Picture:
    """A panel's three planes, one above the other, and the key to their colours."""

    panel: Panel
    pixels: PIL.Image.Image
    scale: Scale | None
    legend: dict[str, Colour]


class _View:
    """The world point of each pixel of a picture, and each image's values there."""

    def __init__(self, low: NDArray, high: NDArray, focus: NDArray, width: int) -> None:
        self.step = float((high - low).max()) / (width - 2 * _MARGIN)
        self.focus, centre = focus, (low + high) / 2
        blocks = []
        for across, up, _ in _PLANES:
            height = int((high[up] - low[up]) / self.step) + _MARGIN
            block = np.empty((height, width, 3), np.float32)
            block[:] = focus
            block[..., across] = centre[across] + self.step * (np.arange(width) - (width - 1) / 2)
            rows = np.arange(height)[:, None] - (height - 1) / 2
            block[..., up] = centre[up] - self.step * rows
            blocks.append(block)
        self.edges = np.cumsum([0, *map(len, blocks)])
        self.points = np.concatenate(blocks)
        self._values: dict[Image, NDArray] = {}

    def sample(self, image: Image) -> NDArray:
        if image not in self._values:
            values = _row_major(image).sample(self.points).astype(np.float32, copy=False)
            self._values[image] = np.where(np.isfinite(values), values, 0)
        return self._values[image]


def _row_major(image: Image) -> Image:
    """The same image; an array in a file's order is transposed, which spares copying it."""
    if image.data.ndim == 3 and image.data.flags.f_contiguous:
        return Image(image.data.T, image.affine[:, [2, 1, 0, 3]])
    return image


def draw(panels: Sequence[Panel], focus: NDArray) -> list[Picture]:
    """Draw every panel with the same field of view, and each label in the same colour."""
    if not panels:
        return []
    view = _View(*_field_of_view(panels, focus), focus, WIDTH)
    labels = dict.fromkeys(label for panel in panels for label in panel.contours)
    inks = {label: colours.CONTOURS[k % len(colours.CONTOURS)] for k, label in enumerate(labels)}
    return [_draw(panel, view, inks) for panel in panels]


def _field_of_view(panels: Sequence[Panel], focus: NDArray) -> tuple[NDArray, NDArray]:
    """The box around what the anatomical images show in the three planes."""
    anatomical = [panel for panel in panels if panel.colours in ("gray", "tissue")]
    images = {panel.image for panel in anatomical or panels}
    corners = np.concatenate([*(image.grid.corners() for image in images), [focus - 1, focus + 1]])
    low, high = corners.min(axis=0), corners.max(axis=0)
    coarse = _View(low, high, focus, WIDTH // 2)
    shown = np.zeros(coarse.points.shape[:2], bool)
    for image in images:
        values = np.abs(np.atleast_3d(coarse.sample(image))).sum(axis=2)
        shown |= values > 0.02 * values.max()
    if not shown.any():
        return low, high
    points = np.concatenate([coarse.points[shown], [focus]])
    return points.min(axis=0) - coarse.step, points.max(axis=0) + coarse.step


def _draw(panel: Panel, view: _View, inks: Mapping[str, Colour]) -> Picture:
    values = view.sample(panel.image)
    scale: Scale | None = None
    legend: dict[str, Colour] = {}
    if panel.colours == "tissue":
        legend |= colours.TISSUES
        rgb = values @ np.array(list(colours.TISSUES.values()), np.float32)
    elif panel.colours == "heat":
        top = panel.maximum or _top(values)
        scale = colours.linear(colours.HEAT, top)
        rgb = scale.paint(values / top)
    elif panel.colours == "jacobian":
        # Dividing by the interpolated support keeps the zeros outside from darkening the rim.
        inside = view.sample(panel.image.with_data(panel.image.support()))
        scale = colours.JACOBIAN
        rgb = scale.paint(0.5 + np.log2(np.maximum(values / np.maximum(inside, 0.5), 1e-3)) / 4)
        rgb[inside < 0.5] = 0
        if (values < 0).any():
            rgb[values < 0] = legend["folded"] = colours.FOLDED
    else:
        bright = values[values > 0]
        white = np.percentile(bright, 99.5) / 0.95 if bright.size else 1
        rgb = np.repeat(np.clip(values * (255 / white), 0, 255)[..., None], 3, axis=2)

    if panel.overlay is not None:
        overlay = view.sample(panel.overlay)
        top = panel.maximum or _top(overlay)
        scale = colours.linear(colours.HEAT[1:], top)
        where = overlay > 0.004 * top
        level = overlay[where] / top
        rgb[where] += np.minimum(6 * level, 0.8)[:, None] * (scale.paint(level) - rgb[where])
    for label, region in panel.contours.items():
        legend[label] = inks[label]
        _outline(rgb, view.sample(region), inks[label])

    pixels = PIL.Image.fromarray(np.clip(rgb, 0, 255).astype(np.uint8))
    _annotate(pixels, view)
    return Picture(panel, pixels, scale, legend)


def _top(values: NDArray) -> float:
    """1 for what looks like a fraction, so that fractions compare; else the maximum, rounded."""
    largest = float(values.max())
    return 1.0 if largest <= 0 or 0.25 < largest < 1.05 else float(f"{largest:.2g}")


def _outline(rgb: NDArray, values: NDArray, ink: Colour) -> None:
    """Draw the level 0.5, smoothed by each pixel's distance to it."""
    inside = values >= 0.5
    near = np.zeros_like(inside)
    for axis in (0, 1):
        crossing = inside != np.roll(inside, 1, axis)
        near |= crossing | np.roll(crossing, -1, axis)
    i, j = np.nonzero(near[1:-1, 1:-1])
    i, j = i + 1, j + 1
    slope = np.hypot(values[i + 1, j] - values[i - 1, j], values[i, j + 1] - values[i, j - 1]) / 2
    cover = np.clip(1.25 - np.abs(values[i, j] - 0.5) / (slope + 1e-6), 0, 1)
    rgb[i, j] += cover[:, None] * (ink - rgb[i, j])


def _annotate(pixels: PIL.Image.Image, view: _View) -> None:
    pen = ImageDraw.Draw(pixels)
    for (across, _, out), top, bottom in zip(_PLANES, view.edges, view.edges[1:], strict=False):
        middle = (top + bottom) // 2
        pen.text((3, middle), "LP"[across], "white", font(13), "lm")
        pen.text((WIDTH - 3, middle), "RA"[across], "white", font(13), "rm")
        pen.text((3, top + 4), f"{'xyz'[out]} = {round(view.focus[out])}", "#aaaaaa", font(11))


@cache
def font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """DejaVu Sans, which has Greek letters, where it is installed; otherwise Pillow's own."""
    try:
        return ImageFont.truetype("DejaVuSans.ttf", size, layout_engine=ImageFont.Layout.BASIC)
    except OSError:
        return ImageFont.load_default(size + 1)

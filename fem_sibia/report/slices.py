"""Images in the axial, coronal and sagittal planes through a point, with R to the right."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Literal

import numpy as np
import PIL.Image
from numpy.typing import NDArray
from PIL import ImageDraw, ImageFont

from fem_sibia.imaging.image import Image
from fem_sibia.report import colours
from fem_sibia.report.colours import Ink, Palette, Ramp, Scale
from fem_sibia.report.cuts import Cells
from fem_sibia.report.layers import Layer

WIDTH = 300
"""Of a picture, in pixels."""
_PLANES = ((0, 1, 2), (0, 2, 1), (1, 2, 0))  # the axes across, upwards and out of the plane
_MARGIN = 18
_DASH = 5


@dataclass(frozen=True, eq=False)
class Panel:
    """What one picture shows. Its images may lie on any grids."""

    title: str
    image: Image
    colours: Literal["gray", "tissue", "jacobian"] = "gray"
    """"tissue" takes the channels gm, wm and csf; "jacobian" takes det J, zero outside."""
    overlay: Image | None = None
    """Drawn over the image in translucent colours."""
    contours: Mapping[str, Image] = field(default_factory=dict)
    """By label; each is outlined at 0.5."""
    caption: str = ""
    maximum: float | None = None
    """The top of the overlay's scale."""
    quantity: str = "simulated density"
    """What the overlay is. As for a `Layer`, the name decides its colours and its scale."""
    unit: str = ""
    cells: Cells | None = None
    curves: Mapping[str, Sequence[NDArray]] = field(default_factory=dict)
    """By a label of `colours.INKS`: the points (N, 3) of a line in each of the first planes.

    A panel with curves shows only the planes that have them.
    """
    focus: NDArray | None = None
    """The point that its planes go through, if that is not the page's."""

    @property
    def layers(self) -> list[Layer]:
        outlines = [Layer(name, image) for name, image in self.contours.items()]
        if self.overlay is None:
            return outlines
        return [Layer(self.quantity, self.overlay, "heat", self.unit, top=self.maximum), *outlines]


@dataclass(frozen=True, eq=False)
class Picture:
    """A panel's planes, one above the other, and the key to their colours."""

    panel: Panel
    pixels: PIL.Image.Image
    scale: Scale | None
    legend: dict[str, Ink | Ramp]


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

    def pixels(self, plane: int, points: NDArray) -> NDArray:
        """The columns and rows at which world points (N, 3) show in one of the planes."""
        top, axes = self.edges[plane], list(_PLANES[plane][:2])
        return (points - self.points[top, 0])[:, axes] / [self.step, -self.step] + [0, top]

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


def draw(panels: Sequence[Panel], focus: NDArray, palette: Palette) -> list[Picture]:
    """Draw every panel with the same field of view."""
    if not panels:
        return []
    box = _field_of_view(panels, focus)
    shared = _View(*box, focus, WIDTH)
    views = (shared if x.focus is None else _View(*box, x.focus, WIDTH) for x in panels)
    return [_draw(panel, view, palette) for panel, view in zip(panels, views, strict=True)]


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


def _draw(panel: Panel, view: _View, palette: Palette) -> Picture:
    values = view.sample(panel.image)
    scale: Scale | None = None
    legend: dict[str, Ink | Ramp] = {}
    if panel.colours == "tissue":
        legend |= {name: (colour,) for name, colour in colours.TISSUES.items()}
        rgb = values @ np.array(list(colours.TISSUES.values()), np.float32)
    elif panel.colours == "jacobian":
        # Dividing by the interpolated support keeps the zeros outside from darkening the rim.
        inside = view.sample(panel.image.with_data(panel.image.support()))
        scale = colours.JACOBIAN
        rgb = scale.paint(0.5 + np.log2(np.maximum(values / np.maximum(inside, 0.5), 1e-3)) / 4)
        rgb[inside < 0.5] = 0
        if (values < 0).any():
            rgb[values < 0], legend["folded"] = colours.FOLDED, (colours.FOLDED,)
    else:
        rgb = np.repeat(colours.greys(values)[..., None], 3, axis=2)

    if panel.overlay is not None:
        overlay, wash = view.sample(panel.overlay), palette.washes[panel.quantity]
        top, scale = wash.top, wash.scale
        where = overlay > 0.004 * top
        level = overlay[where] / top
        rgb[where] += np.minimum(2.55 * level, 0.7)[:, None] * (scale.paint(level) - rgb[where])
    inks = {name: palette.inks[name] for name in panel.contours}
    legend |= inks
    _outline(rgb, [(view.sample(panel.contours[name]), ink) for name, ink in inks.items()])

    pixels = PIL.Image.fromarray(np.clip(rgb, 0, 255).astype(np.uint8))
    if panel.cells:
        legend |= panel.cells.legend
        for n, (*_, out) in enumerate(_PLANES):
            panel.cells.draw(pixels, out, view.focus[out], partial(view.pixels, n))
    for name, lines in panel.curves.items():
        legend[name] = colours.INKS[name]
        for n, line in enumerate(lines):
            _stroke(pixels, view.pixels(n, line), colours.INKS[name])
    _annotate(pixels, view)
    planes = max(map(len, panel.curves.values()), default=len(_PLANES))
    return Picture(panel, pixels.crop((0, 0, WIDTH, view.edges[planes])), scale, legend)


def _stroke(pixels: PIL.Image.Image, line: NDArray, ink: Ink) -> None:
    """Draw a line through its points (N, 2), which are a few pixels apart."""
    pen = ImageDraw.Draw(pixels)
    for n, ends in enumerate(np.rint(np.hstack([line[:-1], line[1:]])).tolist()):
        if not ink.dashed or n % 4 < 2:
            pen.line(ends, ink.colour, round(ink.width))


def _outline(rgb: NDArray, regions: Sequence[tuple[NDArray, Ink]]) -> None:
    """Draw each level 0.5 on a dark rim, smoothed by each pixel's distance to it."""
    lines = [(*_beside(values), ink) for values, ink in sorted(regions, key=lambda x: x[1].order)]
    for i, j, distance, ink in lines:
        rgb[i, j] *= 1 - 0.5 * np.clip(1.6 + ink.width / 4 - distance, 0, 1)[:, None]
    for i, j, distance, ink in lines:
        cover = np.clip(1 + ink.width / 4 - distance, 0, 1)
        cover *= (i // _DASH + j // _DASH) % 2 if ink.dashed else 1
        rgb[i, j] += cover[:, None] * (ink.colour - rgb[i, j])


def _beside(values: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The rows and columns of the pixels near the level 0.5, and their distances to it."""
    crossings = []
    for step, (a, b) in zip(
        np.eye(2), [(values[:-1], values[1:]), (values[:, :-1], values[:, 1:])], strict=True
    ):
        cut = (a >= 0.5) != (b >= 0.5)
        crossings.append(np.argwhere(cut) + np.outer((0.5 - a[cut]) / (b[cut] - a[cut]), step))
    points, distance = np.concatenate(crossings), np.full(values.shape, np.inf, np.float32)
    pixels = np.rint(points).astype(int)[:, None] + np.indices((5, 5)).reshape(2, -1).T - 2
    pixels = pixels.clip(0, np.subtract(values.shape, 1))
    apart = np.linalg.norm(pixels - points[:, None], axis=2).astype(np.float32)
    np.minimum.at(distance, (pixels[..., 0], pixels[..., 1]), apart)
    i, j = np.nonzero(distance < np.inf)
    return i, j, distance[i, j]


def _annotate(pixels: PIL.Image.Image, view: _View) -> None:
    pen = ImageDraw.Draw(pixels)
    for (across, _, out), top, bottom in zip(_PLANES, view.edges, view.edges[1:], strict=False):
        middle = (top + bottom) // 2
        pen.text((3, middle), "LP"[across], "white", font(13), "lm")
        pen.text((WIDTH - 3, middle), "RA"[across], "white", font(13), "rm")
        pen.text((3, top + 4), f"{'xyz'[out]} = {round(view.focus[out])}", "#aaaaaa", font(11))
    length = next((x for x in (50, 20, 10, 5, 2) if x / view.step < WIDTH / 7), 1)
    right, level = WIDTH - 4, int(view.edges[1]) - 8
    pen.line((right - length / view.step, level, right, level), "white", 2)
    pen.text((right, level - 3), f"{length} mm", "white", font(11), "rb")


@cache
def font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """DejaVu Sans, which has Greek letters, where it is installed; otherwise Pillow's own."""
    try:
        return ImageFont.truetype("DejaVuSans.ttf", size, layout_engine=ImageFont.Layout.BASIC)
    except OSError:
        return ImageFont.load_default(size + 1)

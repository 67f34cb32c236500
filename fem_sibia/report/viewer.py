"""The report's viewer: a scan in three planes that scroll, under layers that can be switched."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import PIL.Image
from numpy.typing import NDArray

from fem_sibia.imaging import pyramid
from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.report import markup
from fem_sibia.report.colours import Palette, greys
from fem_sibia.report.layers import Layer

_MOST_VOXELS = 5e6
"""With these, a scan takes about 1 MB of the page."""
_SERIES = 12
_HELP = (
    "Click or drag to move the cross. After a click, the wheel and the arrow keys go through the "
    "slices, until the pointer leaves the picture. Ctrl and the wheel zoom on the cross."
)


@dataclass(frozen=True, eq=False)
class Viewer:
    """Every scan has to be zero away from the brain, so that no face can be made from the page."""

    scan: Image
    layers: Sequence[Layer]
    name: str = "the patient's scan"

    def html(self, focus: NDArray, palette: Palette) -> str:
        grid = _upright([self.scan, *(x.image for x in self.layers if x.kind == "scan")])
        layers = [
            _described(x, grid, palette)
            for x in (Layer(self.name, self.scan, "scan"), *self.layers)
        ]
        targets = [
            x
            for x, own in zip(layers[1:], self.layers, strict=True)
            if own.shown and x.get("target")
        ]
        levels = _levels(targets)
        content = {"shape": grid.shape, "origin": grid.affine[:3, 3].tolist(), "layers": layers}
        content |= {"spacing": grid.affine[0, 0], "focus": focus.tolist(), "levels": levels}
        planes = "".join(
            f'<figure><canvas tabindex="0" role="img" aria-label="{name} plane"></canvas>'
            f'<input type="range" aria-label="{name} slice"></figure>'
            for name in ("Axial", "Coronal", "Sagittal")
        )
        switches = f"<span>On {escape(self.name)}:</span>"
        switches += "".join(_switch(layer, palette) for layer in self.layers)
        viewer = (
            f'<div id="viewer" class="dark"><div class="switches">{switches}</div>{planes}'
            f'<output></output><form class="controls">{self._controls()}</form></div>'
            f'<p class="aside help">{_HELP}</p>{markup.data("volumes", content)}'
        )
        canvases = '<canvas role="img" aria-label="A slice of the series"></canvas>' * len(levels)
        series = f'<div id="series" class="dark"><div class="legend"></div>{canvases}</div>'
        return markup.section("Slices", viewer) + markup.section(
            "Axial slices through the targets, the lowest first", series * bool(levels)
        )

    def _controls(self) -> str:
        controls = [_slider("zoom", 0, 3), _slider("brightness", -1, 1), _slider("contrast", -1, 2)]
        if any(layer.kind == "scan" for layer in self.layers):
            controls += [_slider("blend", -1, 0), _box("chequer", "chequerboard")]
        controls.append(_box("mirror", "patient's right on the left"))
        return "".join(controls) + '<input type="reset" value="Reset">'


def _slider(name: str, low: int, high: int) -> str:
    ends = f'min="{low}" max="{high}" step="0.01" value="0"'
    return f'<label>{name} <input type="range" name="{name}" {ends} autocomplete="off"></label>'


def _box(name: str, words: str) -> str:
    return f'<label><input type="checkbox" name="{name}" autocomplete="off">{words}</label>'


def _switch(layer: Layer, palette: Palette) -> str:
    words = layer.name
    if layer.kind == "outline":
        swatch = markup.swatch(palette.inks[layer.name])
    elif layer.kind == "heat":
        scale = palette.washes[layer.name].scale
        swatch, words = markup.swatch(scale.colours), f"{words} (0 to {scale.ticks[-1]})"
    else:
        swatch = markup.swatch(((40, 40, 40), (230, 230, 230)))
    box = f'<input type="checkbox" autocomplete="off"{" checked" * layer.shown}>'
    return f"<label>{box}{swatch}{escape(words)}</label>"


def _upright(scans: Sequence[Image]) -> Grid:
    """Cubes along R, A and S around the brains."""
    finest = scans[0].grid.spacing.min()
    coarse = [pyramid.binned(scan, 3 * finest) for scan in scans]
    points = np.concatenate([transform(x.affine, np.argwhere(x.data != 0)) for x in coarse])
    points = points if len(points) else scans[0].grid.corners()
    margin = 2 * coarse[0].grid.spacing.max()
    low, size = points.min(axis=0) - margin, np.ptp(points, axis=0) + 2 * margin
    step = max(finest, np.cbrt(size.prod() / _MOST_VOXELS))
    affine = np.diag([step, step, step, 1])
    affine[:3, 3] = low
    nx, ny, nz = (math.ceil(length / step) for length in size)
    return Grid((nx, ny, nz), affine)


def _described(layer: Layer, grid: Grid, palette: Palette) -> dict[str, Any]:
    """With its values from 0 to 255, on the part of the grid that it reaches."""
    reach = layer.image.grid.part((-1, -1, -1), np.add(layer.image.grid.shape, 1)).corners()
    index = transform(np.linalg.inv(grid.affine), reach)
    start = np.floor(index.min(axis=0)).clip(0, np.subtract(grid.shape, 1)).astype(int)
    stop = np.ceil(index.max(axis=0) + 1).clip(start + 1, grid.shape)
    values = layer.image.resampled(grid.part(start, stop)).data
    own: dict[str, Any] = {}
    if layer.kind == "outline":
        ink = palette.inks[layer.name]
        values, own = values * 255, vars(ink) | {"target": ink.is_target, "order": ink.order}
    elif layer.kind == "heat":
        own = vars(palette.washes[layer.name]).copy()
        values = values * (255 / own["top"])
    else:
        values = greys(values)
    values = np.rint(np.clip(values, 0, 255)).astype(np.uint8)
    if own.get("target"):
        own["levels"] = (start[2] + np.flatnonzero(values.max(axis=(0, 1)) >= 128)).tolist()
    own |= {"name": layer.name, "kind": layer.kind, "start": start.tolist(), "size": values.shape}
    return own | {"data": _mosaic(values, "jpeg" if layer.kind == "scan" or layer.noisy else "png")}


def _levels(targets: Sequence[dict[str, Any]]) -> list[int]:
    """Slices spread evenly over those that cut a target."""
    levels = sorted({level for target in targets for level in target["levels"]})
    count = min(_SERIES, len(levels))
    return [levels[(2 * n + 1) * len(levels) // (2 * count)] for n in range(count)]


def _mosaic(values: NDArray, kind: str) -> str:
    """The axial slices, row by row, as an image in a URL."""
    nx, ny, nz = values.shape
    columns = math.ceil(math.sqrt(nz))
    tiles = np.pad(values.T, ((0, -nz % columns), (0, 0), (0, 0))).reshape(-1, columns, ny, nx)
    picture = PIL.Image.fromarray(tiles.swapaxes(1, 2).reshape(-1, columns * nx))
    return markup.address(picture, kind, quality=82, compress_level=3)

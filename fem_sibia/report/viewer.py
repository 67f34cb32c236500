"""The report's viewer: a scan in three planes that scroll, under layers that can be switched."""

import base64
import hashlib
import io
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from importlib.resources import files
from itertools import cycle
from typing import Literal

import numpy as np
import PIL.Image
from numpy.typing import NDArray

from fem_sibia.imaging import pyramid
from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.report import colours

SCRIPT = files(__package__).joinpath("viewer.js").read_text("utf-8")
SCRIPT_HASH = "sha256-" + base64.b64encode(hashlib.sha256(SCRIPT.encode()).digest()).decode()

_MOST_VOXELS = 5e6
"""With these, a scan takes about 1 MB of the page."""


@dataclass(frozen=True, eq=False)
class Layer:
    name: str
    image: Image
    kind: Literal["outline", "heat", "scan"] = "outline"
    """An outline is at 0.5. Heat is translucent. A scan takes the place of the first."""
    unit: str = ""
    shown: bool = True


@dataclass(frozen=True, eq=False)
class Viewer:
    """`scan` has to be zero outside the brain, so that no face can be made from the page."""

    scan: Image
    layers: Sequence[Layer]
    name: str = "the patient's scan"

    def html(self, focus: NDArray) -> str:
        grid = _upright(self.scan)
        described, switches, inks = [], [], cycle(colours.CONTOURS)
        for layer in (Layer("", self.scan, "scan"), *self.layers):
            values, top = _bytes(layer, grid)
            ink = next(inks) if layer.kind == "outline" else None
            described.append({"kind": layer.kind, "ink": ink, "top": top, "unit": layer.unit})
            described[-1] |= {"name": layer.name, "data": _mosaic(values, layer.kind == "scan")}
            switches.append(_switch(layer, ink, top))
        content = {"shape": grid.shape, "origin": grid.affine[:3, 3].tolist(), "layers": described}
        content |= {"spacing": grid.affine[0, 0], "focus": focus.tolist(), "heat": colours.HEAT[1:]}
        planes = "".join(
            f'<figure><figcaption>{name}</figcaption><canvas role="img" aria-label="{name} plane">'
            f'</canvas><input type="range" aria-label="{name} slice"></figure>'
            for name in ("Axial", "Coronal", "Sagittal")
        )
        data = json.dumps(content).replace("<", "\\u003c")
        return (
            f'<p class="aside">On {escape(self.name)}. Scroll or slide through the slices, and '
            "click to move the cross. The patient's left (L) is on the left.</p>"
            f'<div id="viewer"><div class="switches">{"".join(switches[1:])}</div>'
            f'<div class="planes">{planes}</div><output></output></div>'
            f'<script type="application/json" id="volumes">{data}</script><script>{SCRIPT}</script>'
        )


def _upright(scan: Image) -> Grid:
    """Cubes along R, A and S around the brain."""
    coarse = pyramid.binned(scan, 3 * scan.grid.spacing.min())
    points = transform(coarse.affine, np.argwhere(coarse.data != 0))
    points = points if len(points) else scan.grid.corners()
    margin = 2 * coarse.grid.spacing.max()
    low, size = points.min(axis=0) - margin, np.ptp(points, axis=0) + 2 * margin
    step = max(scan.grid.spacing.min(), np.cbrt(size.prod() / _MOST_VOXELS))
    affine = np.diag([step, step, step, 1])
    affine[:3, 3] = low
    nx, ny, nz = (math.ceil(length / step) for length in size)
    return Grid((nx, ny, nz), affine)


def _bytes(layer: Layer, grid: Grid) -> tuple[NDArray, float]:
    """The values in 0 to 255, and what 255 stands for."""
    values = layer.image.resampled(grid).data
    positive, top = values[values > 0], 1.0
    if layer.kind == "scan" and positive.size:
        top = float(np.percentile(positive[::11], 99.5)) / 0.95
    elif layer.unit and positive.size:
        top = float(f"{positive.max():.2g}")
    return np.rint(np.clip(values * (255 / top), 0, 255)).astype(np.uint8), top


def _mosaic(values: NDArray, lossy: bool) -> str:
    """The axial slices, row by row, as an image in a URL."""
    stream, kind = io.BytesIO(), "jpeg" if lossy else "png"
    nx, ny, nz = values.shape
    columns = math.ceil(math.sqrt(nz))
    tiles = np.pad(values.T, ((0, -nz % columns), (0, 0), (0, 0))).reshape(-1, columns, ny, nx)
    picture = PIL.Image.fromarray(tiles.swapaxes(1, 2).reshape(-1, columns * nx))
    picture.save(stream, kind, quality=88, compress_level=3)
    return f"data:image/{kind};base64,{base64.b64encode(stream.getvalue()).decode()}"


def _switch(layer: Layer, ink: colours.Colour | None, top: float) -> str:
    stops = ", ".join(f"rgb{colour}" for colour in colours.HEAT[1:])
    paint = {"outline": f"rgb{ink}", "heat": f"linear-gradient(90deg, {stops})", "scan": "#999"}
    scale = f" (0 to {top:g} {layer.unit})".replace(" )", ")") if layer.kind == "heat" else ""
    return (
        f'<label><input type="checkbox"{" checked" * layer.shown}><span class="swatch" '
        f'style="background: {paint[layer.kind]}"></span>{escape(layer.name + scale)}</label>'
    )

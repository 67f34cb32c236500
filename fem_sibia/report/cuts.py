"""A tagged mesh where planes cut it, drawn over a picture."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import PIL.Image
from numpy.typing import NDArray
from PIL import ImageDraw

from fem_sibia.report.colours import Colour, Ink, Ramp

_FINER = 3
"""Polygons are drawn so much larger, and then shrunk, which smooths their edges."""
_FILLS: dict[str, Colour] = {
    "cortex": (235, 150, 90),
    "white matter": (245, 240, 215),
    "ventricles": (60, 130, 255),
    "cerebellum": (190, 110, 210),
    "brainstem": (0, 180, 90),
    "deep grey matter": (150, 200, 70),
    "other csf": (110, 200, 230),
    "oedema": (255, 240, 60),
    "core": (255, 60, 50),
    "cavity": (90, 90, 90),
}
_LINES: dict[str, Colour] = {"falx": (255, 255, 255), "tentorium": (255, 0, 140)}


@dataclass(frozen=True, eq=False)
class Cells:
    points: NDArray
    tetrahedra: dict[str, NDArray]
    triangles: dict[str, NDArray]
    """Each by the name of its tag."""

    @property
    def legend(self) -> dict[str, Ink | Ramp]:
        fills = {
            x.replace("csf", "CSF"): (_FILLS[x],) for x, own in self.tetrahedra.items() if len(own)
        }
        return {**fills, **{name: Ink(colour) for name, colour in _LINES.items()}}

    def draw(
        self,
        picture: PIL.Image.Image,
        axis: int,
        height: float,
        to_pixels: Callable[[NDArray], NDArray],
    ) -> None:
        """Where the plane across `axis` at that `height` cuts it."""
        layer = PIL.Image.new("RGBA", (_FINER * picture.width, _FINER * picture.height))
        pen, above = ImageDraw.Draw(layer), self.points[:, axis] - height
        pixels = _FINER * (to_pixels(self.points) + 0.5)
        for name, cells in self.tetrahedra.items():
            for corners in _sections(pixels, above, cells):
                pen.polygon(corners, (*_FILLS[name], 130), (0, 0, 0, 130))
        for name, colour in _LINES.items():
            for ends in _sections(pixels, above, self.triangles[name]):
                pen.line(ends, colour, 2 * _FINER)
        layer = layer.reduce(_FINER)
        picture.paste(layer, mask=layer)


def _sections(pixels: NDArray, above: NDArray, cells: NDArray) -> list[list[float]]:
    """Of each cell that the plane cuts, the points on its edges, in their order around."""
    cells = cells[np.ptp((above > 0)[cells].view(np.uint8), axis=1) > 0]
    first, second = np.moveaxis(cells[:, list(combinations(range(cells.shape[1]), 2))], 2, 0)
    cut = (above[first] > 0) != (above[second] > 0)
    share = above[first] / np.where(cut, above[first] - above[second], 1)
    points = pixels[first] + share[..., None] * (pixels[second] - pixels[first])
    middle = (points * cut[..., None]).sum(axis=1) / cut.sum(axis=1)[:, None]
    angles = np.where(cut, np.arctan2(*np.moveaxis(points - middle[:, None], 2, 0)), np.inf)
    points = np.take_along_axis(points, angles.argsort(axis=1)[..., None], axis=1)
    return [
        own[:count].ravel().tolist() for own, count in zip(points, cut.sum(axis=1), strict=True)
    ]

"""Colour scales, and the colours of tissues and contours."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Colour = tuple[int, int, int]

HEAT = ((0, 0, 0), (90, 20, 110), (190, 55, 80), (245, 140, 20), (252, 250, 170))
DIVERGING = ((25, 75, 160), (120, 175, 220), (245, 245, 245), (240, 150, 110), (170, 25, 40))
TISSUES = {"grey matter": (128, 128, 128), "white matter": (228, 228, 222), "CSF": (45, 85, 150)}
CONTOURS = ((0, 230, 255), (110, 255, 70), (255, 90, 220), (255, 225, 0), (255, 70, 50))
FOLDED = (0, 255, 0)


@dataclass(frozen=True)
class Scale:
    """Evenly spaced colours, and the labels of evenly spaced ticks along them."""

    colours: tuple[Colour, ...]
    ticks: tuple[str, ...]

    def paint(self, fraction: NDArray) -> NDArray:
        """The colours (..., 3) at positions between 0 and 1."""
        steps, stops = np.linspace(0, 1, 256), np.linspace(0, 1, len(self.colours))
        channels = [np.interp(steps, stops, channel) for channel in np.transpose(self.colours)]
        table = np.stack(channels, axis=1).astype(np.float32)
        return table.take((np.clip(fraction, 0, 1) * 255).astype(np.uint8), axis=0)


def linear(colours: tuple[Colour, ...], top: float) -> Scale:
    return Scale(colours, ("0", f"{top / 2:.3g}", f"{top:.3g}"))


JACOBIAN = Scale(DIVERGING, ("1/4", "1/2", "1", "2", "4"))

"""Colours. On one page, each stands for one thing, and a known thing has the same on every page."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import dist

import numpy as np
from numpy.typing import NDArray

from fem_sibia.report.layers import Layer
from fem_sibia.report.numbers import number

Colour = tuple[int, int, int]
Ramp = tuple[Colour, ...]

DIVERGING = ((25, 75, 160), (120, 175, 220), (245, 245, 245), (240, 150, 110), (170, 25, 40))
TISSUES = {"grey matter": (128, 128, 128), "white matter": (228, 228, 222), "CSF": (45, 85, 150)}
FOLDED = (0, 255, 0)


@dataclass(frozen=True)
class Ink:
    """Of an outline."""

    colour: Colour
    width: float = 1.6
    """In pixels of a screen."""
    dashed: bool = False

    @property
    def is_target(self) -> bool:
        return self.width > 2

    @property
    def order(self) -> tuple[bool, bool, float]:
        """Of drawing. Nothing lies on a target but another, which is dashed or narrower."""
        return self.is_target, self.dashed, -self.width


INKS = {
    "GTV": Ink((255, 50, 50), 2.2),
    "CTV by the guideline": Ink((255, 160, 0), 4),
    "CTV by the model": Ink((255, 70, 255), 3, dashed=True),
    "PTV": Ink((80, 140, 255)),
    "margin": Ink((0, 230, 255), 4),
    "uniform margin": Ink((110, 255, 70), 3, dashed=True),
    "segmented tumor": Ink((255, 240, 60)),
    "segmented core": Ink((255, 110, 90)),
    "simulated tumor": Ink((110, 255, 210), dashed=True),
    "simulated core": Ink((255, 205, 150), dashed=True),
    "later tumor": Ink((255, 0, 140), 2.2),
    "forecast": Ink((0, 220, 255), dashed=True),
    "recurrence": Ink((0, 255, 170), 2.2),
    "plane of the falx's rim": Ink((255, 255, 255), 1),
    "midline in the scan": Ink((255, 70, 70), 2),
    "simulated midline": Ink((0, 220, 255), 2, dashed=True),
    "barriers": Ink((0, 150, 170)),
    "unmatched": Ink((200, 255, 140)),
    "origin": Ink((255, 255, 255)),
    "brainstem": Ink((0, 180, 90)),
    "optic chiasm": Ink((255, 170, 200)),
    "hippocampi": Ink((170, 130, 255)),
    "ventricles": Ink((150, 200, 255)),
    "cerebellum": Ink((190, 150, 100)),
    "falx": Ink((0, 200, 200)),
    "tentorium": Ink((170, 220, 0)),
    "other barriers": Ink((0, 150, 170)),
    "frontal lobes": Ink((255, 200, 120), 1.2, dashed=True),
    "parietal lobes": Ink((120, 230, 140), 1.2, dashed=True),
    "temporal lobes": Ink((120, 210, 255), 1.2, dashed=True),
    "occipital lobes": Ink((230, 160, 255), 1.2, dashed=True),
    "insulae": Ink((255, 255, 170), 1.2, dashed=True),
}
OF_FILES = {
    "gtv": "GTV",
    "ctv": "CTV by the guideline",
    "ctv_model": "CTV by the model",
    "ptv": "PTV",
    "margin": "margin",
    "margin_euclidean": "uniform margin",
    "chiasm": "optic chiasm",
    "hippocampus_left": "hippocampi",
    "hippocampus_right": "hippocampi",
}
"""The names of masks on a page, by the stems of their files."""
RAMPS: dict[str, Ramp] = {
    "simulated density": ((90, 20, 110), (190, 55, 80), (245, 140, 20), (252, 250, 170)),
    "segmented tumor": ((110, 100, 20), (255, 240, 60)),
    "probability of tumor": ((120, 30, 30), (230, 70, 40), (255, 170, 120)),
    "mass effect": ((20, 50, 150), (20, 130, 200), (60, 210, 220), (210, 255, 250)),
    "difference": ((130, 0, 170), (240, 30, 200), (255, 220, 60)),
    "nearness": ((10, 80, 50), (50, 160, 60), (170, 220, 60), (245, 255, 200)),
}
_SPARE = [x for x in product((255, 190, 125, 0), repeat=3) if max(x) - min(x) > 100 and x[1] > 100]
"""Bright colours, for what has none of its own."""


@dataclass(frozen=True)
class Scale:
    """Evenly spaced colours, and the labels of evenly spaced ticks along them."""

    colours: Ramp
    ticks: tuple[str, ...]

    def paint(self, fraction: NDArray) -> NDArray:
        """The colours (..., 3) at positions between 0 and 1."""
        steps, stops = np.linspace(0, 1, 256), np.linspace(0, 1, len(self.colours))
        channels = [np.interp(steps, stops, channel) for channel in np.transpose(self.colours)]
        table = np.stack(channels, axis=1).astype(np.float32)
        return table.take((np.clip(fraction, 0, 1) * 255).astype(np.uint8), axis=0)


JACOBIAN = Scale(DIVERGING, ("1/4", "1/2", "1", "2", "4"))


def greys(scan: NDArray) -> NDArray:
    """From 0 to 255. A pale scan is darkened, which parts its tissues and lets outlines show."""
    sample = scan[scan > 0]
    if not sample.size:
        return np.zeros(scan.shape, np.float32)
    middle, white = np.percentile(sample[:: len(sample) // 50_000 + 1], (50, 99.5))
    white = float(white) / 0.95
    power = float(np.clip(np.log(0.55) / np.log(middle / white), 1, 2))
    return 255 * np.clip(scan / white, 0, 1) ** power


@dataclass(frozen=True, eq=False)
class Wash:
    """A quantity that is drawn in translucent colours, from zero to `top`."""

    ramp: Ramp
    top: float
    unit: str

    @property
    def scale(self) -> Scale:
        last = f"{number(self.top)} {self.unit}".strip().replace(" %", "%")
        return Scale(self.ramp, ("0", number(self.top / 2), last))


@dataclass(frozen=True, eq=False)
class Palette:
    """Of one page, by the names of what it shows."""

    inks: Mapping[str, Ink]
    washes: Mapping[str, Wash]

    @classmethod
    def of(cls, layers: Sequence[Layer]) -> "Palette":
        names = dict.fromkeys(layer.name for layer in layers if layer.kind == "outline")
        inks = {x: ink for x in names if (ink := INKS.get(OF_FILES.get(x, x)))}
        taken = [ink.colour for ink in inks.values()]
        washes = {}
        for layer in layers:
            if layer.kind == "outline" and layer.name not in inks:
                inks[layer.name] = Ink(_take(taken))
            elif layer.kind == "heat" and layer.name not in washes:
                top = max(_top(x) for x in layers if (x.name, x.kind) == (layer.name, "heat"))
                washes[layer.name] = Wash(
                    RAMPS.get(layer.name) or _ramp(_take(taken)), top, layer.unit
                )
        return cls(inks, washes)


def _top(layer: Layer) -> float:
    """1 for what looks like a fraction, so that fractions compare; else the maximum, rounded."""
    if layer.top:
        return layer.top
    largest = float(np.nanmax(layer.image.data))
    is_fraction = 0.25 < largest < 1.05 and not layer.unit
    return 1.0 if is_fraction or not 0 < largest < np.inf else float(f"{largest:.2g}")


def _take(taken: list[Colour]) -> Colour:
    """Add the colour that is least like those taken, and return it."""
    red, green, blue = max(_SPARE, key=lambda x: min(dist(x, y) for y in [(200, 200, 200), *taken]))
    taken.append((red, green, blue))
    return taken[-1]


def _ramp(colour: Colour) -> Ramp:
    red, green, blue = colour
    return (
        (red // 3, green // 3, blue // 3),
        colour,
        (red // 4 + 191, green // 4 + 191, blue // 4 + 191),
    )

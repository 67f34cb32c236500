"""A run's midline: where the scan has it, and where the mass effect alone puts it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fem_sibia.coupling.mass_effect import MeasuredMassEffect
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.imaging.midline import MidlineShift
from fem_sibia.imaging.walls import Walls
from fem_sibia.maps.whole import Map
from fem_sibia.report import Panel

_LENGTH, _ALONG = 120.0, 2.0
_REACH, _ACROSS = 25.0, 0.25
"""Millimetres: how far the midline is sought along the plane and across it, and in what steps."""
_CAPTION = (
    "Through the point of the septum or the third ventricle that has shifted most. The simulated "
    "midline is the plane, moved by the model's mass effect alone."
)


def measured_shift(whole: Map, walls: Walls) -> MidlineShift:
    """By the finished map, as it is written. `walls` are the atlas's. Collective."""
    slab = walls.midline.slab
    inverse = Image(whole.back(slab)(slab), slab.affine)
    return walls.midline.shift(lambda points: points + inverse.sample(points))


@dataclass(frozen=True, eq=False)
class MidlineView:
    focus: NDArray
    curves: dict[str, list[NDArray]]
    """By label, a line in the axial and one in the coronal plane through the `focus`."""

    @classmethod
    def of(
        cls,
        shift: MidlineShift,
        whole: Map,
        walls: Walls,
        brain: Image,
        effect: MeasuredMassEffect | None,
    ) -> "MidlineView":
        """`walls` are the atlas's, and `brain` is the patient's mask. Collective."""
        focus, normal, curves = shift.points[shift.farthest], shift.normal, dict[str, list]()
        for out in np.eye(3)[:0:-1]:
            along = np.cross(out, normal)
            if (length := np.linalg.norm(along)) < 0.5:  # this plane all but follows the midplane
                break
            along /= length
            across = np.cross(along, out) / length
            # In this frame, the second coordinate is the distance from the plane of the rim.
            frame = np.eye(4)
            frame[:3, :3] = np.column_stack([_ALONG * along, _ACROSS * across, out])
            frame[:3, 3] = focus - shift.distances[shift.farthest] * across
            ends = np.array([_LENGTH / _ALONG, _REACH / _ACROSS, 0])
            strip = Grid((1, 1, 1), frame).part(-ends, ends + 1)
            points = strip.points()[:, :, 0]
            side = walls.side(points + whole.displacement(strip)[:, :, 0])
            plane = points[:, strip.shape[1] // 2]
            seen = points[np.arange(len(points)), abs(side).argmin(axis=1)]
            lines = {"plane of the falx's rim": plane, "midline in the scan": seen}
            if effect:
                moved = effect.field.sample(seen) @ normal
                lines["simulated midline"] = plane + np.outer(moved, across)
            inside = np.flatnonzero(brain.sample(plane, nearest=True))
            for name, line in lines.items():
                part = line[inside.min(initial=len(line)) : inside.max(initial=0) + 1]
                curves.setdefault(name, []).append(part)
        return cls(focus, curves)

    def panel(self, scan: Image, outlines: Mapping[str, Image]) -> Panel:
        return Panel(
            "Midline shift",
            scan,
            contours=outlines,
            caption=_CAPTION,
            curves=self.curves,
            focus=self.focus,
        )

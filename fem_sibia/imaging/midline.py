"""The midline shift, as a radiologist measures it, and the opening below the falx.

Coordinates here are (y, z) in the midplane of the default atlas, in millimetres.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fem_sibia.imaging.image import Grid, transform

_RIM = (-17.0, 6.0), (79.0, 65.0)
"""The centre and the half axes of the half ellipse along which the falx is fixed to the skull."""
_SEPTUM = np.linspace((16.0, 10.0), (0.0, 14.0), 3)
_FORAMEN_OF_MONRO = (0.0, 6.0)
_THIRD_VENTRICLE = np.linspace((-6.0, 2.0), (-22.0, 3.0), 3)
_OPENING = (2.0, 16.0), (40.0, 26.0)
"""The centre and the half axes of the ellipse below the falx's free edge."""


@dataclass(frozen=True, eq=False)
class MidlineShift:
    """Where a map puts the septum and the third ventricle, beside the plane of the falx's rim."""

    points: NDArray
    """(N, 3): the landmarks, in the world that the map leads to."""
    normal: NDArray
    """The plane's unit normal, towards the right."""
    distances: NDArray
    """Each landmark's signed distance from the plane, in millimetres."""

    @property
    def farthest(self) -> int:
        """The index of the landmark that has shifted most."""
        return int(abs(self.distances).argmax())

    @property
    def size(self) -> float:
        return float(abs(self.distances[self.farthest]))

    def part(self, displacements: NDArray) -> float:
        """How much of the shift these displacements (N, 3) of the landmarks make, or undo."""
        n = self.farthest
        return float(displacements[n] @ self.normal * np.sign(self.distances[n]))


@dataclass(frozen=True, eq=False)
class Midline:
    """The midline of a healthy brain."""

    frame: NDArray
    """From the default atlas's world to this brain's. x is the distance from the midplane."""

    @classmethod
    def of(cls, placement: NDArray, midplane: NDArray) -> "Midline":
        """From an affine map of the default atlas into a brain, and that brain's own midplane."""
        normal = np.append(midplane[:3], 0)
        frame = placement - np.outer(normal, midplane @ placement)
        frame[:, 0] = normal
        return cls(frame)

    @property
    def landmarks(self) -> NDArray:
        """(N, 3): points along the septum pellucidum and the third ventricle."""
        return self._placed(np.vstack([_SEPTUM, _FORAMEN_OF_MONRO, _THIRD_VENTRICLE]))

    @property
    def slab(self) -> Grid:
        """A thin grid around the midplane, which holds every point that `shift` maps."""
        centre, axes = np.array(_RIM)
        low, high = centre - [axes[0] + 2, 8], centre + axes + 3
        return Grid((1, 1, 1), self.frame).part((-1, *low), (2, *high))

    def shift(self, mapping: Callable[[NDArray], NDArray]) -> MidlineShift:
        """The shift in a patient, to whom `mapping` takes this brain's points (N, 3)."""
        (centre, axes), angles = np.array(_RIM), np.linspace(0, np.pi, 33)
        rim = mapping(self._placed(centre + axes * np.stack([np.cos(angles), np.sin(angles)], 1)))
        points, middle = mapping(self.landmarks), rim.mean(axis=0)
        normal = np.linalg.eigh(np.cov(rim.T))[1][:, 0]
        forwards, upwards = rim[0] - middle, rim[len(rim) // 2] - middle
        normal *= np.sign(np.cross(forwards, upwards) @ normal)
        return MidlineShift(points, normal, (points - middle) @ normal)

    def opening(self, points: NDArray) -> NDArray:
        """1 for points that face the opening below the falx, and 0 for those that face the falx."""
        centre, axes = _OPENING
        in_plane = transform(np.linalg.inv(self.frame), points)[..., 1:]
        return np.clip(3 * (1 - np.square((in_plane - centre) / axes).sum(axis=-1)), 0, 1)

    def _placed(self, in_plane: NDArray) -> NDArray:
        return transform(self.frame, np.pad(in_plane, ((0, 0), (1, 0)))).astype(np.float32)

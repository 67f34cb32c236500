"""The patient's tumor pushes the atlas: the first part of the whole map, before the anatomy's."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fem_sibia.growth.observation import Scan
from fem_sibia.growth.push import Mechanics, PushPath
from fem_sibia.growth.tumor import volume_changes
from fem_sibia.imaging.image import Image, transform
from fem_sibia.imaging.pyramid import binned, padded
from fem_sibia.imaging.walls import Walls
from fem_sibia.maps.flows import Deformation, Shift, determinants
from fem_sibia.registration.domain import Domain

_HALO = 6.0
"""Millimetres."""
_HEADROOM = 1.3
"""The push stays this many times above the bound on det J, to leave the anatomy some room."""
_LAW = 0.3
"""The standard deviation of the displaced volume that is owed to the elastic law, as a share.

It is the error on twelve synthetic patients, which are not among those of the validation.
"""


@dataclass(frozen=True, eq=False)
class Push:
    """The push that was found, and how well it is known."""

    field: Image
    """In the patient's world: how far the tissue now at a point has been moved, in RAS."""
    metrics: dict[str, float]
    intervals: dict[str, list[float]]
    varied: dict[float, Shift]
    """The pushes a standard deviation weaker (-1) and stronger (1)."""
    on_bound: bool
    """Whether no stronger push could be had."""


class MassEffect:
    """The push and its strength, in the coordinates of the domain's box. Methods are collective.

    What swells is the tumor as observed. The simulated one would tie the map to the growth
    model's faults.
    """

    def __init__(
        self, domain: Domain, atlas: Image, walls: Walls, scan: Scan, least_determinant: float
    ) -> None:
        self._least_determinant = least_determinant
        parts = binned(padded(scan.swelling_parts(), 3.0), 3.0)
        self._parts = Image(parts.data, np.linalg.solve(domain.frame, parts.affine))
        self._frame, self._to_atlas, self._walls = domain.frame, domain.affine @ domain.frame, walls
        law = domain.backend.forms.elasticity
        self._mechanics = Mechanics(atlas, walls, self._to_atlas, domain.comm, law)
        self.tumor = self._parts.with_data(parts.data.sum(axis=3))
        near = padded(self.tumor, 3 * _HALO).blurred(_HALO)
        self.surroundings = near.with_data((4 * near.data).clip(0, 1))
        """With the tissue beside the tumor, where the anatomical map could mimic a push."""
        self.strength = 0.0
        """γ."""
        self.shift: Shift | None = None

    def path(self, anatomy: Deformation) -> PushPath:
        """The pushes that end in the tumor where the anatomical map puts it."""
        grid = self._mechanics.grid
        there = anatomy.push(grid.points().reshape(-1, 3))
        parts = self._parts.sample(there).reshape(*grid.shape, 2)
        return self._mechanics.undo(Image(parts, grid.affine))

    def limit(self, path: PushPath) -> float:
        """The last place on a path that keeps the bound on det J."""
        return path.end(_HEADROOM * self._least_determinant)

    def move_to(self, path: PushPath, place: float) -> None:
        self.strength, self.shift = path.strength(place), path.at(place)

    def arrays(self) -> dict[str, NDArray]:
        assert self.shift is not None
        fields = np.stack([self.shift.back.data, self.shift.forth.data])
        return {"push": fields, "push_strength": np.array(self.strength)}

    def restore(self, arrays: dict[str, NDArray]) -> None:
        back, forth = (Image(field, self._mechanics.grid.affine) for field in arrays["push"])
        self.strength, self.shift = float(arrays["push_strength"]), Shift(back, forth)

    def finish(self, anatomy: Deformation) -> Push:
        """Measure the push, and free the elastic solver."""
        assert self.shift is not None
        path, grid = self.path(anatomy), self._mechanics.grid
        self._mechanics.close()
        metrics = self._measures(self.strength, self.shift)
        volume = metrics["displaced_ml"]
        deviation = np.hypot(self._anatomical_noise(anatomy), _LAW * volume)
        places = np.linspace(0, len(path.shifts) - 1, 200)
        volumes = [self._displaced(path.strength(place)) for place in places]
        near = {n: np.interp(volume + n * deviation, volumes, places) for n in (-2, -1, 1, 2)}
        ends = [self._measures(path.strength(near[n]), path.at(near[n])) for n in (-2, 2)]
        intervals = {
            name: [min(ends[0][name], value), max(ends[1][name], value)]
            for name, value in metrics.items()
        }
        moved = -self.shift.back.sample(anatomy.pull(grid.points().reshape(-1, 3)))
        moved = moved.reshape(*grid.shape, 3) @ self._frame[:3, :3].T.astype(np.float32)
        field = Image(moved, self._frame @ grid.affine)
        on_bound = self.strength > 0.98 * path.strength(self.limit(path))
        return Push(field, metrics, intervals, {n: path.at(near[n]) for n in (-1, 1)}, on_bound)

    def _displaced(self, strength: float) -> float:
        """Millilitres of the tumor that were not there before it swelled."""
        volumes = self._parts.data.sum(axis=(0, 1, 2)) * self._parts.grid.voxel_volume / 1000
        return float(volumes @ -np.expm1(-volume_changes(strength)[:, 0]))

    def _measures(self, strength: float, shift: Shift) -> dict[str, float]:
        grid, forth = shift.forth.grid, shift.forth.data
        normal = self._walls.midplane[:3] @ self._to_atlas[:3, :3]
        scale = np.linalg.norm(normal)
        sides = self._walls.side(transform(self._to_atlas, grid.points())) / scale
        midline = abs(sides) <= grid.spacing[0] / 2
        return {
            "mass_effect": strength,
            "displaced_ml": self._displaced(strength),
            "largest_push_mm": float(np.sqrt(np.vecdot(forth, forth).max())),
            "midline_shift_mm": float(abs(forth[midline] @ normal / scale).max(initial=0)),
        }

    def _anatomical_noise(self, anatomy: Deformation) -> float:
        """Millilitres by which a healthy region of the tumor's shape differs from the atlas's.

        Under the tumor such a difference cannot be told from a push. Its spread is taken from all
        the places in this brain where the region fits.
        """
        from scipy import fft

        grid = self._mechanics.grid
        points = grid.points().reshape(-1, 3)
        moved = Image((anatomy.pull(points) - points).reshape(*grid.shape, 3), grid.affine)
        gain = determinants(moved).resampled(grid).data - 1
        tumor = self.tumor.resampled(grid)
        hull = self._walls.zones.sample(transform(self._to_atlas, points))[:, 2]
        healthy = hull.reshape(grid.shape) * (1 - tumor.data)
        shape = tumor.cropped().data
        # A correlation, at every shift that leaves the two overlapping.
        size = [fft.next_fast_len(n) for n in np.add(grid.shape, shape.shape)]
        mirrored = fft.rfftn(shape, size).conj()
        gains, covered = (
            fft.irfftn(fft.rfftn(x, size) * mirrored, size) for x in (gain * healthy, healthy)
        )
        fits = covered >= 0.85 * covered.max()
        return float(np.sqrt(np.mean(gains[fits] ** 2))) * grid.voxel_volume / 1000

"""The tumor pushes the atlas: the first part of the whole map, before the anatomy's."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from fem_sibia.backends.interface import ImageSpace, Partials
from fem_sibia.coupling.influence import Influence
from fem_sibia.growth.brain import Brain
from fem_sibia.growth.push import STRENGTHS, Mechanics, Parts, Push, PushPath, swelling_parts
from fem_sibia.growth.scan import Scan
from fem_sibia.growth.search import SeedSearch
from fem_sibia.imaging.image import Image, transform
from fem_sibia.imaging.pyramid import binned, padded
from fem_sibia.maps.flows import Deformation, determinants
from fem_sibia.parallel.slabs import Slabs
from fem_sibia.registration.domain import Domain
from fem_sibia.registration.stages import ScalarControl
from fem_sibia.settings.couple import CoupleSettings

_HALO = 6.0
"""Millimetres."""
_HEADROOM = 1.3
"""The push stays this many times above the bound on det J, to leave the anatomy some room."""
_LAST = STRENGTHS.index(7.1)
"""The place of the strongest push that is sought."""
_LEVER = 0.5
"""The control of a push is this much of the L2 norm of its displacement."""
_LAW = 0.3
"""The standard deviation of the displaced volume that is owed to the elastic law, as a share.

It is the error on twelve synthetic patients, which are not among those of the validation.
"""
_VOLUME = attrgetter("volume")


@dataclass(frozen=True, eq=False)
class MeasuredPush:
    """The push that was found, and how well it is known."""

    field: Image
    """In the patient's world: how far the tissue now at a point has been moved, in RAS."""
    metrics: dict[str, float]
    intervals: dict[str, list[float]]
    varied: dict[float, Push]
    """The pushes a standard deviation weaker (-1) and stronger (1)."""
    on_bound: bool
    """Whether no stronger push could be had."""


class MassEffect(Influence):
    """The simulated tumor swells. Until there is one, the scan's outline stands in for it.

    What healthy tissue shows is the displaced volume. The registration finds it, among the pushes
    that all end in the present tumor. A new seed then gets the strength that displaces as much.
    """

    def __init__(self, domain: Domain, brain: Brain, scan: Scan, settings: CoupleSettings) -> None:
        self._least_determinant = _HEADROOM * settings.min_determinant
        self._simulates = not settings.estimate
        self._frame, self._to_atlas = domain.frame, domain.affine @ domain.frame
        self._walls, self._mechanics = (
            brain.walls,
            Mechanics(brain, domain.backend.forms.elasticity),
        )
        whole, core = scan.image.data[..., 0], scan.image.data[..., int(scan.has_core)]
        parts = binned(padded(scan.image.with_data(np.stack([core, whole - core], -1)), 3.0), 3.0)
        self._outline = Image(parts.data, np.linalg.solve(domain.frame, parts.affine))
        self._tumor = self._outline.with_data(parts.data.sum(axis=3))
        near = padded(self._tumor, 3 * _HALO).blurred(_HALO)
        self._surroundings = near.with_data((4 * near.data).clip(0, 1))
        """With the tissue beside the tumor, where the anatomical map could mimic a push."""
        self._parts: Parts | None = None
        """The simulated tumor's, in the unmoved atlas."""
        self._on_bound = False

    def prepare(self, anatomy: Deformation, seeking: bool) -> None:
        self.scalar, self.firm = None, self._tumor
        if self.push and not seeking:
            return
        parts, push = self._parts, self.push
        if parts and push:
            self._path = self._mechanics.undo(lambda points: parts(push.shift.pull(points)))
        else:
            self._path = self._of_outline(anatomy)
        place = self._path.place(_VOLUME, push.volume if push else 0, _LAST)
        first, second, _ = self._path.around(place)
        rate = np.linalg.norm(second.shift.back.data - first.shift.back.data)
        length = float(rate) * self._mechanics.grid.voxel_volume**0.5
        self.scalar = ScalarControl(place, _LAST, _LEVER * max(length, 1e-9))
        self.firm = self._surroundings

    def operator(self, space: ImageSpace, image: Slabs, points: NDArray) -> "Pushing":
        return Pushing(space, self._path, self._to_atlas, image, points)

    def take(self, value: float) -> None:
        self._on_bound = value > 0.98 * _LAST
        self._move_to(value)

    def values(self, image: Slabs, points: NDArray) -> NDArray:
        assert self.push is not None
        return image.sample(self.push.shift.seen_from(self._to_atlas).pull(points))

    def follow(self, search: SeedSearch) -> None:
        assert self.push is not None
        if self._simulates:
            self._parts = swelling_parts(search.concentration(), search.problem.scans[-1].levels)
            self._path = self._mechanics.play(self._parts)
            self._move_to(self._path.place(_VOLUME, self.push.volume))

    def arrays(self) -> dict[str, NDArray]:
        assert self.push is not None
        name = "volume" if self._simulates else "strength"
        values = {f"push_{name}": getattr(self.push, name), "push_held": self._on_bound}
        return {name: np.array(value) for name, value in values.items()}

    def restore(self, arrays: dict[str, NDArray], anatomy: Deformation) -> None:
        """A run goes on as it began, and in format 2 the outline always swelled."""
        path = self._path = self._of_outline(anatomy)
        self._simulates, self._on_bound = "push_volume" in arrays, bool(arrays.get("push_held"))
        if self._simulates:
            self.push = path.at(path.place(_VOLUME, float(arrays["push_volume"])))
        else:
            self.push = path.of_strength(float(arrays["push_strength"]))

    def finish(self, anatomy: Deformation) -> MeasuredPush:
        """Measure the push, and free the elastic solver."""
        assert self.push is not None
        path, volume, grid = self._path, self.push.volume, self._mechanics.grid
        deviation = np.hypot(self._anatomical_noise(anatomy), _LAW * volume)
        near = {
            n: path.at(path.place(_VOLUME, volume + n * deviation, _LAST)) for n in (-2, -1, 1, 2)
        }
        self._mechanics.close()
        metrics, low, high = map(self._measures, (self.push, near[-2], near[2]))
        intervals = {name: [min(low[name], x), max(high[name], x)] for name, x in metrics.items()}
        lattice = Image(grid.points(), np.linalg.solve(self._to_atlas, grid.affine)).grid
        back = self.push.shift.seen_from(self._to_atlas).back
        moved = -back.sample(anatomy.pull(lattice.points().reshape(-1, 3)))
        moved = moved.reshape(*grid.shape, 3) @ self._frame[:3, :3].T.astype(np.float32)
        field = Image(moved, self._frame @ lattice.affine)
        return MeasuredPush(
            field, metrics, intervals, {n: near[n] for n in (-1, 1)}, self._on_bound
        )

    def _of_outline(self, anatomy: Deformation) -> PushPath:
        """The pushes that end in the scan's tumor, where the anatomical map puts it."""
        grid, into = self._mechanics.grid, np.linalg.inv(self._to_atlas).astype(np.float32)
        there = anatomy.push(transform(into, grid.points().reshape(-1, 3)))
        parts = Image(self._outline.sample(there).reshape(*grid.shape, 2), grid.affine)
        return self._mechanics.undo(parts.sample)

    def _move_to(self, place: float) -> None:
        """Or to the last place before it that keeps the bound on det J."""
        bound = -self._least_determinant
        kept = self._path.place(lambda push: -push.shift.least_determinant, bound, place)
        self._on_bound |= kept < place
        self.push = self._path.at(kept)

    def _measures(self, push: Push) -> dict[str, float]:
        """In the patient's millimetres."""
        into, grid = np.linalg.inv(self._to_atlas[:3, :3]), push.shift.forth.grid
        forth = push.shift.forth.data @ into.T.astype(np.float32)
        normal = self._walls.midplane[:3] @ self._to_atlas[:3, :3]
        midline = abs(self._walls.side(grid.points())) <= grid.spacing[0] / 2
        across = forth[midline] @ normal / np.linalg.norm(normal)
        return {
            "mass_effect": push.strength,
            "displaced_ml": push.swelling * float(abs(np.linalg.det(into))) / 1000,
            "largest_push_mm": float(np.sqrt(np.vecdot(forth, forth).max())),
            "midline_shift_mm": float(abs(across).max(initial=0)),
        }

    def _anatomical_noise(self, anatomy: Deformation) -> float:
        """The mm³ by which a healthy region like the tumor's surroundings differs from the atlas's.

        There the anatomical map keeps volumes, so such a difference passes for a push. Its spread
        is taken from all the places in this brain where the region fits. To that comes what the
        same place in the other hemisphere has more than the atlas, as a large cerebellum does.
        """
        from scipy import fft

        grid, into = self._mechanics.grid, np.linalg.inv(self._to_atlas)
        points = transform(into, grid.points().reshape(-1, 3)).astype(np.float32)
        moved = (anatomy.pull(points) - points) @ self._to_atlas[:3, :3].T.astype(np.float32)
        gain = (
            determinants(Image(moved.reshape(*grid.shape, 3), grid.affine)).resampled(grid).data - 1
        )
        tumor = Image(self._surroundings.sample(points).reshape(grid.shape), grid.affine)
        healthy = self._walls.zones.resampled(grid).data[..., 2] * (1 - tumor.data)
        shape = tumor.cropped().data
        # A correlation, at every shift that leaves the two overlapping.
        size = [fft.next_fast_len(n) for n in np.add(grid.shape, shape.shape)]
        mirrored = fft.rfftn(shape, size).conj()
        gains, covered = (
            fft.irfftn(fft.rfftn(x, size) * mirrored, size) for x in (gain * healthy, healthy)
        )
        fits = covered >= 0.85 * covered.max()
        opposite = tumor.sample(self._walls.mirrored(grid.points()))
        excess = max(-float(np.sum(gain * healthy * opposite, dtype=float)), 0.0)
        return float(np.sqrt(np.mean(gains[fits] ** 2) + excess**2)) * grid.voxel_volume


class Pushing:
    """A place on a push's path → the pushed atlas at `points` of the box, as a state."""

    def __init__(
        self, space: ImageSpace, path: PushPath, to_atlas: NDArray, atlas: Slabs, points: NDArray
    ) -> None:
        self._space, self._path, self._atlas = space, path, atlas
        self._pulled = lru_cache(2)(lambda push: push.shift.seen_from(to_atlas).pull(points))

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        first, second, share = self._path.around(float(inputs[0][0]))
        self._rates = self._pulled(second) - self._pulled(first)
        self._moved = self._pulled(first) + share * self._rates
        return self._space.state(self._atlas.sample(self._moved))

    def tangent(self, directions: Partials) -> NDArray:
        assert directions[0] is not None
        return self._space.state(self._slopes() * directions[0][0])

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        products = np.vecdot(self._space.values(cotangent).T, self._slopes().T)
        return [np.array([self._space.box.cell_columns.sum(products.sum())])]

    def _slopes(self) -> NDArray:
        return self._atlas.slopes(self._moved, self._rates)

"""The tumor displaces the atlas: the first part of the whole map, before the anatomy's."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from fem_sibia.backends.interface import ImageSpace, Partials
from fem_sibia.coupling.strategy import CouplingStrategy
from fem_sibia.growth.brain import Brain
from fem_sibia.growth.mechanics import (
    STRENGTHS,
    LoadPath,
    LoadStep,
    Mechanics,
    Parts,
    swelling_parts,
)
from fem_sibia.growth.scan import Scan
from fem_sibia.growth.search import SeedSearch
from fem_sibia.imaging.image import Image, transform
from fem_sibia.imaging.midline import MidlineShift
from fem_sibia.imaging.pyramid import binned, padded
from fem_sibia.maps.flows import Deformation, determinants
from fem_sibia.parallel.slabs import Slabs
from fem_sibia.registration.domain import Domain
from fem_sibia.registration.stages import ScalarControl
from fem_sibia.settings.couple import CoupleSettings

_HALO = 6.0
"""Millimetres."""
_HEADROOM = 1.3
"""The mass effect stays so many times above the bound on det J, to leave the anatomy room."""
_LAST = STRENGTHS.index(7.1)
"""The place of the strongest mass effect that is sought."""
_LEVER = 0.5
"""The control of a mass effect is this much of the L2 norm of its displacement."""
_LAW = 0.3
"""The standard deviation of the displaced volume that is owed to the elastic law, as a share.

It is the error on twelve synthetic patients, which are not among those of the validation.
"""
_HEALTHY_SHIFT = 1.0
"""Millimetres: about the midline shift that the map finds in a healthy brain."""
_QUANTILE = 0.9
"""Of the landmarks' shifts, the one to be explained. The map may miss a closed third ventricle."""
_VOLUME = attrgetter("volume")


@dataclass(frozen=True, eq=False)
class MeasuredMassEffect:
    """The mass effect that was found, and how well it is known."""

    field: Image
    """In the patient's world: how far the tissue now at a point has been moved, in RAS."""
    metrics: dict[str, float]
    intervals: dict[str, list[float]]
    varied: dict[float, LoadStep]
    """The mass effects a standard deviation weaker (-1) and stronger (1)."""
    on_bound: bool
    """Whether no stronger one could be had."""


class MassEffect(CouplingStrategy):
    """The simulated tumor swells. Until there is one, the scan's outline stands in for it.

    What healthy tissue shows is the displaced volume. The registration finds it, among the motions
    that all end in the present tumor. A new seed then gets the strength that displaces as much.
    The midline shift shows how much of that volume has herniated below the falx.
    """

    def __init__(self, domain: Domain, brain: Brain, scan: Scan, settings: CoupleSettings) -> None:
        self._least_determinant = _HEADROOM * settings.min_determinant
        self._frame, self._to_atlas = domain.frame, domain.affine @ domain.frame
        self._to_patient = np.linalg.inv(domain.affine[:3, :3]).T
        """Takes rows of the atlas's vectors to the patient's."""
        self._walls, self._landmarks = brain.walls, brain.walls.midline.landmarks
        self._mechanics = Mechanics(brain, domain.backend.forms.elasticity)
        whole, core = scan.image.data[..., 0], scan.image.data[..., int(scan.has_core)]
        parts = binned(padded(scan.image.with_data(np.stack([core, whole - core], -1)), 3.0), 3.0)
        self._outline = Image(parts.data, np.linalg.solve(domain.frame, parts.affine))
        self._tumor = self._outline.with_data(parts.data.sum(axis=3))
        near = padded(self._tumor, 3 * _HALO).blurred(_HALO)
        self._surroundings = near.with_data((4 * near.data).clip(0, 1))
        """With the tissue beside the tumor, where the anatomical map could mimic a mass effect."""
        self._parts: Parts | None = None
        """The simulated tumor's, in the unmoved atlas."""
        self._kept = "volume"
        """The attribute of the load step that a new seed keeps."""
        self._herniation, self._on_bound = 0.0, False

    def prepare(self, anatomy: Deformation, seeking: bool) -> None:
        self.scalar, self.firm = None, self._tumor
        if self.load and not seeking:
            return
        parts, load = self._parts, self.load
        if parts and load:
            self._path = self._mechanics.undo(lambda x: parts(load.shift.pull(x)), self._herniation)
        else:
            self._path = self._of_outline(anatomy)
        place = self._path.place(_VOLUME, load.volume if load else 0, _LAST)
        first, second, _ = self._path.around(place)
        rate = np.linalg.norm(second.shift.back.data - first.shift.back.data)
        length = float(rate) * self._mechanics.grid.voxel_volume**0.5
        self.scalar = ScalarControl(place, _LAST, _LEVER * max(length, 1e-9))
        self.firm = self._surroundings

    def operator(self, space: ImageSpace, image: Slabs, points: NDArray) -> "DisplacedAtlas":
        return DisplacedAtlas(space, self._path, self._to_atlas, image, points)

    def take(self, value: float) -> None:
        self._on_bound = value > 0.98 * _LAST
        self._move_to(value)

    def values(self, image: Slabs, points: NDArray) -> NDArray:
        assert self.load is not None
        return image.sample(self.load.shift.seen_from(self._to_atlas).pull(points))

    def explain(self, shift: MidlineShift, anatomy: Deformation, last: bool) -> Deformation:
        """Set the herniation that makes the shift. The next `follow` plays it.

        The anatomy's velocity holds that shift too, so the next registration starts beyond it,
        which frees a large shift from local minima. The closing iterations could not undo that,
        so the `last` change is taken out of the velocity, and leaves the whole map as it was.
        """
        assert self.load is not None
        imbalance, before = self.load.imbalance, self._herniation
        lacking = np.quantile(np.sign(imbalance) * self._unexplained(shift), _QUANTILE)
        self._herniation = float(np.clip(before + lacking / max(abs(imbalance), 1), 0, 1))
        if not last or self._herniation == before:
            return anatomy
        box, (*earlier, flow) = anatomy.box, anatomy.flows
        points = transform(self._to_atlas.astype(np.float32), box.vertices(np.float32))
        into = (self._herniation - before) * imbalance * np.linalg.inv(self._to_atlas[:3, :3])
        moved = self._mechanics.unit_herniation.sample(points) @ into.T.astype(np.float32)
        velocity = flow.velocity(box) - np.moveaxis(box.vertex_columns.masked(moved), -1, 2)
        return Deformation(box, tuple(earlier)).then(velocity)

    def follow(self, search: SeedSearch) -> None:
        self._parts = swelling_parts(search.concentration(), search.problem.scans[-1].levels)
        place = self._play(self._parts)
        if self._herniation and (allowed := self._allowed(place)) < place:
            # The herniation yields to the bound on det J before the displaced volume does.
            self._herniation *= 0.95 * self._path.at(allowed).volume / self._path.at(place).volume
            place = self._play(self._parts)
        self._move_to(place)

    def arrays(self) -> dict[str, NDArray]:
        values = {f"push_{self._kept}": getattr(self.load, self._kept), "push_held": self._on_bound}
        values["herniation"] = self._herniation
        return {name: np.array(value) for name, value in values.items()}

    def restore(self, arrays: dict[str, NDArray], anatomy: Deformation) -> None:
        """Some released checkpoints hold the strength and not the volume, and go on keeping it."""
        self._kept = "volume" if "push_volume" in arrays else "strength"
        self._herniation = float(arrays.get("herniation", 0))
        self._on_bound = bool(arrays.get("push_held"))
        path = self._path = self._of_outline(anatomy)
        self.load = path.at(path.place(attrgetter(self._kept), float(arrays[f"push_{self._kept}"])))

    def finish(self, anatomy: Deformation, shift: MidlineShift) -> MeasuredMassEffect:
        """Measure the mass effect beside the scan's midline shift, and free the elastic solver."""
        assert self.load is not None
        path, volume, grid = self._path, self.load.volume, self._mechanics.grid
        missed = self._unexplained(shift)[shift.farthest]
        deviation = math.hypot(self._anatomical_noise(anatomy), _LAW * volume, missed)
        near = {
            n: path.at(path.place(_VOLUME, volume + n * deviation, _LAST)) for n in (-2, -1, 1, 2)
        }
        self._mechanics.close()
        metrics, low, high = map(self._measures, (self.load, near[-2], near[2]))
        intervals = {name: [min(low[name], x), max(high[name], x)] for name, x in metrics.items()}
        # These two are fitted to the scan's shift, whatever the volume, and so have no intervals.
        simulated = shift.part(self._at_landmarks(self.load.shift.forth))
        metrics |= {"herniation": self._herniation, "simulated_midline_shift_mm": simulated}
        lattice = Image(grid.points(), np.linalg.solve(self._to_atlas, grid.affine)).grid
        back = self.load.shift.seen_from(self._to_atlas).back
        moved = -back.sample(anatomy.pull(lattice.points().reshape(-1, 3)))
        moved = moved.reshape(*grid.shape, 3) @ self._frame[:3, :3].T.astype(np.float32)
        field = Image(moved, self._frame @ lattice.affine)
        varied = {float(n): near[n] for n in (-1, 1)}
        return MeasuredMassEffect(field, metrics, intervals, varied, self._on_bound)

    def _of_outline(self, anatomy: Deformation) -> LoadPath:
        """The motions that end in the scan's tumor, where the anatomical map puts it."""
        grid, into = self._mechanics.grid, np.linalg.inv(self._to_atlas).astype(np.float32)
        there = anatomy.push(transform(into, grid.points().reshape(-1, 3)))
        parts = Image(self._outline.sample(there).reshape(*grid.shape, 2), grid.affine)
        return self._mechanics.undo(parts.sample, self._herniation)

    def _play(self, parts: Parts) -> float:
        """Take the load path of a tumor, and return the present load's place on it."""
        self._path, kept = self._mechanics.play(parts, self._herniation), attrgetter(self._kept)
        return self._path.place(kept, kept(self.load))

    def _allowed(self, place: float) -> float:
        """That place, or the last one before it that keeps the bound on det J."""
        bound = -self._least_determinant
        return self._path.place(lambda load: -load.shift.least_determinant, bound, place)

    def _move_to(self, place: float) -> None:
        allowed = self._allowed(place)
        self._on_bound |= allowed < place
        self.load = self._path.at(allowed)

    def _at_landmarks(self, displacement: Image) -> NDArray:
        """A displacement of the atlas at the landmarks of its midline, as the patient's vectors."""
        return displacement.sample(self._landmarks) @ self._to_patient

    def _unexplained(self, shift: MidlineShift) -> NDArray:
        """For each landmark, the mm³ that would have to herniate to the left to make up its shift.

        A shift counts the less, the nearer it is to that of a healthy brain.
        """
        assert self.load is not None
        fields = self.load.shift.forth, self._mechanics.unit_herniation
        simulated, rates = (self._at_landmarks(x) @ shift.normal for x in fields)
        seen = shift.distances**3 / (shift.distances**2 + _HEALTHY_SHIFT**2)
        return np.divide(seen - simulated, rates, np.zeros(len(seen)), where=rates < 0)

    def _measures(self, load: LoadStep) -> dict[str, float]:
        """In the patient's millimetres."""
        forth = load.shift.forth.data @ self._to_patient.astype(np.float32)
        return {
            "mass_effect": load.strength,
            "displaced_ml": load.swelling * float(abs(np.linalg.det(self._to_patient))) / 1000,
            "largest_push_mm": float(np.sqrt(np.vecdot(forth, forth).max())),
        }

    def _anatomical_noise(self, anatomy: Deformation) -> float:
        """The mm³ by which a healthy region like the tumor's surroundings differs from the atlas's.

        There the anatomical map keeps volumes, so such a difference passes for swelling. Its spread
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


class DisplacedAtlas:
    """A place on a load path → the displaced atlas at `points` of the box, as a state."""

    def __init__(
        self, space: ImageSpace, path: LoadPath, to_atlas: NDArray, atlas: Slabs, points: NDArray
    ) -> None:
        self._space, self._path, self._atlas = space, path, atlas
        self._pulled = lru_cache(2)(lambda load: load.shift.seen_from(to_atlas).pull(points))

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

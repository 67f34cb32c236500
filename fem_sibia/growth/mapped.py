"""A scan as the model meets it: at a time, through a map, and at the vertices of a box."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.growth.front import Restart, SignedDistance, require_wave
from fem_sibia.growth.model import Levels, Model
from fem_sibia.growth.observation import Measurement, segmentation
from fem_sibia.growth.scan import Focus, Scan
from fem_sibia.growth.solver import ForwardSolver
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.inverse.tape import Field, Term
from fem_sibia.parallel.slabs import in_shares
from fem_sibia.settings.forms import Observation

PointMap = Callable[[NDArray], NDArray]
"""Of points (N, 3). It may be collective."""


@dataclass(frozen=True, eq=False)
class Target:
    """A scan at a solver's vertices: the parts that it has `shown`, and how much each counts."""

    solver: ForwardSolver
    levels: Levels
    shown: dict[str, NDArray]
    weight: NDArray
    measurements: list[Measurement]
    distance: NDArray | None = None
    """Signed, from the outline, if the model is to go on from this scan."""
    hidden: float = 0.0

    def restart(self, model: Model, solver: ForwardSolver | None = None) -> Restart:
        """With the front that the law has for these parameters. `solver` has the same box."""
        solver, threshold = solver or self.solver, self.levels.threshold
        assert self.distance is not None and threshold
        wave = require_wave(self.solver.wave(model, self.shown["tumor"], 0.0), threshold)
        floor = (self.levels.core_threshold or 0) * self.shown["core"]
        room = (self.weight > 0.5) & solver.inside
        return Restart(solver, wave, self.distance, threshold, floor, room, self.hidden)

    def misfits(
        self,
        time: float,
        state: Field,
        coefficients: Mapping[str, Field],
        sharpness: int,
        emphasis: Callable[[float], float],
    ) -> list[Term]:
        """The terms of the measurements at a time. A part of the tumor has an `emphasis`."""
        terms = []
        for measurement in (x for x in self.measurements if x.time == time):
            scale = 1.0
            if measurement.observation.label not in (None, "tumor"):
                part = max(self._volume(measurement.data), 1e-9)
                scale = emphasis(self._volume(self.shown["tumor"]) / part)
            terms.append(measurement.misfit(state, coefficients, sharpness, scale))
        return terms

    def excess(self, state: NDArray) -> float:
        """The volume of a state's concentration, less the tumor's."""
        return self._volume(self.solver.concentration(state) - self.shown["tumor"])

    def _volume(self, values: NDArray) -> float:
        box = self.solver.box
        return box.vertex_columns.sum((values * self.weight).sum()) * box.cell_volume


def dilated(image: Image, points: NDArray, margin: float) -> NDArray:
    """An image at some points, with its outlines moved outwards along each axis by `margin`."""
    found, extreme = image.sample(points), np.maximum if margin > 0 else np.minimum
    for offset in margin * np.vstack([np.eye(3), -np.eye(3)]):
        found = extreme(found, image.sample(points + offset.astype(points.dtype)))
    return found


def _same(points: NDArray) -> NDArray:
    return points


def _ones(points: NDArray) -> NDArray:
    return np.ones(len(points), np.float32)


@dataclass(frozen=True, eq=False)
class MappedScan:
    """A scan, with the maps between it and the brain that the tumor grows in."""

    scan: Scan
    image: Image
    """The scan's, at the resolution of the run."""
    levels: Levels = Levels()
    time: float = 1.0
    to_scan: PointMap = _same
    from_scan: PointMap = _same
    swelling: PointMap = _ones
    """How much larger the tissue at a point of that brain is in the scan, by the mass effect."""
    margins: tuple[float, float] = (0.0, 0.0)
    """Millimetres by which the outlines of the tumor and of its core are moved outwards."""
    distance: SignedDistance | None = None
    """From its outline, if the model is to go on from this scan."""
    hidden: float = 0.0
    """The concentration up to which the model then keeps cells that the scan does not show."""
    counted: PointMap = _ones
    """1 at the points of the scan that the model is fitted to, and 0 at those that are held out."""

    def on(self, solver: ForwardSolver) -> Target:
        box, there, image = solver.box, self.to_scan(solver.points), self.image

        def at_vertices(values: NDArray) -> NDArray:
            masked = box.vertex_columns.masked(values.reshape(box.vertex_shape))
            return np.ascontiguousarray(masked, solver.dtype)

        values = image.sample(there)
        if any(self.margins):
            self._move_outlines(values, there)
        tumor, core, cavity = values.T
        shown = {"tumor": at_vertices(tumor), "core": at_vertices(core)}
        # Nobody knows what was in a cavity.
        weight = at_vertices((1 - cavity) * self.swelling(solver.points) * self.counted(there))
        measurements = []
        for name, observation in self._observations(solver).items():
            own = weight
            if observation.label == "necrosis" and self.scan.necrosis:
                shown["necrosis"] = at_vertices(self.scan.necrosis.sample(there))
            if observation.mask is not None:
                mask = observation.mask.sample(there)
                own = at_vertices(mask) * weight * solver.inside
            if observation.label is None:
                data = at_vertices(observation.data.sample(there) / np.maximum(mask, 1e-6))
                if not box.vertex_columns.sum(own.sum()):
                    raise InputError(
                        f"the observation {name} has no data in the tissue around the tumor; align "
                        "it and its mask with the scan"
                    )
            elif observation.label in shown:
                data = shown[observation.label]
            else:
                continue
            time = observation.time or self.time
            measurements.append(
                Measurement(solver, name, observation, data, own, self.levels, time)
            )
        target = Target(solver, self.levels, shown, weight, measurements)
        if self.distance is None:
            return target
        distance = self.distance.sample(there, self.margins[0]).astype(solver.dtype)
        return replace(target, distance=distance.reshape(weight.shape), hidden=self.hidden)

    def _move_outlines(self, values: NDArray, points: NDArray) -> None:
        """Dilate or erode the tumor's and the core's channel by their `margins`, in place."""
        reach = np.ceil(max(map(abs, self.margins)) / self.image.grid.spacing) + 1
        wide = self.image.grid.part(-reach, self.image.grid.shape + reach)
        near = np.flatnonzero(Image(np.ones(wide.shape, np.float32), wide.affine).sample(points))
        for channel, margin in enumerate(self.margins):
            part = self.image.with_data(self.image.data[..., channel].copy())
            values[near, channel] = dilated(part, points[near], margin)

    def _observations(self, solver: ForwardSolver) -> dict[str, Observation]:
        """Those with an image belong to one scan, and those of a segmentation to every scan."""
        theirs = solver.law.forms.observations
        every = {name: x for name, x in theirs.items() if x is None or x.label}
        found = {**segmentation(self.levels), **self.scan.observations, **every}
        return {name: x for name, x in found.items() if x is not None}

    def carried(self, image: Image, grid: Grid, comm: MPI.Comm) -> Image:
        """An image of the scan's space, on a grid of the brain that the tumor grows in."""

        def values(part: Grid) -> NDArray:
            return image.sample(self.to_scan(part.points().reshape(-1, 3))).reshape(part.shape)

        return in_shares(grid, comm, values)

    def foci(self) -> list[Focus]:
        """The scan's, in the brain that the tumor grows in."""
        foci = self.scan.foci
        points = self.from_scan(np.concatenate([focus.points for focus in foci]).astype(np.float32))
        ends = np.cumsum([len(focus.points) for focus in foci])[:-1]
        shrunk = np.split(1 / self.swelling(points), ends)
        middles = self.from_scan(np.array([focus.middle for focus in foci], np.float32))
        moved = zip(foci, np.split(points.astype(float), ends), shrunk, middles, strict=True)
        return [
            replace(focus, points=own, volume=focus.volume * float(share.mean()), middle=middle)
            for focus, own, share, middle in moved
        ]

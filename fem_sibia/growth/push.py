"""The push of a swelling tumor: the flow of a few velocities, each an elastic solve.

A flow, and not one displacement, since a core may swell tenfold. Everything here is on coarse
lattices, and whole on every rank.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.growth.tumor import volume_changes
from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.imaging.pyramid import binned, padded
from fem_sibia.imaging.walls import Walls
from fem_sibia.maps.flows import Shift

_SPACING = 6.0
"""Millimetres, of the elastic mesh. The flows are traced on a lattice twice as fine."""
_SHEAR = 1.0, 0.5
_BULK = 20.0, 0.01
"""Moduli of tissue and of CSF, over tissue's shear modulus."""
_MOST_DRAINED = 0.5
"""The share of a tumor's new volume that the sulci under it may give up."""
_STRENGTHS = (0.0, 0.46, 0.92, 1.38, 1.84, 2.3, 3.9, 5.5, 7.1)
"""The γ at which a path is computed: up to the core's limit, and then on with the oedema."""
_LONGEST_STEP = 0.46
"""In the logarithm of a swelling."""


@dataclass(frozen=True, eq=False)
class PushPath:
    """The pushes of growing strength that all end in one tumor, as a smooth family.

    A `place` along the path counts its steps, and so grows about evenly with the displacement.
    """

    strengths: NDArray
    shifts: Sequence[Shift]

    def at(self, place: float) -> Shift:
        weights = self._basis(place)
        return Shift(self._blend("back", weights), self._blend("forth", weights))

    def back(self, place: float) -> Image:
        """Six channels: `at(place).back`, and its derivative by the place."""
        both = [self._blend("back", self._basis(place, order)) for order in (0, 1)]
        return both[0].with_data(np.concatenate([image.data for image in both], axis=3))

    def strength(self, place: float) -> float:
        """γ."""
        return float(np.interp(place, np.arange(len(self.strengths)), self.strengths))

    def place(self, strength: float) -> float:
        return float(np.interp(strength, self.strengths, np.arange(len(self.strengths))))

    def end(self, least_determinant: float) -> float:
        """The last place where the way back keeps det J above a bound."""
        least = np.minimum.accumulate([shift.least_determinant for shift in self.shifts])
        return float(np.interp(-least_determinant, -least, np.arange(len(least))))

    @cached_property
    def _basis(self) -> Any:
        from scipy.interpolate import CubicSpline

        return CubicSpline(np.arange(len(self.shifts)), np.eye(len(self.shifts)))

    def _blend(self, name: str, weights: NDArray) -> Image:
        images = [getattr(shift, name) for shift in self.shifts]
        data = np.zeros_like(images[0].data)
        for weight, image in zip(weights.astype(np.float32), images, strict=True):
            data += weight * image.data
        return images[0].with_data(data)


class Mechanics:
    """A brain as an elastic body in its skull. Methods are collective; `close` it when done.

    `frame` takes the coordinates to work in to the world of `tissues`.
    """

    def __init__(
        self,
        tissues: Image,
        walls: Walls,
        frame: NDArray,
        comm: MPI.Comm,
        law: Callable[..., Any] | None = None,
    ) -> None:
        from fem_sibia.backends.assembled.elasticity import Elasticity

        tissues, step = binned(tissues.cropped(0), _SPACING / 2), _SPACING / 2
        corners = transform(np.linalg.inv(frame), tissues.grid.corners()) / _SPACING
        low, high = (
            np.floor(corners.min(axis=0) + 1e-3) - 1,
            np.ceil(corners.max(axis=0) - 1e-3) + 1,
        )
        self.grid = Grid((1, 1, 1), np.diag([step] * 3 + [1.0])).part(2 * low, 2 * high + 1)
        """The fine lattice."""
        self._points = self.grid.points()
        world = transform(frame, self._points)
        solid = tissues.sample(world)[..., :2].sum(axis=3)
        brain = np.maximum(walls.zones.sample(world)[..., 2], solid)
        self._fluid = brain - solid
        brain, fluid = _cell_means(brain), _cell_means(self._fluid)
        inside = np.round(brain, 3) > 0.25
        fluid = (fluid / np.maximum(brain, 0.25)).clip(0, 1)
        # Fluid yields before the tissue beside it does, so their compliances add.
        mu, bulk = (1 / ((1 - fluid) / firm + fluid / soft) for firm, soft in (_SHEAR, _BULK))
        self._elasticity = Elasticity(comm, _SPACING, inside, mu, bulk - 2 / 3 * mu, law)

    def close(self) -> None:
        self._elasticity.close()

    def undo(self, parts: Image) -> PushPath:
        """The pushes that end in a tumor, whose core and oedema are the channels of `parts`.

        They are found backwards in time, so that each is the start of the next stronger one.
        """
        steps = np.diff([volume_changes(strength) for strength in _STRENGTHS], axis=0)
        sources = (parts.with_data(parts.data @ -step) for step in steps)
        shifts = [Shift(shift.forth, shift.back) for shift in self._flows(sources)]
        return PushPath(np.array(_STRENGTHS), shifts)

    def play(self, stages: Sequence[Image]) -> Iterator[Shift]:
        """The push at each stage: both `volume_changes` so far, where the tissue was at first."""
        reached = [
            binned(padded(stage, _SPACING), _SPACING / 2).resampled(self.grid).data
            for stage in stages
        ]
        changes = np.diff(reached, axis=0, prepend=np.float32(0))
        counts = [int(np.ceil(abs(change[..., 0]).max() / _LONGEST_STEP)) for change in changes]
        shifts = self._flows(
            Image(change / count, self.grid.affine)
            for change, count in zip(changes, counts, strict=True)
            for _ in range(count)
        )
        shift = next(shifts)
        for count in counts:
            for _ in range(count):
                shift = next(shifts)
            yield shift

    def _flows(self, sources: Iterator[Image]) -> Iterator[Shift]:
        """No motion, and then the motion after each source. Sources move with the tissue."""
        still = Image(np.zeros_like(self._points), self.grid.affine)
        shift, velocity = Shift(still, still), None
        yield shift
        for source in sources:
            # The source acts from where it will be half way, going by the last velocity.
            for _ in range(2 if velocity is None else 1):
                middle = self._points if velocity is None else self._points - velocity.data / 2
                velocity = self._velocity(*np.moveaxis(source.sample(shift.pull(middle)), -1, 0))
            assert velocity is not None
            shift = shift.then(velocity)
            yield shift

    def _velocity(self, swelling: NDArray, closing: NDArray) -> Image:
        from scipy import ndimage

        drained = self._fluid * closing
        share = min(_MOST_DRAINED * abs(swelling.sum()) / max(abs(drained.sum()), 1e-9), 1.0)
        coarse = self._elasticity.velocity(_cell_means(swelling - share * drained))
        fine = Image(coarse, self.grid.affine @ np.diag([2, 2, 2, 1])).resampled(self.grid)
        # Without the kinks at the faces of the cubes, which would show in det J.
        for axis in range(3):
            ndimage.correlate1d(fine.data, [0.2, 0.6, 0.2], axis, fine.data, mode="constant")
        return fine


def _cell_means(values: NDArray) -> NDArray:
    """From the vertices of the fine lattice to the cubes of the elastic mesh."""
    for _ in range(3):
        values = np.moveaxis(values[:-2:2] + 2 * values[1:-1:2] + values[2::2], 0, -1) / 4
    return values

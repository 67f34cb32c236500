"""The map that a sequence of velocities makes, followed along its characteristics."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging.image import Image
from fem_sibia.maps import kernels
from fem_sibia.parallel.box import Box
from fem_sibia.parallel.slabs import Slabs

_STEPS_PER_CELL = 1.0


@dataclass(frozen=True, eq=False)
class Flow:
    """A stationary velocity, in cells per unit time, on a box's vertices."""

    field: Slabs
    spacing: float
    speed: float
    """Of the fastest component anywhere."""

    @classmethod
    def of(cls, box: Box, velocity: NDArray) -> "Flow":
        """A 2D velocity is repeated through a box that is one cell thick."""
        if velocity.ndim == 3:
            velocity = np.pad(velocity, ((0, 0), (0, 0), (0, 1)))[..., None].repeat(2, axis=3)
        data = np.ascontiguousarray(np.moveaxis(velocity, 2, -1), np.float32)
        field = Slabs(box.vertex_columns, data / np.float32(box.spacing), box.scale)
        return cls(field, box.spacing, box.vertex_columns.max(abs(field.data).max()))

    @classmethod
    def restored(cls, box: Box, whole: NDArray) -> "Flow":
        """From `collect`'s array, on any number of ranks."""
        if whole.shape[:3] != box.grid.shape:
            raise InputError(
                "the checkpoint's brain had another outline than these inputs now give; start "
                "again with --force in place of --resume"
            )
        field = Slabs(box.vertex_columns, whole[box.vertex_columns.patch].copy(), box.scale)
        return cls(field, box.spacing, float(abs(whole).max()))

    def collect(self) -> NDArray:
        """The whole field, on rank 0."""
        return self.field.columns.collect(self.field.data)

    def velocity(self, box: Box) -> NDArray:
        """In millimetres, at the vertices of a box with the same frame."""
        values = self.field.sample(box.vertices(np.float32).reshape(-1, 3)) * self.spacing
        values = box.vertex_columns.masked(values.reshape(*box.vertex_shape, 3))
        return np.ascontiguousarray(np.moveaxis(values, -1, 2))

    def carry(self, points: NDArray, time: float) -> None:
        """Move points (N, 3) of the box's coordinates, in place. Collective."""
        data, _, first = self.field.near(points, self.speed * self.spacing * abs(time))
        steps = max(math.ceil(_STEPS_PER_CELL * self.speed), 1)
        kernels.flow(data, first, self.spacing, time, steps, points)


@dataclass(frozen=True, eq=False)
class Shift:
    """A smooth motion, whole on every rank: displacements on a cubic lattice along the axes."""

    back: Image
    """From where tissue is to where it was."""
    forth: Image

    @property
    def fields(self) -> tuple[Image, Image]:
        return self.back, self.forth

    def seen_from(self, frame: NDArray) -> "Shift":
        """For `pull` and `push` in the coordinates that `frame` takes to this one's."""
        into = np.linalg.inv(frame)
        axes = into[:3, :3].T.astype(np.float32)
        return Shift(*(Image(x.data @ axes, into @ x.affine) for x in self.fields))

    def pull(self, points: NDArray) -> NDArray:
        return points + self.back.sample(points)

    def push(self, points: NDArray) -> NDArray:
        return points + self.forth.sample(points)

    def then(self, velocity: Image) -> "Shift":
        """Followed by the flow of a velocity on the same lattice."""
        points, corner = velocity.grid.points(), velocity.affine[:3, 3].astype(np.float32)
        spacing = float(velocity.affine[0, 0])
        field = velocity.data / np.float32(spacing)
        steps = max(math.ceil(_STEPS_PER_CELL * abs(field).max()), 1)
        earlier, later = points - corner, points - corner + self.forth.data
        for moved, time in ((earlier, -1.0), (later, 1.0)):
            kernels.flow(field, np.zeros(2, int), spacing, time, steps, moved.reshape(-1, 3))
        ends = self.pull(earlier + corner), later + corner
        return Shift(*(velocity.with_data(end - points) for end in ends))

    @cached_property
    def least_determinant(self) -> float:
        """Of the way back."""
        return float(determinants(self.back).data.min())

    def swelling(self, points: NDArray) -> NDArray:
        """The factor by which the tissue that was at some points has grown."""
        return 1 + self._growth.sample(points)

    @cached_property
    def _growth(self) -> Image:
        ratio = determinants(self.forth)
        return ratio.with_data(ratio.data - 1)


def determinants(field: Image) -> Image:
    """det J of a displacement on a cubic lattice along the axes, at the centres of its cells."""
    mean = kernels.determinants(field.data / np.float32(field.affine[0, 0]))[1]
    return Image(mean, field.grid.part((0.5, 0.5, 0.5), np.add(mean.shape, 0.5)).affine)


class Deformation:
    """Where the flows, in order, take an image's values from: it ends as image(x + u(x)).

    u is traced from the vertices of `box`, and is trilinear between them. Members are collective.
    """

    def __init__(self, box: Box, flows: tuple[Flow, ...] = ()) -> None:
        self.box, self.flows = box, flows

    def then(self, velocity: NDArray) -> "Deformation":
        """Followed by transport with a velocity on this box."""
        return Deformation(self.box, (*self.flows, Flow.of(self.box, velocity)))

    def on(self, box: Box) -> "Deformation":
        """Traced from the vertices of another box with the same frame."""
        return self if box is self.box else Deformation(box, self.flows)

    @cached_property
    def displacement(self) -> Slabs:
        """u, in millimetres. An image moves with the flow, so its values come from upstream."""
        return self._traced(self.flows[::-1], -1.0)

    @cached_property
    def inverse(self) -> Slabs:
        """The same for the inverse map, which is how points move with the image."""
        return self._traced(self.flows, 1.0)

    def pull(self, points: NDArray) -> NDArray:
        """x + u(x), for points (N, 3)."""
        return points + self.displacement.sample(points) if self.flows else points

    def push(self, points: NDArray) -> NDArray:
        return points + self.inverse.sample(points) if self.flows else points

    @cached_property
    def determinants(self) -> NDArray:
        """The mean det J in each cell of this rank's patch, all over which u is traced."""
        return kernels.determinants(self.displacement.data / np.float32(self.box.spacing))[1]

    @property
    def least_determinant(self) -> float:
        """The greatest compression of a cell: the least ratio of its volumes."""
        return -self.box.cell_columns.max(-self.determinants.min())

    def share_below(self, bound: float) -> float:
        """Of the cells, those whose mean det J is below a bound."""
        columns = self.box.cell_columns
        return columns.sum(columns.masked(self.determinants < bound).sum()) / math.prod(
            self.box.cells
        )

    def _traced(self, flows: tuple[Flow, ...], time: float) -> Slabs:
        vertices = self.box.vertices(np.float32)
        points = vertices.copy()
        for flow in flows:
            flow.carry(points.reshape(-1, 3), time)
        points -= vertices
        return Slabs(self.box.vertex_columns, points, self.box.scale)


class Shifted(Deformation):
    """A deformation of an image that a shift has moved first."""

    def __init__(self, shift: Shift, rest: Deformation) -> None:
        super().__init__(rest.box, rest.flows)
        self._shift, self._rest = shift, rest

    def pull(self, points: NDArray) -> NDArray:
        return self._shift.pull(self._rest.pull(points))

    def push(self, points: NDArray) -> NDArray:
        return self._rest.push(self._shift.push(points))

    def _traced(self, flows: tuple[Flow, ...], time: float) -> Slabs:
        vertices = self.box.vertices(np.float32)
        moved = (self.push if time > 0 else self.pull)(vertices.reshape(-1, 3))
        field = moved.reshape(vertices.shape) - vertices
        field[self.box.boundary()] = 0
        return Slabs(self.box.vertex_columns, field, self.box.scale)

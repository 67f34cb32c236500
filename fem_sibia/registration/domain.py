"""The nested boxes on which two images are registered, coarse to fine."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.backends.choice import Backend
from fem_sibia.backends.interface import ImageSpace
from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.imaging.pyramid import binned, padded
from fem_sibia.parallel.box import Box, Extent, lattice_frame
from fem_sibia.parallel.slabs import Slabs
from fem_sibia.runtime.ranks import on_root

_SURVEY = 4.0
"""Millimetres: the resolution at which the brains' outlines are kept."""
BLUR = 0.4
"""The standard deviation of the filter against aliasing, in voxels of a level."""
_MARGIN = 4.0
"""Millimetres between the brains and the boundary, where the velocity is zero."""
_FREEDOM = 1 / 8
"""The same around any other image, as a share of its size."""


@dataclass(frozen=True, eq=False)
class Level:
    """One resolution. In 2D the box is one cell thick, and the space lives on its base."""

    voxel: float
    """The resolution, in millimetres."""
    box: Box
    space: ImageSpace

    @property
    def points(self) -> NDArray:
        """Where the space's unknowns lie in the box (N, 3)."""
        points = self.space.points
        return points if points.shape[1] == 3 else np.pad(points, ((0, 0), (0, 1)))

    def velocity(self, field: NDArray) -> NDArray:
        """A field (X, Y, Z, 3) at the box's vertices, in the layout of the space's velocities."""
        field = np.moveaxis(field, -1, 2) if self.space.box.dimension == 3 else field[:, :, 0, :2]
        return np.ascontiguousarray(field, self.space.dtype)

    def by_cell(self, values: NDArray) -> NDArray:
        """A value in each cell of the box, in the shape of the space's cells."""
        return values.reshape(self.space.box.cell_shape)


class Hierarchy(ABC):
    """Boxes of one extent, whose resolutions are the finest times a power of two.

    `affine` takes the fixed world to the moving one.
    """

    def __init__(self, extent: Extent, affine: NDArray, backend: Backend, comm: MPI.Comm) -> None:
        self._extent, self.frame = extent, extent.frame
        self.affine, self.backend, self.comm = affine, backend, comm
        self._boxes: dict[float, Box] = {}

    @abstractmethod
    def level(self, voxel: float) -> Level:
        """A new space at a resolution."""

    @abstractmethod
    def occupied(self, grid: Grid, margin: float) -> NDArray:
        """Which points of a grid in the box's coordinates are within `margin` of either image."""

    @abstractmethod
    def _partitioned(self, voxel: float) -> Box: ...

    def box(self, voxel: float) -> Box:
        if voxel not in self._boxes:
            self._boxes[voxel] = self._partitioned(voxel)
        return self._boxes[voxel]

    def with_backend(self, backend: Backend) -> Self:
        """The same boxes, for a back end with the same cells."""
        other = copy(self)
        other.backend = backend
        return other

    def fixed(self, image: Image, voxel: float, blur: float = BLUR) -> Slabs:
        """A fixed image at a resolution, for sampling at points of the box."""
        return self._shared(image, voxel, blur).seen_from(self.frame)

    def moving(self, image: Image, voxel: float, blur: float = BLUR) -> Slabs:
        """A moving image likewise, through the affine."""
        return self._shared(image, voxel, blur).seen_from(self.affine @ self.frame)

    def _shared(self, image: Image, voxel: float, blur: float) -> Slabs:
        def coarser() -> Image:
            return padded(binned(image, voxel / 2), voxel).blurred(blur * voxel)

        fine = voxel > 1.4 * image.grid.spacing.min()
        level = on_root(self.comm, coarser) if fine else image
        return Slabs.share(level, self.comm, self.backend.dtype)


class ImageDomain(Hierarchy):
    """A box around the whole of a 2D or 3D fixed image, whose voxels are about 1 long.

    The velocity is zero on the boundary, so a margin lets the image's own border move.

    Attributes:
        voxels: The number of voxels in the box at the finest resolution.
        reach: How far the box may extend beyond the image.
    """

    def __init__(
        self,
        fixed: Image,
        dimension: int,
        resolutions: Sequence[float],
        backend: Backend,
        comm: MPI.Comm,
    ) -> None:
        self._dimension, step = dimension, 2 * max(resolutions)
        frame = lattice_frame(fixed)
        corners = transform(np.linalg.inv(frame), fixed.grid.corners())
        low, length = corners.min(axis=0) - 0.5, np.ptp(corners, axis=0) + 1
        margin = _FREEDOM * length[:dimension].prod() ** (1 / dimension)
        size = step * np.ceil((length + 2 * margin) / step - 1e-3).clip(2)
        self.reach = float((size - length)[:dimension].max() / 2 + 1)
        low -= np.floor((size - length) / 2 + 1e-3)
        low += 0.5 * (min(resolutions) < 1)  # cells finer than two voxels have vertices on them
        if dimension == 2:  # the image lies midway through the finest box's one layer of cells
            size[2] = min(resolutions) * backend.voxels_per_cell
            low[2] = -size[2] / 2
        frame[:3, 3] = transform(frame, low)
        self.voxels = float(np.prod(size[:dimension] / min(resolutions)))
        super().__init__(Extent(frame, size), np.eye(4), backend, comm)

    def level(self, voxel: float) -> Level:
        box = self.box(voxel)
        own = box if self._dimension == 3 else box.base()
        return Level(voxel, box, self.backend.image_space(own))

    def occupied(self, grid: Grid, margin: float) -> NDArray:
        return np.ones(grid.shape, bool)

    def _partitioned(self, voxel: float) -> Box:
        spacing = voxel * self.backend.voxels_per_cell
        return Box(self.comm, self._extent.cells(spacing).clip(1), spacing, self.frame)


class Domain(Hierarchy):
    """A box along the fixed image's axes that holds both brains after the affine step."""

    def __init__(
        self,
        moving: Image,
        fixed: Image,
        affine: NDArray,
        resolutions: Sequence[float],
        backend: Backend,
        comm: MPI.Comm,
    ) -> None:
        frame = lattice_frame(fixed)
        if backend.voxels_per_cell == 2:  # cubes of whole voxels; tetrahedra join voxel centres
            frame[:3, 3] = transform(frame, [-min(resolutions) / 2] * 3)
        outlines = [_outline(fixed, np.eye(4)), _outline(moving, affine)]
        points = [transform(image.affine, np.argwhere(image.data)) for image in outlines]
        step = max(resolutions) * backend.voxels_per_cell
        extent = Extent.around(frame, np.concatenate(points), _MARGIN + _SURVEY / 2, step)
        super().__init__(extent, affine, backend, comm)
        self._outlines = [
            Image(image.data, np.linalg.solve(self.frame, image.affine)) for image in outlines
        ]

    def level(self, voxel: float) -> Level:
        box = self.box(voxel)
        support = self.occupied(cell_centres(box), max(box.spacing, _SURVEY))
        return Level(voxel, box, self.backend.image_space(box, support))

    def _partitioned(self, voxel: float) -> Box:
        spacing = voxel * self.backend.voxels_per_cell
        cells = self._extent.cells(spacing)
        nx, ny, nz = (int(n) for n in np.ceil(self._extent.size / _SURVEY))
        survey = Grid((nx, ny, nz), np.diag([_SURVEY] * 3 + [1.0]))
        depth = Image(self.occupied(survey, _SURVEY).mean(axis=2, keepdims=True), survey.affine)
        centres = (np.moveaxis(np.indices((*cells[:2], 1)), 0, -1) + [0.5, 0.5, 0]) * spacing
        # Transport and misfits skip the empty cells, but transforms and penalties do not.
        return self._extent.box(self.comm, spacing, 0.5 + depth.sample(centres)[..., 0])

    def occupied(self, grid: Grid, margin: float) -> NDArray:
        near = np.zeros(grid.shape, bool)
        for outline in self._outlines:
            wide = padded(outline, margin)
            for _ in range(round(margin / _SURVEY) - 1):
                wide = wide.with_data(_dilated(wide.data))
            near |= wide.resampled(grid).data > 0.01
        return near


def cell_centres(box: Box) -> Grid:
    """Those of this rank's patch, in the box's coordinates."""
    start = box.first + 0.5
    return Grid(box.grid.shape, box.scale).part(start, start + box.cell_shape)


def _outline(image: Image, affine: NDArray) -> Image:
    """The coarse support of an image, in the coordinates that `affine` takes to its world."""
    coarse = binned(image, _SURVEY)
    amount = abs(coarse.data).reshape(*coarse.grid.shape, -1).sum(axis=3)
    inside = amount > 0.02 * np.median(amount[amount > 0])
    return Image(inside.astype(np.float32), np.linalg.solve(affine, coarse.affine))


def _dilated(mask: NDArray) -> NDArray:
    shifted = [np.roll(mask, step, axis) for axis in range(3) for step in (-1, 1)]
    return np.maximum.reduce([mask, *shifted])

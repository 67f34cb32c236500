"""The nested boxes on which two brains are registered, coarse to fine."""

from collections.abc import Sequence
from dataclasses import dataclass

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


@dataclass(frozen=True, eq=False)
class Level:
    voxel: float
    """The resolution, in millimetres."""
    box: Box
    space: ImageSpace


class Domain:
    """A box along the fixed image's axes that holds both brains after the affine step.

    `affine` takes the fixed world to the moving one. Each resolution must be the finest times a
    power of two.
    """

    def __init__(
        self,
        moving: Image,
        fixed: Image,
        affine: NDArray,
        resolutions: Sequence[float],
        backend: Backend,
        comm: MPI.Comm,
    ) -> None:
        self.affine, self.backend, self.comm = affine, backend, comm
        frame = lattice_frame(fixed)
        if backend.voxels_per_cell == 2:  # cubes of whole voxels; tetrahedra join voxel centres
            frame[:3, 3] = transform(frame, [-min(resolutions) / 2] * 3)
        outlines = [_outline(fixed, np.eye(4)), _outline(moving, affine)]
        points = [transform(image.affine, np.argwhere(image.data)) for image in outlines]
        step = max(resolutions) * backend.voxels_per_cell
        self._extent = Extent.around(frame, np.concatenate(points), _MARGIN + _SURVEY / 2, step)
        self.frame = self._extent.frame
        self._boxes: dict[float, Box] = {}
        self._outlines = [
            Image(image.data, np.linalg.solve(self.frame, image.affine)) for image in outlines
        ]

    def level(self, voxel: float) -> Level:
        box = self.box(voxel)
        support = self.occupied(cell_centres(box), max(box.spacing, _SURVEY))
        return Level(voxel, box, self.backend.image_space(box, support))

    def box(self, voxel: float) -> Box:
        if voxel not in self._boxes:
            self._boxes[voxel] = self._partitioned(voxel)
        return self._boxes[voxel]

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
        """Which points of a grid in the box's coordinates are within `margin` of either brain."""
        near = np.zeros(grid.shape, bool)
        for outline in self._outlines:
            wide = padded(outline, margin)
            for _ in range(round(margin / _SURVEY) - 1):
                wide = wide.with_data(_dilated(wide.data))
            near |= wide.resampled(grid).data > 0.01
        return near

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

"""The healthy tissue that a tumor grows in."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.imaging.image import Image
from fem_sibia.imaging.pyramid import binned
from fem_sibia.imaging.walls import Walls
from fem_sibia.parallel.box import Box, Extent, lattice_frame
from fem_sibia.parallel.slabs import Slabs
from fem_sibia.runtime.ranks import on_root


@dataclass(frozen=True, eq=False)
class Brain:
    """A healthy brain's tissues, shared among the ranks, at several resolutions."""

    tissues: Image
    """Whole, cropped and turned to RAS."""
    levels: dict[float, Slabs]
    walls: Walls
    comm: MPI.Comm

    @classmethod
    def share(
        cls,
        tissues: Image,
        resolutions: Iterable[float],
        comm: MPI.Comm,
        walls_of: Callable[[Image], Walls] = Walls.of,
    ) -> "Brain":
        def prepare() -> tuple[Image, dict[float, Image], Walls]:
            own = tissues.cropped(0).canonical()
            return own, {voxel: binned(own, voxel) for voxel in sorted(resolutions)}, walls_of(own)

        own, images, walls = on_root(comm, prepare)
        return cls(own, {voxel: Slabs.share(x, comm) for voxel, x in images.items()}, walls, comm)

    def add_level(self, voxel: float) -> None:
        """Collective."""
        image = on_root(self.comm, lambda: binned(self.tissues, voxel))
        self.levels[voxel] = Slabs.share(image, self.comm)

    @cached_property
    def frame(self) -> NDArray:
        return lattice_frame(self.tissues)

    def box(self, resolution: float, around: NDArray | None = None, margin: float = 0.0) -> Box:
        """The brain's box, or its part within `margin` of some points, on the same lattice."""
        extent = Extent.around(self.frame, self.tissues.grid.corners(), resolution, resolution)
        if around is not None:
            extent = extent.part(around, margin, resolution)
        return extent.box(self.comm, resolution)

    def lattice(self, spacing: float) -> Box:
        """A box over the whole brain that every rank has for itself, for a field of parameters."""
        extent = Extent.around(self.frame, self.tissues.grid.corners(), spacing, spacing)
        return extent.box(MPI.COMM_SELF, spacing)

    def tissue(self, box: Box, sulci: float) -> NDArray:
        """At the vertices, with that share of CSF as grey matter, and none in the walls."""
        points = box.local_grid.points().reshape(-1, 3)
        tissue = self.levels[box.spacing].sample(points)
        if sulci:
            fluid, wall = self.walls.shares(points, tissue, box.spacing)
            tissue[:, 0] += sulci * fluid
            tissue[wall] = 0
        # Rounding takes the noise of the coordinates out of a comparison with LEAST_TISSUE.
        return np.round(tissue.reshape(*box.vertex_shape, 3), 3)

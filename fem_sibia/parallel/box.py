"""Uniform boxes of cubic cells, whose columns along the last axis are shared among the ranks."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.parallel import partition
from fem_sibia.parallel.columns import Columns

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh


class Box:
    """`cells` cubes (squares in 2D) of edge `spacing`, with a vertex at the box's own origin.

    `frame` is the rigid motion that places the box's coordinates, in millimetres, in the world.
    `work` is the relative cost of each column of cells.

    Values at the vertices are arrays (X, Y, Z) on this rank's patch, and a velocity is
    (X, Y, 3, Z), or (X, Y, 2) in 2D, with components along the box's axes.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        cells: Sequence[int] | NDArray,
        spacing: float,
        frame: NDArray | None = None,
        work: NDArray | None = None,
    ) -> None:
        self.comm = comm
        self.cells = tuple(int(n) for n in cells)
        self.spacing = float(spacing)
        self.frame = np.eye(4) if frame is None else frame
        self.dimension = len(self.cells)
        self.cell_volume = self.spacing**self.dimension

        owners = partition.owners(comm, np.ones(self.cells[:2]) if work is None else work)
        self.cell_columns = Columns.with_halos(comm, owners)
        self.vertex_columns = self.cell_columns.corners()
        self.cell_shape = (*self.cell_columns.shape, *self.cells[2:])
        self.vertex_shape = tuple(n + 1 for n in self.cell_shape)
        self.first = np.pad(self.cell_columns.low, (0, self.dimension - 2))
        """The index of the patch's first cell, and of its first vertex."""

    def base(self) -> "Box":
        """The 2D box under this one, whose columns have the same owners."""
        base = copy(self)
        base.cells, base.cell_shape = self.cells[:2], self.cell_shape[:2]
        base.vertex_shape, base.first = self.vertex_shape[:2], self.first[:2]
        base.dimension, base.cell_volume = 2, self.spacing**2
        return base

    @property
    def velocity_shape(self) -> tuple[int, ...]:
        shape = self.vertex_shape
        return (*shape[:2], self.dimension, *shape[2:])

    @property
    def scale(self) -> NDArray:
        """The affine from a vertex's index to the box's coordinates."""
        return np.diag([*[self.spacing] * 3, 1.0])

    @cached_property
    def grid(self) -> Grid:
        """All the vertices, in the world."""
        nx, ny, nz = (n + 1 for n in self.cells)
        return Grid((nx, ny, nz), self.frame @ self.scale)

    @cached_property
    def local_grid(self) -> Grid:
        """The vertices of this rank's patch, in the world."""
        return self.grid.part(self.first, self.first + self.vertex_shape)

    def vertices(self, dtype: Any = np.float64) -> NDArray:
        """The same (X, Y, Z, 3), in the box's coordinates."""
        index = np.moveaxis(np.indices(self.vertex_shape, dtype), 0, -1) + self.first.astype(dtype)
        return np.ascontiguousarray(index * self.spacing)

    def boundary(self) -> NDArray:
        """Which vertices of the patch are on the boundary."""
        on = np.ones(self.vertex_shape, bool)
        on[tuple(map(slice, np.maximum(1 - self.first, 0), self.cells - self.first))] = False
        return on

    def interior(self) -> NDArray:
        """Which vertices of the patch are this rank's, and off the boundary."""
        return self.vertex_columns.masked(~self.boundary())

    def create_mesh(self, simplices: bool) -> "Mesh":
        """The DOLFINx mesh: the cubes themselves, or six tetrahedra (two triangles) in each."""
        from dolfinx import mesh

        corners = [np.zeros(self.dimension), self.spacing * np.array(self.cells)]
        names = {2: ("quadrilateral", "triangle"), 3: ("hexahedron", "tetrahedron")}
        cell = mesh.CellType[names[self.dimension][simplices]]
        vertices = self.dimension + 1 if simplices else 2**self.dimension
        # DOLFINx numbers the vertices along x first, except for quadrilaterals.
        across = cell == mesh.CellType.quadrilateral
        strides = (self.cells[1] + 1, 1) if across else (1, self.cells[0] + 1)
        create: Callable[..., Mesh] = (
            mesh.create_box if self.dimension == 3 else mesh.create_rectangle
        )
        partitioner = _by_column(self.cell_columns.owners, vertices, strides)
        return create(self.comm, corners, self.cells, cell, partitioner=partitioner)


def _by_column(owners: NDArray, vertices: int, strides: tuple[int, int]) -> Callable[..., Any]:
    """A partitioner that sends each cell to its column's owner, and as a ghost to those beside."""
    from dolfinx import graph

    def send(_comm: MPI.Comm, _parts: int, _types: Any, cells: list[NDArray]) -> Any:
        corners = np.reshape(cells[0], (-1, vertices, 1)) // strides % np.add(owners.shape, 1)
        near = corners.min(axis=1)[:, None] + [(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)]
        ranks = owners[*near.clip(0, np.subtract(owners.shape, 1)).T].T
        first = ~np.tril(ranks[:, :, None] == ranks[:, None], -1).any(axis=2)
        offsets = np.concatenate([[0], np.cumsum(first.sum(axis=1))])
        destinations = graph.adjacencylist(ranks[first].astype(np.int32), offsets.astype(np.int32))
        return destinations._cpp_object

    return send


def lattice_frame(image: Image) -> NDArray:
    """The rigid frame along an image's own axes, at the first voxel of its non-zero part.

    It does not depend on the order or direction of the axes in the file, and a lattice in it with
    the image's spacing meets the voxel centres, so that nothing is blurred on the way in.
    """
    affine = image.cropped(0).canonical().affine
    u, _, vt = np.linalg.svd(affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))
    frame = affine.copy()
    frame[:3, :3] = u @ vt
    return frame


@dataclass(frozen=True, eq=False)
class Extent:
    """Where a box lies, whatever its cells: its `frame`, and its `size` in millimetres."""

    frame: NDArray
    size: NDArray

    @classmethod
    def around(cls, frame: NDArray, points: NDArray, margin: float, step: float) -> "Extent":
        """The least that holds the points with a margin, in whole steps of a frame's lattice."""
        local = transform(np.linalg.inv(frame), points)
        # The slack keeps rounding errors from deciding when a point lies on the lattice.
        low = np.floor((local.min(axis=0) - margin) / step + 1e-3)
        high = np.ceil((local.max(axis=0) + margin) / step - 1e-3)
        return cls(frame, np.zeros(3))._between(low * step, high * step)

    def part(self, points: NDArray, margin: float, step: float) -> "Extent":
        """The same within this one, and at least two steps long."""
        wanted = Extent.around(self.frame, points, margin, step)
        start = np.linalg.solve(self.frame, wanted.frame)[:3, 3]
        low = start.clip(0, self.size - 2 * step)
        return self._between(low, (start + wanted.size).clip(low + 2 * step, self.size))

    def cells(self, spacing: float) -> NDArray:
        return np.rint(self.size / spacing).astype(int)

    def box(self, comm: MPI.Comm, spacing: float, work: NDArray | None = None) -> Box:
        return Box(comm, self.cells(spacing), spacing, self.frame, work)

    def _between(self, low: NDArray, high: NDArray) -> "Extent":
        frame = self.frame.copy()
        frame[:3, 3] = transform(self.frame, low)
        return Extent(frame, high - low)

"""Uniform boxes of cubic cells, partitioned by DOLFINx into one slab for each rank."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

# isort: split
from dolfinx import graph, mesh

from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.parallel.layers import Layers


class Box:
    """`cells` cubes (squares in 2D) of edge `spacing`, with a vertex at the box's own origin.

    `frame` is the rigid motion that places the box's coordinates, in millimetres, in the world.
    `work` is the relative cost of each layer of cells along the first axis.

    Values at the vertices are arrays (X, Y, Z) of this rank's layers, and a velocity is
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

        # The matrix-free back end needs no more of a mesh than who owns which layer.
        wanted = Layers.balanced(comm, np.ones(self.cells[0]) if work is None else work)
        line = mesh.create_interval(
            comm, self.cells[0], (0, self.cells[0]), partitioner=_slabs(wanted, 2, 1)
        )
        first, _ = line.topology.index_map(1).local_range
        offsets = np.array([*comm.allgather(first), self.cells[0]])
        self.cell_layers = Layers(comm, offsets)
        self.vertex_layers = Layers(comm, offsets + (offsets == self.cells[0]))

    @property
    def vertex_shape(self) -> tuple[int, ...]:
        layers = self.vertex_layers
        return (layers.stop - layers.start, *(n + 1 for n in self.cells[1:]))

    @property
    def cell_shape(self) -> tuple[int, ...]:
        return (self.cell_layers.stop - self.cell_layers.start, *self.cells[1:])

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
        """This rank's vertices, in the world."""
        layers = self.vertex_layers
        return self.grid.part((layers.start, 0, 0), (layers.stop, *self.grid.shape[1:]))

    def vertices(self, dtype: Any = np.float64) -> NDArray:
        """This rank's vertices (X, Y, Z, 3), in the box's coordinates."""
        index = np.indices(self.vertex_shape, dtype)
        index[0] += self.vertex_layers.start
        return np.ascontiguousarray(np.moveaxis(index * self.spacing, 0, -1))

    def interior(self) -> NDArray:
        """Which of this rank's vertices are off the boundary."""
        inside = np.zeros(self.vertex_shape, bool)
        layers = self.vertex_layers
        along = slice(int(layers.start == 0), self.cells[0] - layers.start)
        inside[(along, *[slice(1, -1)] * (self.dimension - 1))] = True
        return inside

    def create_mesh(self, simplices: bool) -> mesh.Mesh:
        """The DOLFINx mesh: the cubes themselves, or six tetrahedra (two triangles) in each."""
        corners = [np.zeros(self.dimension), self.spacing * np.array(self.cells)]
        names = {2: ("quadrilateral", "triangle"), 3: ("hexahedron", "tetrahedron")}
        cell = mesh.CellType[names[self.dimension][simplices]]
        vertices = self.dimension + 1 if simplices else 2**self.dimension
        # DOLFINx numbers the vertices along x first, except for quadrilaterals.
        stride = self.cells[1] + 1 if cell == mesh.CellType.quadrilateral else 1
        create: Callable[..., mesh.Mesh] = (
            mesh.create_box if self.dimension == 3 else mesh.create_rectangle
        )
        partitioner = _slabs(self.cell_layers, vertices, stride)
        return create(self.comm, corners, self.cells, cell, partitioner=partitioner)


def _slabs(layers: Layers, vertices: int, stride: int) -> Callable[..., Any]:
    """A partitioner that sends each cell to its layer's owner, and as a ghost to the next rank."""

    def partition(_comm: MPI.Comm, _parts: int, _types: Any, cells: list[NDArray]) -> Any:
        layer = (np.reshape(cells[0], (-1, vertices)) // stride % (layers.count + 1)).min(axis=1)
        near = np.clip(layer[:, None] + [0, -1, 1], 0, layers.count - 1)
        ranks = np.searchsorted(layers.offsets, near, side="right") - 1
        keep = ranks != ranks[:, :1]
        keep[:, 0] = True
        offsets = np.concatenate([[0], np.cumsum(keep.sum(axis=1))])
        destinations = graph.adjacencylist(ranks[keep].astype(np.int32), offsets.astype(np.int32))
        return destinations._cpp_object

    return partition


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


def enclosure(
    frame: NDArray, points: NDArray, margin: float, step: float
) -> tuple[NDArray, NDArray]:
    """The frame moved by whole steps to the corner of a box around the points, and its steps."""
    local = transform(np.linalg.inv(frame), points)
    # The slack keeps rounding errors from deciding when a point lies on the lattice.
    low = np.floor((local.min(axis=0) - margin) / step + 1e-3)
    high = np.ceil((local.max(axis=0) + margin) / step - 1e-3)
    moved = frame.copy()
    moved[:3, 3] = transform(frame, low * step)
    return moved, (high - low).astype(int)

"""Images of which each rank holds some columns, and can sample anywhere."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike, NDArray

from fem_sibia.imaging import interpolation
from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.parallel.columns import Columns
from fem_sibia.runtime.ranks import on_root


@dataclass(frozen=True, eq=False)
class Slabs:
    """This rank's patch (X, Y, Z, C) of an image; `affine` places the whole image's indices."""

    columns: Columns
    data: NDArray
    affine: NDArray

    @classmethod
    def share(cls, image: Image, comm: MPI.Comm, dtype: DTypeLike = np.float32) -> "Slabs":
        """Keep this rank's part of an image that every rank has."""
        columns = Columns.slabs(comm, image.grid.shape)
        data = image.data.reshape(*image.data.shape[:3], -1)[columns.patch]
        return cls(columns, np.array(data, dtype, order="C"), image.affine)

    @property
    def grid(self) -> Grid:
        """Of the whole image."""
        nx, ny = self.columns.owners.shape
        return Grid((nx, ny, self.data.shape[2]), self.affine)

    def around(self, points: NDArray, reach: float = 0.0) -> Image:
        """The block of voxels within `reach` of the box around this rank's points. Collective."""
        comm, rank, grid = self.columns.comm, self.columns.comm.rank, self.grid
        if comm.size == 1:
            return Image(self.data, self.affine)
        index = transform(np.linalg.inv(self.affine), points)
        low = np.floor(index.min(axis=0) - reach - 1).clip(0, np.subtract(grid.shape, 2))
        high = np.ceil(index.max(axis=0) + reach + 2).clip(low + 2, grid.shape)
        low, high = low.astype(int), high.astype(int)
        # A window has whole columns, and each rank wants another part of them.
        blocks = [
            self.columns.window(self.data[:, :, a:b], low[:2], high[:2] if n == rank else low[:2])
            for n, (a, b) in enumerate(comm.allgather((low[2], high[2])))
        ]
        return Image(blocks[rank], grid.part(low, high).affine)

    def near(self, points: NDArray, reach: float = 0.0) -> tuple[NDArray, NDArray, NDArray]:
        """The columns within `reach` millimetres of the points (N, 3). Collective.

        Returns them, the matrix from a point to its index in them, and the first one's index.
        """
        matrix, low, high = np.linalg.inv(self.affine), np.zeros(2, int), np.ones(2, int)
        if self.columns.comm.size == 1:
            return self.data, matrix, low
        if len(points):
            slack = reach * np.linalg.norm(matrix[:2, :3], axis=1) + 0.01
            least, most = interpolation.extent(matrix, points)
            last = np.subtract(self.columns.owners.shape, 1)
            low = np.clip(least - slack, 0, last - 1).clip(0).astype(int)
            high = np.clip(most + slack + 1, 1, last).astype(int) + 1
        matrix[:2, 3] -= low
        return self.columns.window(self.data, low, high), matrix, low

    def sample(self, points: NDArray) -> NDArray:
        """Values (N, C) at this rank's points (N, 3). Collective."""
        data, matrix, _ = self.near(points)
        return interpolation.at_points(data, matrix, points)

    def slopes(self, points: NDArray, directions: NDArray) -> NDArray:
        """The derivative of `sample` as each point moves in its direction. Collective."""
        data, matrix, _ = self.near(points)
        return interpolation.slopes(data, matrix, points, directions)

    def seen_from(self, affine: NDArray) -> "Slabs":
        """The same image, for points that `affine` takes to its present coordinates."""
        return Slabs(self.columns, self.data, np.linalg.solve(affine, self.affine))

    def gather(self) -> Image:
        """The whole image on every rank."""
        whole = self.columns.collect(self.data)
        return Image(on_root(self.columns.comm, lambda: whole), self.affine)


def share_of(grid: Grid, comm: MPI.Comm) -> Grid:
    """This rank's part of a grid, along its first axis."""
    own = Columns.slabs(comm, grid.shape).patch[0]
    return grid.part((own.start, 0, 0), (own.stop, *grid.shape[1:]))


def in_shares(grid: Grid, comm: MPI.Comm, values: Callable[[Grid], NDArray]) -> Image:
    """An image that every rank gets, and of which each computes its share. Collective."""
    data = values(share_of(grid, comm))
    data = Columns.slabs(comm, grid.shape).gather(data) if comm.size > 1 else data
    return Image(data, grid.affine)

"""Images of which each rank holds one slab, and can sample anywhere."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike, NDArray

from fem_sibia.imaging import interpolation
from fem_sibia.imaging.image import Image
from fem_sibia.parallel.layers import Layers


@dataclass(frozen=True, eq=False)
class Slabs:
    """This rank's layers (X, Y, Z, C) of an image; `affine` places the whole image's indices."""

    layers: Layers
    data: NDArray
    affine: NDArray

    @classmethod
    def share(cls, image: Image, comm: MPI.Comm, dtype: DTypeLike = np.float32) -> "Slabs":
        """Keep this rank's part of an image that every rank has."""
        layers = Layers.even(comm, len(image.data))
        data = image.data.reshape(*image.data.shape[:3], -1)[layers.owned]
        return cls(layers, np.array(data, dtype, order="C"), image.affine)

    def near(self, points: NDArray, reach: float = 0.0) -> tuple[NDArray, NDArray, int]:
        """The layers within `reach` millimetres of the points (N, 3). Collective.

        Returns them, the matrix from a point to its index in them, and the first one's number.
        """
        matrix = np.linalg.inv(self.affine)
        if self.layers.comm.size == 1:
            return self.data, matrix, 0
        start, stop = 0, 1
        if len(points):
            along = points @ matrix[0, :3].astype(points.dtype)
            slack = reach * np.linalg.norm(matrix[0, :3]) + 0.01
            last = self.layers.count - 1
            start = int(np.clip(along.min() + matrix[0, 3] - slack, 0, last))
            stop = int(np.clip(along.max() + matrix[0, 3] + slack + 1, 0, last)) + 1
        matrix[0, 3] -= start
        return self.layers.window(self.data, start, stop), matrix, start

    def sample(self, points: NDArray) -> NDArray:
        """Values (N, C) at this rank's points (N, 3). Collective."""
        data, matrix, _ = self.near(points)
        return interpolation.at_points(data, matrix, points)

    def slopes(self, points: NDArray, directions: NDArray) -> NDArray:
        """The derivative of `sample` as each point moves in its direction. Collective."""
        data, matrix, _ = self.near(points)
        return interpolation.slopes(data, matrix, points, directions)

    def spread(self, values: NDArray, points: NDArray) -> NDArray:
        """The transpose of `sample`, as this rank's layers. Collective."""
        data, matrix, start = self.near(points)
        window = np.zeros_like(data)
        interpolation.spread(values, matrix, points, window)
        return self.layers.accumulate(window, start)

    def seen_from(self, affine: NDArray) -> "Slabs":
        """The same image, for points that `affine` takes to its present coordinates."""
        return Slabs(self.layers, self.data, np.linalg.solve(affine, self.affine))

    def gather(self) -> Image:
        """The whole image, on every rank."""
        return Image(self.layers.gather(self.data), self.affine)

"""The columns along the borders between ranks, moved by DOLFINx's scatterer."""

import math
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

_TAG = 1209
"""For the index map's search for its neighbours."""


class Halo:
    """A rank's ghosts are the columns of others within `width` of its own. Collective.

    Arrays begin with the two axes of a patch, whose first column is `low`.
    """

    def __init__(self, comm: MPI.Comm, owners: NDArray, low: NDArray, width: int) -> None:
        from dolfinx import common
        from scipy import ndimage

        size, mine = 2 * width + 1, owners == comm.rank
        border = ndimage.maximum_filter(owners, size) != ndimage.minimum_filter(owners, size)
        ghosts = ndimage.maximum_filter(mine, size) & ~mine
        numbers = np.zeros(owners.shape, np.int64)
        numbers[border] = np.argsort(np.argsort(owners[border], kind="stable"))
        self._shared, self._ghosts = (
            tuple((np.argwhere(x) - low).T) for x in (border & mine, ghosts)
        )
        self._map = common.IndexMap(
            comm, len(self._shared[0]), numbers[ghosts], owners[ghosts], _TAG
        )
        self._vectors: dict[tuple[int, np.dtype], Any] = {}

    def fill(self, values: NDArray) -> None:
        """Set the ghosts from their owners."""
        vector, shared, ghosts = self._buffers(values)
        shared[:] = values[self._shared]
        vector.scatter_forward()
        values[self._ghosts] = ghosts

    def clear(self, values: NDArray) -> None:
        values[self._ghosts] = 0

    def add_up(self, values: NDArray) -> None:
        """The transpose of `fill`: add the ghosts to their owners, and clear them."""
        from dolfinx import la

        vector, shared, ghosts = self._buffers(values)
        shared[:], ghosts[:] = values[self._shared], values[self._ghosts]
        vector.scatter_reverse(la.InsertMode.add)
        values[self._shared] = shared
        self.clear(values)

    def _buffers(self, values: NDArray) -> tuple[Any, NDArray, NDArray]:
        """A DOLFINx vector for such columns, and its owned and its ghost part."""
        from dolfinx import la

        length, real = math.prod(values.shape[2:]), np.result_type(values, np.float32)
        if (length, real) not in self._vectors:
            # The scatterer moves number by number, so pairs of them go twice as fast.
            word = real if length % 2 else np.result_type(real, np.complex64)
            block = length * real.itemsize // word.itemsize
            self._vectors[length, real] = la.vector(self._map, block, word)
        vector = self._vectors[length, real]
        columns = vector.array.view(real).reshape(-1, *values.shape[2:])
        return vector, columns[: self._map.size_local], columns[self._map.size_local :]

"""Arrays (X, Y, ...) whose columns are shared among the ranks."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from fem_sibia.parallel.forest import Forest
from fem_sibia.parallel.halo import Halo

HALO = 2
"""The columns that a stencil may reach beyond a rank's own."""


class Columns:
    """`owners` has the rank of every column. Methods are collective.

    A rank's arrays cover its patch: a rectangle around its own columns, from `patches[rank, 0]` up
    to `patches[rank, 1]`. Only its own are ever read from it. Operators give zero in the others,
    so that sums over a patch need no mask.
    """

    def __init__(self, comm: MPI.Comm, owners: NDArray, patches: NDArray) -> None:
        self.comm, self.owners, self.patches = comm, owners, patches
        self.low, high = patches[comm.rank]
        self.patch = tuple(map(slice, self.low, high))
        self.shape = tuple(int(n) for n in high - self.low)
        self._halos: dict[int, Halo] = {}

    @classmethod
    def with_halos(cls, comm: MPI.Comm, owners: NDArray) -> "Columns":
        """With room for `HALO` in each patch. A rank that owns nothing gets a small one."""
        from scipy import ndimage

        patches = np.tile([[0, 0], np.minimum(owners.shape, 2)], (comm.size, 1, 1))
        for rank, found in enumerate(ndimage.find_objects(owners + 1)):
            if found:
                ends = np.array([(part.start - HALO, part.stop + HALO) for part in found]).T
                patches[rank] = ends.clip(0, owners.shape)
        return cls(comm, owners, patches)

    @classmethod
    def slabs(cls, comm: MPI.Comm, shape: ArrayLike) -> "Columns":
        """Equal shares of the first axis, with no halo."""
        nx, ny = np.asarray(shape)[:2]
        cuts = np.arange(comm.size + 1) * nx // comm.size
        patches = np.array([[(cuts[n], 0), (cuts[n + 1], ny)] for n in range(comm.size)])
        ranks = np.repeat(np.arange(comm.size, dtype=np.int32), np.diff(cuts))
        return cls(comm, np.broadcast_to(ranks[:, None], (nx, ny)), patches)

    def corners(self) -> "Columns":
        """For the vertices of these cells. Each belongs with the cell that follows it."""
        return Columns(self.comm, np.pad(self.owners, (0, 1), "edge"), self.patches + [[0], [1]])

    @cached_property
    def owned(self) -> NDArray:
        """Which columns of the patch are this rank's."""
        return np.ascontiguousarray(self.owners[self.patch] == self.comm.rank)

    def masked(self, values: NDArray) -> NDArray:
        """With zero in the columns of others."""
        if self.comm.size == 1:
            return values
        return values * self.owned.reshape(self.shape + (1,) * (values.ndim - 2))

    def sum(self, value: float) -> float:
        return self.comm.allreduce(float(value))

    def max(self, value: float) -> float:
        """The largest value, or infinity if any is NaN."""
        return self.comm.allreduce(np.inf if np.isnan(value) else float(value), MPI.MAX)

    def fill(self, values: NDArray, width: int = HALO) -> NDArray:
        """Set the columns within `width` of this rank's from their owners, in place."""
        if self.comm.size > 1:
            self._halo(width).fill(values)
        return values

    @contextmanager
    def ghosted(self, values: NDArray, width: int) -> Iterator[NDArray]:
        """The values with those columns filled in, and afterwards zero again."""
        if self.comm.size == 1:
            yield values
            return
        values = values if values.flags.writeable else values.copy()
        yield self.fill(values, width)
        self._halo(width).clear(values)

    def add_up(self, values: NDArray, width: int = HALO) -> NDArray:
        """The transpose of `fill`, in place."""
        if self.comm.size > 1:
            self._halo(width).add_up(values)
        return values

    def window(self, values: NDArray, low: ArrayLike, high: ArrayLike) -> NDArray:
        """The rectangle of columns from `low` up to `high`, whoever owns them."""
        part = tuple(map(slice, np.asarray(low), np.asarray(high)))
        if self.comm.size == 1:
            return values[part].copy()
        out = np.empty(self.owners[part].shape + values.shape[2:], values.dtype)
        with closing(self._forest(part)) as forest:
            forest.fetch(np.ascontiguousarray(values), out, math.prod(values.shape[2:]))
        return out

    def gather(self, values: NDArray) -> NDArray:
        """The whole array, on every rank."""
        return self.window(values, (0, 0), self.owners.shape)

    def collect(self, values: NDArray) -> NDArray:
        """The whole array on rank 0, and no columns elsewhere."""
        return self.window(values, (0, 0), self.owners.shape if self.comm.rank == 0 else (0, 0))

    def _halo(self, width: int) -> Halo:
        if width not in self._halos:
            self._halos[width] = Halo(self.comm, self.owners, self.low, width)
        return self._halos[width]

    def _forest(self, part: tuple[slice, ...]) -> Forest:
        ranks = self.owners[part].ravel()
        x, y = np.mgrid[part].reshape(2, -1)
        low, high = self.patches[ranks, 0].T, self.patches[ranks, 1].T
        rows = (x - low[0]) * (high[1] - low[1]) + y - low[1]
        return Forest(self.comm, math.prod(self.shape), np.arange(len(ranks)), ranks, rows)

"""Arrays cut along their first axis into one slab for each rank."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.errors import InputError

HALO = 2
"""The layers that a stencil may reach into a neighbour's slab, and so the least a rank owns."""


@dataclass(frozen=True, eq=False)
class Layers:
    """Rank r owns the layers from `offsets[r]` up to `offsets[r + 1]`. Methods are collective."""

    comm: MPI.Comm
    offsets: NDArray

    @classmethod
    def even(cls, comm: MPI.Comm, count: int) -> "Layers":
        return cls(comm, np.arange(comm.size + 1) * count // comm.size)

    @classmethod
    def balanced(cls, comm: MPI.Comm, work: NDArray) -> "Layers":
        """Slabs of about equal work, given the work in each layer."""
        count = len(work)
        if count < HALO * comm.size:
            raise InputError(
                f"a mesh of {count} layers cannot be shared among {comm.size} ranks; "
                f"use at most {max(count // HALO, 1)} ranks, or a finer resolution"
            )
        total = np.cumsum(work) - work / 2
        offsets = np.searchsorted(total, np.arange(comm.size + 1) * work.sum() / comm.size)
        offsets[0], offsets[-1] = 0, count
        for rank in range(1, comm.size):
            most = count - HALO * (comm.size - rank)
            offsets[rank] = min(max(offsets[rank], offsets[rank - 1] + HALO), most)
        return cls(comm, offsets)

    @cached_property
    def start(self) -> int:
        return int(self.offsets[self.comm.rank])

    @cached_property
    def stop(self) -> int:
        return int(self.offsets[self.comm.rank + 1])

    @property
    def count(self) -> int:
        return int(self.offsets[-1])

    @property
    def owned(self) -> slice:
        return slice(self.start, self.stop)

    def sum(self, value: float) -> float:
        return self.comm.allreduce(float(value))

    def max(self, value: float) -> float:
        """The largest value, or infinity if any is NaN."""
        return self.comm.allreduce(np.inf if np.isnan(value) else float(value), MPI.MAX)

    def exchange(self, padded: NDArray, width: int = HALO) -> None:
        """Refresh, `width` deep, the `HALO` layers at each end of a padded slab, in place."""
        comm, end = self.comm, len(padded) - HALO
        if comm.size == 1:
            return
        below = comm.rank - 1 if comm.rank > 0 else MPI.PROC_NULL
        above = comm.rank + 1 if comm.rank + 1 < comm.size else MPI.PROC_NULL
        MPI.Request.Waitall(
            [
                comm.Irecv(padded[HALO - width : HALO], below),
                comm.Irecv(padded[end : end + width], above),
                comm.Isend(padded[HALO : HALO + width], below),
                comm.Isend(padded[end - width : end], above),
            ]
        )

    def window(self, values: NDArray, start: int, stop: int) -> NDArray:
        """The layers from `start` up to `stop`, whoever owns them; zero beyond both ends."""
        out = np.zeros((stop - start, *values.shape[1:]), values.dtype)
        mine, theirs = self._overlaps(start, stop)
        requests = [self.comm.Irecv(out[part], rank) for rank, part in theirs]
        for rank, part in mine:
            if rank == self.comm.rank:
                out[part.start + self.start - start : part.stop + self.start - start] = values[part]
            else:
                requests.append(self.comm.Isend(np.ascontiguousarray(values[part]), rank))
        MPI.Request.Waitall(requests)
        return out

    def padded(self, values: NDArray, width: int) -> NDArray:
        """This rank's slab with `width` layers more at each end."""
        return self.window(values, self.start - width, self.stop + width)

    def accumulate(self, window: NDArray, start: int) -> NDArray:
        """The transpose of `window`: add every rank's layers into their owners' slabs."""
        out = np.zeros((self.stop - self.start, *window.shape[1:]), window.dtype)
        mine, theirs = self._overlaps(start, start + len(window))
        requests = [self.comm.Isend(np.ascontiguousarray(window[p]), rank) for rank, p in theirs]
        for rank, part in mine:
            if rank == self.comm.rank:
                out[part] += window[part.start + self.start - start :][: part.stop - part.start]
            else:
                received = np.empty_like(out[part])
                self.comm.Recv(received, rank)
                out[part] += received
        MPI.Request.Waitall(requests)
        return out

    def gather(self, values: NDArray) -> NDArray:
        """The whole array, on every rank."""
        return self.window(values, 0, self.count)

    def collect(self, values: NDArray) -> NDArray:
        """The whole array on rank 0, and no layers elsewhere."""
        return self.window(values, 0, self.count if self.comm.rank == 0 else 0)

    def _overlaps(self, start: int, stop: int) -> tuple[list[tuple[int, slice]], ...]:
        """Who wants which part of my slab, and which other rank owns which part of my window."""
        mine, theirs = [], []
        for rank, (first, last) in enumerate(self.comm.allgather((start, stop))):
            low, high = max(first, self.start), min(last, self.stop)
            if low < high:
                mine.append((rank, slice(low - self.start, high - self.start)))
            low, high = max(start, self.offsets[rank]), min(stop, self.offsets[rank + 1])
            if low < high and rank != self.comm.rank:
                theirs.append((rank, slice(low - start, high - start)))
        return mine, theirs

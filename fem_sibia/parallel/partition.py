"""Which rank owns which column of a box: DOLFINx decides, on a mesh of blocks of columns."""

from typing import Any

import basix.ufl
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

_BLOCKS = 4
"""For each rank."""
_NARROWEST = 2
"""Columns along a block."""


def owners(comm: MPI.Comm, work: NDArray) -> NDArray:
    """The rank of each column (X, Y), given the work in it. Collective.

    DOLFINx's partitioner takes no weights, so the blocks are cut to hold equal work. A box with
    too few columns for all the ranks goes to the first of them.
    """
    ranks, counts = _layout(comm.size, work.shape)
    if ranks == 1:
        return np.zeros(work.shape, np.int32)
    strips = _pieces(work.sum(axis=1), counts[0])
    cuts = [_pieces(work[strips == n].sum(axis=0), counts[1]) for n in range(counts[0])]
    return _partitioned(comm, counts, ranks)[strips[:, None], np.array(cuts)[strips]]


def _layout(size: int, shape: tuple[int, ...]) -> tuple[int, tuple[int, int]]:
    """The most ranks that can be used, and the blocks along each axis: as square as can be."""
    for ranks in range(size, 1, -1):
        total = _BLOCKS * ranks
        fitting = [
            (n, total // n)
            for n in range(2, total // 2 + 1)
            if total % n == 0 and n * _NARROWEST <= shape[0] and total // n * _NARROWEST <= shape[1]
        ]
        if fitting:
            return ranks, min(fitting, key=lambda n: n[0] / shape[0] + n[1] / shape[1])
    return 1, (1, 1)


def _pieces(work: NDArray, count: int) -> NDArray:
    """The piece of each entry, for `count` runs of about equal work. None is empty."""
    starts = np.searchsorted(np.cumsum(work) - work / 2, np.arange(count) * work.sum() / count)
    for n in range(1, count):
        starts[n] = min(max(starts[n], starts[n - 1] + 1), len(work) - count + n)
    return np.searchsorted(starts, np.arange(len(work)), side="right") - 1


def _partitioned(comm: MPI.Comm, counts: tuple[int, int], ranks: int) -> NDArray:
    """The rank of each block."""
    from dolfinx import graph, mesh

    points = np.indices([n + 1 for n in counts]).reshape(2, -1).T.astype(float)
    first = np.arange(len(points)).reshape(np.add(counts, 1))[:-1, :-1].reshape(-1, 1)
    cells = first + [0, counts[1] + 1, 1, counts[1] + 2]
    split = mesh.create_cell_partitioner(graph.partitioner(), mesh.GhostMode.none, 2)
    element: Any = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,))
    given = slice(None if comm.rank == 0 else 0)
    blocks = mesh.create_mesh(
        comm,
        cells[given],
        element,
        np.ascontiguousarray(points[given]),
        lambda comm, _, *rest: split(comm, ranks, *rest),
    )
    found = np.empty(len(cells), np.int32)
    for rank, own in enumerate(comm.allgather(blocks.topology.original_cell_index)):
        found[own] = rank
    return found.reshape(counts)

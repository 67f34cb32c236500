"""Rows of arrays moved between any ranks, by PETSc's star forests."""

from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray


class Forest:
    """Each of this rank's `leaves` is a copy of a row that one of the `ranks` has. Collective.

    Leaves and `rows` count the rows of two contiguous arrays, and this rank has `roots` rows.
    """

    def __init__(
        self, comm: MPI.Comm, roots: int, leaves: NDArray, ranks: NDArray, rows: NDArray
    ) -> None:
        from petsc4py import PETSc

        forest: Any = PETSc.SF().create(comm)  # type: ignore
        remote = np.column_stack([ranks, rows]).astype(PETSc.IntType)
        self._forest = forest
        self._forest.setGraph(roots, leaves.astype(PETSc.IntType), remote)
        self._units: dict[tuple[np.dtype, int], MPI.Datatype] = {}

    def fetch(self, roots: NDArray, leaves: NDArray, length: int) -> None:
        """Copy each root to its leaves. A row has `length` numbers."""
        arguments = self._unit(roots.dtype, length), roots, leaves, MPI.REPLACE
        self._forest.bcastBegin(*arguments)
        self._forest.bcastEnd(*arguments)

    def store(self, leaves: NDArray, roots: NDArray, length: int) -> None:
        """Copy each leaf to its root."""
        arguments = self._unit(roots.dtype, length), leaves, roots, MPI.REPLACE
        self._forest.reduceBegin(*arguments)
        self._forest.reduceEnd(*arguments)

    def close(self) -> None:
        """Free its buffers now. PETSc would wait until every rank has collected its garbage."""
        self._forest.destroy()
        for unit in self._units.values():
            unit.Free()

    def _unit(self, dtype: np.dtype, length: int) -> MPI.Datatype:
        if (dtype, length) not in self._units:
            base = {"f": MPI.FLOAT, "d": MPI.DOUBLE}[dtype.char]
            self._units[dtype, length] = base.Create_contiguous(length).Commit()
        return self._units[dtype, length]

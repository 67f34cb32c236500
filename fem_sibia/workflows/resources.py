"""Whether a solve fits this machine, known before any of it is done."""

import math

from mpi4py import MPI

from fem_sibia import runtime
from fem_sibia.backends.choice import Backend
from fem_sibia.imaging.image import Grid
from fem_sibia.runtime.ranks import on_root

BRAIN_BOX = 160.0 * 200.0 * 168.0
"""Cubic millimetres of the box around an adult's brain: all that a header tells of the solve."""

_ASSEMBLED = {"hexahedra": 2_500, "tetrahedra": 45_000}
"""Bytes a voxel, for the mesh and the matrices."""


def resolution_for(chosen: float | None, grid: Grid) -> float:
    return chosen or max(round(float(grid.spacing.min()), 3), 1.0)


def require_room(
    what: str, grid: Grid, resolution: float, per_voxel: float, backend: Backend, comm: MPI.Comm
) -> None:
    """Refuse a solve that needs more than the memory there is, and name a resolution that fits.

    `per_voxel` is what the matrix-free back end needs in single precision, in bytes.
    """
    volume = min(math.prod(grid.shape) * grid.voxel_volume, BRAIN_BOX)
    cost = per_voxel * backend.dtype.itemsize / 4 + _ASSEMBLED.get(backend.name, 0)

    needed = cost * volume / resolution**3 / comm.size

    def check() -> None:
        room = max(0.9 * runtime.available_memory() / runtime.local_ranks(), 1)
        fitting = math.ceil(10 * resolution * (needed / room) ** (1 / 3)) / 10
        remedy = f"--resolution {fitting:g} would fit"
        runtime.require_memory(needed, f"{what} at {resolution:g} mm", remedy)

    on_root(comm, check)

"""What a solve needs of this machine, settled before any of it is done."""

import math

import numpy as np
from mpi4py import MPI

from fem_sibia.backends.choice import Backend
from fem_sibia.backends.matrix_free.compiler import transport_library
from fem_sibia.imaging import interpolation
from fem_sibia.imaging.image import Grid
from fem_sibia.maps import kernels
from fem_sibia.runtime import machine
from fem_sibia.runtime.ranks import on_root

BRAIN_BOX = 160.0 * 200.0 * 168.0
"""Cubic millimetres of the box around an adult's brain: all that a header tells of the solve."""
REGISTRATION_BYTES = 220
"""What the matrix-free registration needs for each voxel, in single precision."""

_ASSEMBLED = {"hexahedra": 2_500, "tetrahedra": 45_000}
"""Bytes a voxel, for the mesh and the matrices."""


def resolution_for(chosen: float | None, grid: Grid) -> float:
    return chosen or max(round(float(grid.spacing.min()), 3), 1.0)


def compile_ahead(backend: Backend) -> None:
    """On a first run, the C compiler works on other cores while Numba's has this one."""
    for library in interpolation.LIBRARY, kernels.LIBRARY:
        library.prepare(np.dtype(np.float32))
    if not backend.assembled:
        transport_library().prepare(backend.dtype)


def require_room(
    what: str, grid: Grid, resolution: float, per_voxel: float, backend: Backend, comm: MPI.Comm
) -> None:
    """Refuse a solve that needs more than the memory there is, and name a resolution that fits.

    `per_voxel` is what the matrix-free back end needs in single precision, in bytes.
    """
    needed = _cubic_cost(grid, per_voxel, backend, comm) / resolution**3
    remedy = f"--resolution {finest_fitting(grid, per_voxel, backend, comm):g} would fit"
    on_root(comm, lambda: machine.require_memory(needed, f"{what} at {resolution:g} mm", remedy))


def require_voxels(voxels: float, dimension: int, backend: Backend, comm: MPI.Comm) -> None:
    """Refuse the registration of a box that has more voxels than there is memory for."""
    cost = _voxel_cost(REGISTRATION_BYTES, backend) / (1 if dimension == 3 else 4)
    what, remedy = f"the registration of {voxels:,.0f} voxels", "set a coarser resolution"
    on_root(comm, lambda: machine.require_memory(cost * voxels / comm.size, what, remedy))


def finest_fitting(grid: Grid, per_voxel: float, backend: Backend, comm: MPI.Comm) -> float:
    """The finest resolution for which there is memory, in tenths of a millimetre. Collective."""
    room = on_root(comm, lambda: max(0.9 * machine.available_memory() / machine.local_ranks(), 1))
    return math.ceil(10 * (_cubic_cost(grid, per_voxel, backend, comm) / room) ** (1 / 3)) / 10


def _cubic_cost(grid: Grid, per_voxel: float, backend: Backend, comm: MPI.Comm) -> float:
    """Bytes for each rank, at 1 mm."""
    volume = min(math.prod(grid.shape) * grid.voxel_volume, BRAIN_BOX)
    return _voxel_cost(per_voxel, backend) * volume / comm.size


def _voxel_cost(per_voxel: float, backend: Backend) -> float:
    return per_voxel * backend.dtype.itemsize / 4 + _ASSEMBLED.get(backend.name, 0)

"""ITK displacement fields: (X, Y, Z, 1, 3) vectors in LPS millimetres, with a RAS affine."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError, SolverError
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.io.files import PathLike, replacing
from fem_sibia.io.images.compression import Piece, deflate, write_gzip
from fem_sibia.io.images.headers import nifti_header, read_header
from fem_sibia.io.images.volumes import read_image, slab_ranges, warn_of_shear
from fem_sibia.runtime import pool
from fem_sibia.runtime.ranks import on_root, several

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

_VECTOR_INTENT = 1007
_RAS_TO_LPS = (-1, -1, 1)
_STEP = 1 / 64
"""Millimetres to which displacements are rounded: the bits below would not compress."""
_NUDGE = 1 / 128
"""Of a step. Or rounding would put many points between two voxels, where programs disagree."""
_FINE = 0.5
"""Millimetres. Smaller voxels get a smaller step."""


def rounded(displacement: NDArray, grid: Grid) -> NDArray:
    """As the file of a field on that grid has it."""
    halvings = max(math.ceil(math.log2(_FINE / np.cbrt(grid.voxel_volume)) - 1e-6), 0)
    step = _STEP / 2**halvings
    exact = np.multiply(displacement, 1 / step, dtype=np.float32)
    values = np.rint(exact)
    values += np.sign(values) * np.float32(_NUDGE) * (values != exact)
    values *= step
    return values


def written_part(grid: Grid, comm: "Comm | None") -> Grid:
    """The slices of a field that this rank compresses."""
    ranges = _own_ranges(grid, several(comm)) or [(0, 0)]
    return grid.part((0, 0, ranges[0][0]), (*grid.shape[:2], ranges[-1][1]))


def _own_ranges(grid: Grid, group: "Comm | None") -> list[tuple[int, int]]:
    rank, size = (group.rank, group.size) if group else (0, 1)
    ranges = slab_ranges(grid)
    return ranges[rank * len(ranges) // size : (rank + 1) * len(ranges) // size]


def write_field(
    path: PathLike,
    grid: Grid,
    displacement: Callable[[Grid], NDArray],
    comm: "Comm | None" = None,
) -> None:
    """Collective: write a .nii.gz field without ever holding it uncompressed.

    `displacement(part)` gives RAS millimetres (X, Y, Z, 3) on any grid within this rank's
    `written_part`. Threads call it, so it must not communicate.
    """
    group = several(comm)

    def slab(start: int, stop: int) -> list[Piece] | None:
        # With the axes in the file's order, nothing has to be transposed.
        part = grid.part((0, 0, start), (*grid.shape[:2], stop))
        turned = Grid(part.shape[::-1], part.affine[:, [2, 1, 0, 3]])
        return _compress(displacement(turned), grid)

    slabs = pool.together([partial(slab, *ends) for ends in _own_ranges(grid, group)])
    shares: Any = [slabs]
    if group:
        from mpi4py.util import pkl5

        shares = pkl5.Intracomm(group).gather(slabs)

    def write() -> None:
        ordered = [slab for share in shares for slab in share]
        if None in ordered:
            raise SolverError(f"{Path(path).name} would hold NaN or infinity; nothing was written")
        warn_of_shear(grid)
        header = deflate(nifti_header(grid, (1, 3), np.float32, intent=_VECTOR_INTENT))
        with replacing(path) as stream:
            # The file holds all of one component before the next.
            write_gzip(stream, [header, *(slab[axis] for axis in range(3) for slab in ordered)])

    on_root(comm, write)


def _compress(displacement: NDArray, grid: Grid) -> list[Piece] | None:
    """The three components of a slab in the file's frame; None if it is not finite."""
    pieces = []
    for axis, sign in enumerate(_RAS_TO_LPS):
        values = sign * rounded(displacement[..., axis], grid)
        if not np.isfinite(values).all():
            return None
        values += 0  # no negative zeros
        pieces.append(deflate(np.ascontiguousarray(values), thorough=True))
    return pieces


def read_field(path: PathLike) -> Image:
    """The displacement (X, Y, Z, 3) in RAS millimetres."""
    if read_header(path).extra != (1, 3):
        raise InputError(f"{path} is not an ITK displacement field, of shape (X, Y, Z, 1, 3)")
    field = read_image(path, channels=True)
    rows = field.data.reshape(-1, 3 * field.data.shape[2])
    rows *= np.tile(np.array(_RAS_TO_LPS, np.float32), field.data.shape[2])
    return field

"""Image files, read into RAS millimetres on their own grid and written back to it."""

import logging
import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import nibabel
import numpy as np
from numpy.typing import DTypeLike, NDArray

from fem_sibia.errors import InputError, SolverError
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.io.files import PathLike, replacing
from fem_sibia.io.images.compression import deflate, in_threads, write_gzip
from fem_sibia.io.images.headers import (
    Header,
    coarser,
    damaged,
    decompressed,
    nifti_header,
    read_header,
)
from fem_sibia.runtime import machine

logger = logging.getLogger(__name__)

_WRITABLE = (".nii.gz", ".nii", ".mgz", ".mgh")
_SLAB_VOXELS = 1 << 19
_LABEL_TOLERANCE = 0.05


def read_grid(path: PathLike) -> Grid:
    """The grid of an image, from its header alone."""
    return read_header(path).grid


def read_image(path: PathLike, *, channels: bool = False, finite: bool = True) -> Image:
    """An image in single precision. `channels` admits (X, Y, Z, C) too.

    NaN and infinity become zero, unless `finite` is off.
    """
    header = read_header(path, channels=channels)
    data = _allocate(path, header, np.float32, channels)
    infinite = 0
    for place, values in _slabs(header):
        if values.dtype.kind == "f":
            with np.errstate(over="ignore"):
                values = values.astype(np.float32, copy=False)
            if finite and not np.isfinite(values).all():
                infinite += int(np.isinf(values).sum())
                values = np.nan_to_num(values, nan=0, posinf=0, neginf=0)
        data[place] = values
    if infinite:
        logger.warning("%s: %d infinite values were read as 0", path, infinite)
    return Image(data if header.channels > 1 else data[..., 0], header.grid.affine)


def read_labels(path: PathLike, *, channels: bool = False) -> Image:
    """A label image as 32-bit integers, rounded if it was stored as floats."""
    header = read_header(path, channels=channels)
    data = _allocate(path, header, np.int32, channels)
    for place, values in _slabs(header):
        if not np.can_cast(values.dtype, np.int32):
            values = np.nan_to_num(values)
            whole = np.rint(values)
            wrong = (np.abs(values - whole) > _LABEL_TOLERANCE) | (np.abs(whole) >= 2**31)
            if wrong.any():
                raise InputError(
                    f"{path} is not a label image: it holds {values[wrong][0]:.6g}; give whole "
                    "numbers, and resample labels only by nearest neighbour"
                )
            values = whole
        data[place] = values
    return Image(data if header.channels > 1 else data[..., 0], header.grid.affine)


def looks_like_labels(data: NDArray) -> bool:
    """Whether a volume has several positive whole numbers, in patches of one value each."""
    values = data[data > 0]
    if not values.size or np.ptp(values) < 0.5:
        return False
    if np.abs(values - np.rint(values)).max() > _LABEL_TOLERANCE:
        return False
    for axis in range(3):
        along = np.moveaxis(data, axis, 0)
        both = (along[1:] > 0) & (along[:-1] > 0)
        if (along[1:][both] == along[:-1][both]).sum() < 0.7 * both.sum():
            return False
    return True


def _allocate(path: PathLike, header: Header, dtype: DTypeLike, channels: bool) -> NDArray:
    """Room (X, Y, Z, C) for an image, if its header passes."""
    if header.channels > 1 and not channels:
        raise InputError(
            f"{path} holds {header.channels} volumes (a time series or a vector image); "
            "give a single 3D volume"
        )
    if sum(n > 1 for n in header.extra) > 1:
        raise InputError(f"{path} has more than four dimensions; split it into 4D images")
    shape = (*header.grid.shape, header.channels)
    needed = math.prod(shape) * np.dtype(dtype).itemsize
    # The remedy leaves room for a second copy, which any use of the image needs.
    fraction = machine.available_memory() / (2 * needed * machine.local_ranks())
    machine.require_memory(needed, str(path), coarser(header.grid, fraction))
    if header.doubt:
        logger.warning("%s", header.doubt)
    if not header.oriented:
        logger.warning(
            "%s does not state its orientation, so its axes are taken as %s and left and right may "
            "be swapped; set it in the header if that is wrong",
            *(path, "".join(map(str, nibabel.aff2axcodes(header.grid.affine)))),
        )
    return np.empty(shape, dtype)


def slab_ranges(grid: Grid, thicker: int = 1) -> list[tuple[int, int]]:
    """Ranges of the third axis: contiguous in a file, and small enough to transpose in cache."""
    nx, ny, nz = grid.shape
    step = max(1, thicker * _SLAB_VOXELS // (nx * ny))
    return [(start, min(start + step, nz)) for start in range(0, nz, step)]


def _slabs(header: Header) -> Iterator[tuple[tuple, NDArray]]:
    """The file's scaled values, a few slices at a time, each with its place in (X, Y, Z, C)."""
    nx, ny, _ = header.grid.shape
    if header.load:
        yield np.s_[:, :], header.load()
        return
    with decompressed(header.voxel_file) as stream:
        stream.seek(header.offset)
        for channel in range(header.channels):
            for start, stop in slab_ranges(header.grid):
                size = nx * ny * (stop - start) * header.dtype.itemsize
                block = stream.read(size)
                if len(block) < size:
                    raise damaged(header.voxel_file)
                values = np.frombuffer(block, header.dtype).reshape(-1, ny, nx).T
                if (header.slope, header.intercept) != (1, 0):
                    values = values * np.float64(header.slope) + header.intercept
                yield np.s_[:, :, start:stop, channel], values
        while stream.read(1 << 20):  # gzip's checksum is compared only at the end
            pass


def check_image_name(path: PathLike) -> None:
    if not Path(path).name.lower().endswith(_WRITABLE):
        raise InputError(f"{path}: unknown image format; end the name in {', '.join(_WRITABLE)}")


def write_image(
    path: PathLike, image: Image, *, labels: bool = False, time_step: float | None = None
) -> None:
    """Write NIfTI or MGH, by the name: single precision, or the smallest integers for `labels`."""
    check_image_name(path)
    data, name = image.data, Path(path).name.lower()
    low, high = float(data.min()), float(data.max())
    if not math.isfinite(low + high):
        raise SolverError(f"{Path(path).name} would hold NaN or infinity; nothing was written")
    dtype = np.dtype(np.float32)
    if labels:
        data = np.rint(data) if data.dtype.kind == "f" else data
        fitting = (
            t for t in "Bhi" if np.iinfo(t).min <= round(low) <= round(high) <= np.iinfo(t).max
        )
        dtype = np.dtype(next(fitting))

    if name.endswith((".mgz", ".mgh")):
        blocks: list[Callable[[], bytes]] = [
            nibabel.MGHImage(data.astype(dtype), image.affine).to_bytes
        ]
    else:
        warn_of_shear(image.grid)
        volumes = data.reshape(*data.shape[:3], -1) if data.ndim != 4 else data

        def slab(channel: int, start: int, stop: int) -> bytes:
            return np.ascontiguousarray(volumes[:, :, start:stop, channel], dtype).T.tobytes()

        ranges = slab_ranges(image.grid, 4 // dtype.itemsize)
        blocks = [partial(nifti_header, image.grid, data.shape[3:], dtype, time_step=time_step)]
        blocks += [partial(slab, c, *ends) for c in range(volumes.shape[3]) for ends in ranges]
    with replacing(path) as stream:
        if name.endswith("gz"):
            write_gzip(stream, in_threads(lambda block: deflate(block()), blocks))
        else:
            stream.writelines(block() for block in blocks)


def warn_of_shear(grid: Grid) -> None:
    axes = grid.affine[:3, :3] / grid.spacing
    if np.abs(axes.T @ axes - np.eye(3)).max() > 1e-3:
        logger.warning(
            "an output keeps its input's sheared grid, which ITK and ANTs cannot represent and "
            "will misplace; resample the input to perpendicular axes to use those tools"
        )


def is_conformed(grid: Grid) -> bool:
    """Whether a grid is as FreeSurfer makes its own: a cube of 256 or more cubic voxels, in LIA."""
    cube = min(grid.shape) == max(grid.shape) >= 256 and np.ptp(grid.spacing) < 1e-3
    return bool(cube) and nibabel.aff2axcodes(grid.affine) == ("L", "I", "A")


def surface_to_scanner(source: PathLike | Grid) -> NDArray:
    """The 4 x 4 map from FreeSurfer's surface RAS to scanner RAS, for an image as it is stored."""
    grid = source if isinstance(source, Grid) else read_grid(source)
    # Surface RAS takes any volume to be LIA, with the origin at index shape / 2.
    to_surface = np.eye(4)
    to_surface[:3, :3] = np.array([[-1, 0, 0], [0, 0, 1], [0, -1, 0]]) * grid.spacing
    to_surface[:3, 3] = -to_surface[:3, :3] @ grid.shape / 2
    return grid.affine @ np.linalg.inv(to_surface)

"""Resample an image through the map of a finished run."""

import logging
import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.io.files import PathLike, check_output
from fem_sibia.io.images.headers import read_header
from fem_sibia.io.images.volumes import (
    check_image_name,
    read_image,
    read_labels,
    write_image,
)
from fem_sibia.io.runs.folder import Run, open_run
from fem_sibia.runtime import machine
from fem_sibia.runtime.ranks import on_root

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

logger = logging.getLogger(__name__)

_PATCHY = 0.45
"""A share of neighbouring voxels that are equal. FreeSurfer's wmparc has 0.55 even at 4 mm, and
scans and probability maps of 8 bits have at most 0.34."""
_FEW_LABELS = 16


def warp(
    run: PathLike,
    image: PathLike,
    out: PathLike,
    *,
    labels: bool = False,
    inverse: bool = False,
    force: bool = False,
    comm: "Comm | None" = None,
) -> Path:
    """Carry a 3D or 4D `image` from the moving space of `run` onto its fixed grid.

    `run` is the folder that `register` or `couple` wrote; in `couple` the atlas is moving. The
    image may be on any grid in that space. Interpolation is trilinear, or by nearest voxel for
    `labels` and for an image that evidently holds some. `inverse` goes from fixed to moving.
    Returns `out`, a NIfTI or MGH file.
    """
    on_root(comm, lambda: _warp(open_run(run), Path(image), Path(out), labels, inverse, force))
    return Path(out)


def _warp(run: Run, path: Path, out: Path, labels: bool, inverse: bool, force: bool) -> None:
    source, target = ("fixed", "moving") if inverse else ("moving", "fixed")
    header, voxels = read_header(path), math.prod(run.grid(target).shape)
    check_image_name(out)
    check_output(out, force=force, bytes_needed=voxels * header.channels)
    if out.exists() and out.resolve() in [run.folder.resolve() / name for name in run.files]:
        raise InputError(f"{out} is one of the run's own files; choose another name")
    values = 3 * voxels + header.channels * (voxels + math.prod(header.grid.shape))
    machine.require_memory(4 * values, f"warping {path}", "warp fewer volumes at a time")

    image = (read_labels if labels else read_image)(path, channels=True)
    _check_space(image, path, run, source, target)
    if not labels and _holds_labels(image.data):
        logger.info("%s holds labels, so each voxel takes the nearest one", path)
        labels, image = True, read_labels(path, channels=True)
    field = run.inverse_warp() if inverse else run.warp()
    result = np.empty(field.grid.shape + image.data.shape[3:], image.data.dtype)
    _, ny, nz = field.grid.shape
    for x, displacement in enumerate(field.data):
        points = field.grid.part((x, 0, 0), (x + 1, ny, nz)).points()[0] + displacement
        result[x] = image.sample(points, nearest=True) if labels else _linear(image, points)
    if image.data.any() and not result.any():
        raise InputError(
            f"nothing of {path} lands on the {target} grid; check that it lies in the {source} "
            f"space of {run.folder}, and in the part of it that the {target} image shows"
        )
    write_image(out, Image(result, field.affine), labels=labels, time_step=header.time_step)


def _holds_labels(data: NDArray) -> bool:
    """Whether the values are whole numbers in patches.

    A mask of 0 and 1 does not count, since its interpolation is the share of each voxel inside.
    """
    values = data[data != 0]
    if not values.size or values.min() < 0 or values.max() < 1.5:
        return False
    if np.abs(values - np.rint(values)).max() > 0.01:
        return False
    if len(np.unique(np.rint(values))) <= _FEW_LABELS:
        return True
    # A map of probabilities has patches too, but only of its greatest value.
    counted, equal, pairs = (data > 0) & (data < values.max()), 0, 0
    for axis in range(3):
        along, inside = np.moveaxis(data, axis, 0), np.moveaxis(counted, axis, 0)
        both = inside[1:] & inside[:-1]
        equal += int(np.sum(both & (along[1:] == along[:-1])))
        pairs += int(both.sum())
    return equal >= _PATCHY * pairs


def _linear(image: Image, points: NDArray) -> NDArray:
    """As ITK has it: the outermost voxels keep their value to their faces, and beyond is zero."""
    index = transform(np.linalg.inv(image.affine), points)
    values = Image(image.data, np.eye(4)).sample(index.clip(0, np.subtract(image.grid.shape, 1)))
    values[~_inside(image.grid, index)] = 0
    return values


def _inside(grid: Grid, index: NDArray) -> NDArray:
    within = (index >= -0.5) & (index < np.subtract(grid.shape, 0.5))
    return within[..., 0] & within[..., 1] & within[..., 2]


def _check_space(image: Image, path: Path, run: Run, source: str, target: str) -> None:
    """Refuse an image that cannot be in the `source` space, as far as grids can tell."""
    expected, other = run.grid(source), run.grid(target)
    if _same_voxels(image.grid, expected):
        return
    switch = "add --inverse" if source == "moving" else "leave out --inverse"
    if _same_voxels(image.grid, other):
        raise InputError(
            f"{path} is on the {target} grid of {run.folder}, not in its {source} space; {switch}, "
            f"or resample it to the {source} grid if it does belong there"
        )
    occupied = np.flatnonzero(image.support())
    if not occupied.size:
        return
    index = np.stack(np.unravel_index(occupied[:: occupied.size // 5000 + 1], image.grid.shape), 1)

    def share(grid: Grid) -> float:
        to_grid = np.linalg.solve(grid.affine, image.affine)
        return float(_inside(grid, transform(to_grid, index)).mean())

    # A whole head around a cropped brain has most of its voxels outside too, but covers the grid.
    corners = transform(np.linalg.inv(image.affine), expected.corners())
    if share(expected) < 0.5 and _inside(image.grid, (corners + corners.mean(0)) / 2).mean() < 1:
        remedy = switch if share(other) > 0.5 else f"align it with the {source} image first"
        raise InputError(
            f"{path} is not in the {source} space of {run.folder}: "
            f"{1 - share(expected):.0%} of it lies outside the {source} image; {remedy}"
        )
    logger.warning(
        "%s is not on the %s grid; its header is trusted to place it in that space", path, source
    )


def _same_voxels(a: Grid, b: Grid) -> bool:
    """Whether two grids have the same voxels, in whatever order of the axes."""
    gaps = np.linalg.norm(a.corners()[:, None] - b.corners(), axis=2)
    return sorted(a.shape) == sorted(b.shape) and bool(gaps.min(axis=1).max() < 0.01)

"""What several commands write."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.io.files import replacing
from fem_sibia.io.images.fields import write_field, written_part
from fem_sibia.report import Layer
from fem_sibia.report.markup import with_way_back

if TYPE_CHECKING:
    from mpi4py import MPI

    from fem_sibia.maps.whole import Map


def write_map(folder: Path, whole: Map, moving: Grid, fixed: Grid, comm: MPI.Comm) -> None:
    write_field(folder / "warp.nii.gz", fixed, whole.forth(written_part(fixed, comm)), comm)
    back = whole.back(written_part(moving, comm))
    write_field(folder / "inverse_warp.nii.gz", moving, back, comm)


def write_push(folder: Path, push: Image, grid: Grid, comm: MPI.Comm) -> None:
    write_field(folder / "push.nii.gz", grid, lambda part: push.resampled(part).data, comm)


def link_back(folder: Path, whole: str, way: str) -> None:
    """Link the page in `folder`, if it has one, to the page of the run that it is a part of.

    `whole` names that run, and `way` is the relative path to its folder.
    """
    if (path := folder / "report.html").is_file():
        page = path.read_bytes()
        if (linked := with_way_back(page, f"{way}/{path.name}", f"Back to {whole}")) != page:
            with replacing(path) as stream:
                stream.write(linked)


def placed_on(grid: Grid, part: Image) -> Image:
    """An image that was cropped, flipped or transposed from a grid, back on that grid."""
    to_grid = np.rint(np.linalg.solve(grid.affine, part.affine)).astype(int)
    order = abs(to_grid[:3, :3]).argmax(axis=1)
    ends = transform(to_grid, [(0, 0, 0), np.array(part.grid.shape) - 1])
    data = part.data.transpose(*order, *range(3, part.data.ndim))
    out = np.zeros(grid.shape + part.data.shape[3:], part.data.dtype)
    out[tuple(map(slice, ends.min(axis=0), ends.max(axis=0) + 1))] = np.flip(
        data, tuple(np.flatnonzero(ends[0] > ends[1]))
    )
    return Image(out, grid.affine)


def origin_layers(metrics: Mapping[str, Any], grid: Grid, shown: bool = True) -> list[Layer]:
    """For the viewer: a ball as wide as its interval around each origin, if they were estimated."""
    if "rho" not in metrics:
        return []
    centres, points = metrics["seed_patient_mm"], grid.points()
    radii = np.maximum(metrics.get("seed_patient_spread_mm", [0] * len(centres)), 2)
    pairs = zip(np.array(centres, np.float32), radii, strict=True)
    depth = np.maximum.reduce([r - np.linalg.norm(points - centre, axis=3) for centre, r in pairs])
    balls = Image(np.clip(0.5 + depth / 2, 0, 1), grid.affine).cropped()
    return [Layer("origin", balls, shown=shown)]


def heart_of(tumor: Image) -> np.ndarray:
    """The tumor's voxel nearest to its centre, which for several foci may lie between them."""
    points = transform(tumor.affine, np.argwhere(tumor.data >= 0.5 * tumor.data.max()))
    return points[np.square(points - points.mean(axis=0)).sum(axis=1).argmin()]


def centre_of(image: Image) -> np.ndarray:
    """The centre of mass, in the world."""
    sums = [image.data.sum(axis=others, dtype=np.float64) for others in ((1, 2), (0, 2), (0, 1))]
    return transform(image.affine, [np.arange(len(s)) @ s / max(s.sum(), 1e-300) for s in sums])

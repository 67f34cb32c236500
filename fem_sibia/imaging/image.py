"""Images on voxel grids, placed in RAS millimetres."""

from dataclasses import dataclass
from functools import partial, reduce
from itertools import product

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fem_sibia.imaging import interpolation
from fem_sibia.runtime import pool


def transform(affine: NDArray, points: ArrayLike) -> NDArray:
    """Apply a 4 x 4 affine to points (..., 3)."""
    return np.asarray(points) @ affine[:3, :3].T + affine[:3, 3]


@dataclass(frozen=True, eq=False)
class Grid:
    """A lattice of voxel centres: `affine` takes an index to RAS millimetres."""

    shape: tuple[int, int, int]
    affine: NDArray

    @property
    def spacing(self) -> NDArray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_volume(self) -> float:
        """In cubic millimetres."""
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    def corners(self) -> NDArray:
        """The eight outermost voxel centres (8, 3)."""
        return transform(self.affine, list(product(*((0, n - 1) for n in self.shape))))

    def points(self) -> NDArray:
        """Every voxel centre (X, Y, Z, 3), in single precision."""
        i, j, k = (np.arange(n)[:, None] * self.affine[:3, a] for a, n in enumerate(self.shape))
        # Whole rows at a time: NumPy is slow on an innermost axis of three.
        rows = (j[:, None] + k + self.affine[:3, 3]).astype(np.float32).reshape(len(j), -1)
        starts = np.tile(i.astype(np.float32), len(k))
        return (starts[:, None] + rows).reshape(*self.shape, 3)

    def part(self, start: ArrayLike, stop: ArrayLike) -> "Grid":
        """The voxels from index `start` up to `stop`; either may lie beyond the grid."""
        affine = self.affine.copy()
        affine[:3, 3] = transform(self.affine, start)
        nx, ny, nz = (int(n) for n in np.subtract(stop, start))
        return Grid((nx, ny, nz), affine)

    def matches(self, other: "Grid") -> bool:
        """Whether both grids have the same voxels, to a thousandth of a millimetre."""
        return self.shape == other.shape and np.allclose(self.corners(), other.corners(), 0, 1e-3)


@dataclass(frozen=True, eq=False)
class Image:
    """Values (X, Y, Z), or (X, Y, Z, C) with channels, on a grid. Zero outside it."""

    data: NDArray
    affine: NDArray

    @property
    def grid(self) -> Grid:
        nx, ny, nz = self.data.shape[:3]
        return Grid((nx, ny, nz), self.affine)

    def with_data(self, data: NDArray) -> "Image":
        return Image(data, self.affine)

    def support(self) -> NDArray:
        """Where any channel is not zero."""
        channels = self.data[..., None] if self.data.ndim == 3 else self.data
        return reduce(np.logical_or, (channels[..., c] != 0 for c in range(channels.shape[3])))

    def cropped(self, margin: int = 1) -> "Image":
        """A copy of the box around the non-zero voxels and `margin` more (all, if none are)."""
        support = self.support()
        if not support.any():
            return self
        rows = np.any(support, 2)
        used = [
            np.flatnonzero(x) for x in (np.any(rows, 1), np.any(rows, 0), support.any(axis=(0, 1)))
        ]
        start = [max(index[0] - margin, 0) for index in used]
        stop = [index[-1] + 1 + margin for index in used]
        data = self.data[tuple(map(slice, start, stop))].copy()
        return Image(data, self.grid.part(start, stop).affine)

    def canonical(self) -> "Image":
        """The same voxels, with the axes swapped and flipped to lie closest to R, A and S."""
        from nibabel import orientations

        orientation = orientations.io_orientation(self.affine)
        data = np.ascontiguousarray(orientations.apply_orientation(self.data, orientation))
        return Image(data, self.affine @ orientations.inv_ornt_aff(orientation, self.data.shape))

    def sample(self, points: ArrayLike, *, nearest: bool = False) -> NDArray:
        """Values at world points (..., 3): trilinear, or the nearest voxel's in its own type."""
        points = np.asarray(points)
        to_index = np.linalg.inv(self.affine)
        if nearest:
            index = np.floor(transform(to_index, points) + 0.5).astype(np.intp)
            inside = ((index >= 0) & (index < self.data.shape[:3])).all(axis=-1)
            values = np.zeros(points.shape[:-1] + self.data.shape[3:], self.data.dtype)
            values[inside] = self.data[tuple(index[inside].T)]
            return values
        flat = _floating(points).reshape(-1, 3)
        values = interpolation.at_points(self._channels(), to_index, flat)
        return values.reshape(points.shape[:-1] + self.data.shape[3:])

    def resampled(self, grid: Grid, *, nearest: bool = False) -> "Image":
        """This image at the voxel centres of another grid."""
        if nearest:
            return Image(self.sample(grid.points(), nearest=True), grid.affine)
        matrix = np.linalg.solve(self.affine, grid.affine)
        values = interpolation.on_lattice(self._channels(), matrix, grid.shape)
        return Image(values.reshape(grid.shape + self.data.shape[3:]), grid.affine)

    def blurred(self, sigma: float) -> "Image":
        """Convolved with a Gaussian of `sigma` millimetres."""
        from scipy import ndimage

        widths, data = sigma / self.grid.spacing, _floating(self.data)
        out = np.empty_like(data)
        blur = partial(ndimage.gaussian_filter, mode="constant", truncate=3)

        def across(part: tuple[int, int]) -> None:
            some = slice(*part)
            blur(data[:, some], widths[0], output=out[:, some], axes=(0,))

        def within(part: tuple[int, int]) -> None:
            some = slice(*part)
            blur(out[some], widths[1:], output=out[some], axes=(1, 2))

        pool.spread(across, out.shape[1], out.size)
        pool.spread(within, len(out), out.size)
        return self.with_data(out)

    def _channels(self) -> NDArray:
        return _floating(self.data).reshape(*self.data.shape[:3], -1)


def scaled(image: Image, factor: float) -> Image:
    """The same voxels in a world whose lengths are `factor` times as large."""
    return Image(image.data, np.diag([factor, factor, factor, 1]) @ image.affine)


def _floating(array: NDArray) -> NDArray:
    """Contiguous, in double precision if it is so already and otherwise in single."""
    return np.ascontiguousarray(array, np.float64 if array.dtype == np.float64 else np.float32)

"""The two images of a `TransportProblem`, from what the caller gives to what the solver samples."""

import logging
import os
import zlib
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import nibabel
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError, SpatialImage
from numpy.typing import ArrayLike, NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging.image import Image, transform
from fem_sibia.imaging.pyramid import padded
from fem_sibia.io.images.volumes import read_image
from fem_sibia.registration.domain import ImageDomain
from fem_sibia.registration.stages import Pair

logger = logging.getLogger(__name__)

_DEPTH = 1e9
"""The thickness of a 2D image's one layer, in voxels, so that nothing varies across it."""
_KEPT = (-1.0, 2.0)
"""The normalised intensities beyond which an outlier is cut off, so that it cannot rule a solve."""
_UNLIKE = 0.25
"""The share of their joint range by which the ends of two images on one scale may differ."""


@dataclass(frozen=True, eq=False)
class ImagePair:
    """Both images with their own intensities, in a world whose unit is one voxel.

    That is the resolution which the caller has chosen, or else the fixed image's. A 2D image is one
    layer at z = 0. `to_world` leads back to the caller's coordinates.
    """

    moving: Image
    fixed: Image
    dimension: int
    to_world: NDArray

    @classmethod
    def read(
        cls, moving: Any, fixed: Any, spacing: ArrayLike | None, resolution: float | None
    ) -> "ImagePair":
        """See `TransportProblem` for the arguments."""
        if spacing is not None and all(isinstance(x, _PLACED) for x in (moving, fixed)):
            raise InputError("spacing is for arrays, and these images have their own; leave it out")
        first, second = _read(moving, "moving", spacing), _read(fixed, "fixed", spacing)
        dimension = np.squeeze(second.data).ndim
        if np.squeeze(first.data).ndim != dimension:
            raise InputError("one image is 2D and the other is 3D; give two of one kind")
        if dimension == 2:
            first, second = (_in_plane_of(second, x) for x in (first, second))
        unit = resolution or np.exp(np.log(second.grid.spacing[:dimension]).mean())
        to_world = np.diag([unit, unit, unit, 1.0])
        to_world[:3, 3] = second.affine[:3, 3]
        images = [Image(x.data, np.linalg.solve(to_world, x.affine)) for x in (first, second)]
        for image in images if dimension == 2 else ():
            image.affine[2, 2] = _DEPTH
        if not _region(images[0]).resampled(images[1].grid).data.any():
            raise InputError(
                "the two images do not overlap; give them affines that place them in one space"
            )
        return cls(images[0], images[1], dimension, to_world)

    @property
    def resolution(self) -> float:
        """The unit of length, in the caller's."""
        return float(self.to_world[0, 0])

    @property
    def size(self) -> float:
        """The geometric mean of the fixed image's sides."""
        sides = (self.fixed.grid.spacing * self.fixed.grid.shape)[: self.dimension]
        return float(sides.prod() ** (1 / self.dimension))

    def level(self, domain: ImageDomain, voxel: float, blur: float) -> Pair:
        """The normalised images at a resolution. Their edges go on, but are not compared."""
        scaled = (
            image.with_data(self._normalised(image.data, side).clip(*_KEPT))
            for side, image in enumerate((self.moving, self.fixed))
        )
        moving, fixed = (_continued(image, domain.reach) for image in scaled)
        return Pair(
            domain.moving(moving, voxel, blur),
            domain.fixed(fixed, voxel, blur),
            moving_region=domain.moving(_region(self.moving), voxel),
            fixed_region=domain.fixed(_region(self.fixed), voxel),
        )

    def warped(self, displacement: NDArray | float) -> NDArray:
        """The moving image at each fixed voxel plus its displacement, or else at its own edge."""
        points = self.fixed.grid.points() + displacement
        index = transform(np.linalg.inv(self.moving.affine).astype(np.float32), points)
        last = np.array(self.moving.grid.shape, np.float32) - 1
        return Image(self.moving.data, np.eye(4)).sample(index.clip(0, last))

    def distance(self, warped: NDArray) -> float:
        """The L2 norm of the difference from the fixed image, once both are normalised."""
        difference = self._normalised(warped, 0) - self._normalised(self.fixed.data, 1)
        return float(np.sqrt(np.square(difference).sum(dtype=np.float64)))

    def _normalised(self, values: NDArray, side: int) -> NDArray:
        low, high = self._ranges[side]
        return (values - low) / (high - low)

    @cached_property
    def _ranges(self) -> list[list[float]]:
        """The intensities of each image that become 0 and 1. Images on one scale share them."""
        own = np.array([_range(image.data) for image in (self.moving, self.fixed)])
        low, high = float(own.min()), float(own.max())
        if abs(own[0] - own[1]).max() <= _UNLIKE * (high - low):
            return [[low, high]] * 2
        logger.info("the images' intensities have different ranges, so each is scaled by its own")
        return own.tolist()


_PLACED = (SpatialImage, str, os.PathLike)
"""The kinds of argument that know where their voxels lie."""


def _read(given: Any, side: str, spacing: ArrayLike | None) -> Image:
    """An image with three axes, of which one may have a single entry."""
    if isinstance(given, str | os.PathLike):
        given = _load(given)
    if isinstance(given, SpatialImage):
        data, affine = np.asanyarray(given.dataobj), given.affine
    elif isinstance(given, Image):
        data, affine = given.data, given.affine
    else:
        data = np.asarray(given)
        affine = _lattice(spacing, data.ndim)
    if data.dtype.kind not in "biuf" or not _is_scalar_image(data.shape):
        raise InputError(
            f"the {side} image must be a 2D or 3D array of real numbers, a nibabel image or a "
            f"path, but holds {data.dtype} of the shape {data.shape}"
        )
    if affine is None or not np.isfinite(affine).all() or not np.linalg.det(affine):
        raise InputError(f"the {side} image has no valid affine; give it one")
    data = np.array(data.reshape((*data.shape, 1)[:3]), np.result_type(data, np.float32), order="C")
    if not np.isfinite(data).all():
        raise InputError(f"the {side} image has values that are not finite; fill them in")
    if data.min() == data.max():
        raise InputError(f"the {side} image is constant, so there is nothing in it to register")
    return Image(data, affine)


def _is_scalar_image(shape: tuple[int, ...]) -> bool:
    return sum(n > 1 for n in shape[:3]) >= 2 and min(shape) > 0 and max(shape[3:], default=1) == 1


def _load(path: str | os.PathLike) -> SpatialImage | Image:
    """Our own reader knows more formats than nibabel does, but it refuses a single slice."""
    with suppress(ImageFileError, HeaderDataError, OSError, EOFError, zlib.error):
        image = nibabel.load(path)
        if isinstance(image, SpatialImage) and sum(n > 1 for n in image.shape) == 2:
            return image
    return read_image(os.fspath(path), finite=False)


def _lattice(spacing: ArrayLike | None, axes: int) -> NDArray:
    """The affine of an array."""
    steps = np.atleast_1d(np.asarray(1.0 if spacing is None else spacing, float))
    if steps.shape not in ((1,), (axes,)) or not (np.isfinite(steps) & (steps > 0)).all():
        raise InputError(f"spacing must be one positive number, or one for each of {axes} axes")
    return np.diag([*[*np.broadcast_to(steps, axes), 1, 1, 1][:3], 1.0])


def _in_plane_of(fixed: Image, image: Image) -> Image:
    """A slice in the two coordinates of the fixed slice's plane that lie nearest to world axes."""
    plane, own = (x.affine[:3, :3][:, np.array(x.grid.shape) > 1] for x in (fixed, image))
    normal, tilted = (np.cross(*x.T) / np.linalg.norm(np.cross(*x.T)) for x in (plane, own))
    if abs(normal @ tilted) < 0.99:
        raise InputError("the two slices are not parallel; give their arrays, with a spacing")
    projected = np.delete(np.eye(3) - np.outer(normal, normal), abs(normal).argmax(), axis=0)
    u, _, vt = np.linalg.svd(projected, full_matrices=False)
    affine = np.eye(4)
    affine[:2, [0, 1, 3]] = u @ vt @ np.column_stack([own, image.affine[:3, 3]])
    return Image(np.squeeze(image.data)[..., None], affine)


def _range(values: NDArray) -> NDArray:
    """The least and the greatest intensity, whatever the share of background and some outliers."""
    background = float(np.median(values))
    deviation = abs(values - background)
    # The root keeps a few very bright voxels from passing for all of the foreground.
    foreground = values[np.sqrt(deviation) >= 0.999 * np.sqrt(deviation).mean(dtype=np.float64)]
    ends = np.percentile(foreground, [1, 99])
    return np.array([min(ends[0], background), max(ends[1], background)])


def _region(image: Image) -> Image:
    return image.with_data(np.ones(image.grid.shape, np.float32))


def _continued(image: Image, margin: float) -> Image:
    """With the outermost voxels repeated for a margin, so that the border is no edge."""
    grid = padded(image, margin).grid
    width = np.subtract(grid.shape, image.grid.shape) // 2
    return Image(np.pad(image.data, np.column_stack([width, width]), "edge"), grid.affine)

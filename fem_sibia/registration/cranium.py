"""The rigid motion between an MRI and a CT of one head, by ITK's mutual information."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import SolverError
from fem_sibia.imaging import pyramid
from fem_sibia.imaging.image import Grid, Image, transform

_SPACINGS = (6.0, 3.0, 1.5)
"""Millimetres."""
_SAMPLES = (6_000, 20_000, 80_000)
_SHADES = ((-1000, -150, -10, 60, 200, 1000), (0, 0.1, 0.25, 0.7, 0.8, 1))
"""Hounsfield units and their shades, which give the brain's narrow range half of the histogram."""
_SOFT, _BONE = (-30, 120), 300
"""Hounsfield units."""
_SKULL, _RIM = 15.0, 4.0
"""Millimetres around the brain that count, in a head and in a stripped scan. The neck, the jaw and
a frame do not move with the brain."""
_RADIUS = 60.0
"""Millimetres, of a brain."""
_PITCHES = (0, -25, 25)
"""Degrees. The chin is tucked in or raised for a mask."""
_MIRRORED = 1.1
"""By this factor a mirror image must have more mutual information to be the true match.
Of one head, it has about 0.8 times as much."""
_DEPTH = 5.0
"""Millimetres below which no brain mask has bone in it."""
_FLUID = 12
"""Hounsfield units by which CSF is darker than the brain, at the least, once it is blurred."""
_LEAST_FLUID_ML = 3


@dataclass(frozen=True)
class Seating:
    """How well a brain lies in a CT. The alignment uses none of these figures."""

    unseen: float
    """The share of the brain beyond the CT."""
    misplaced: float
    """The share of the rest that lies in bone or air."""
    fluid: float | None
    """The Dice overlap of the two scans' CSF, at equal volume; None if the CT shows none."""


def place(scan: Image, brain: Image, ct: Image) -> NDArray:
    """From the world of `scan`, which has its skull or not, and the mask `brain`, to the CT's.

    The headers need not bring the two near each other.
    """
    from scipy import ndimage
    from scipy.spatial.transform import Rotation

    around = pyramid.padded(pyramid.binned(brain.cropped(), 2.0), _SKULL + 4)
    away = ndimage.distance_transform_edt(around.data < 0.5, around.grid.spacing)
    outside = scan.resampled(around.grid).data[(away > _RIM) & (away < _SKULL)]
    is_stripped = np.mean(np.isclose(outside, np.median(outside), 1e-4)) > 0.8
    centre, target = transform(around.affine, np.argwhere(away == 0).mean(axis=0)), _cavity(ct)
    region = around.with_data(away < (_RIM if is_stripped else _SKULL))

    def fits(image: Image) -> Iterator[tuple[NDArray, float]]:
        """After each level."""
        turns = np.tile(np.eye(4), (len(_PITCHES), 1, 1))
        turns[:, :3, :3] = Rotation.from_rotvec(np.outer(_PITCHES, [1, 0, 0]), True).as_matrix()
        turns[:, :3, 3] = target - turns[:, :3, :3] @ centre
        starts = list(turns)
        for level in _levels(scan, region, image, target):
            yield (best := min((level.fit(x, centre) for x in starts), key=lambda fit: fit[1]))
            starts = [best[0]]

    flip = np.diag([-1.0, 1, 1, 1])
    flip[0, 3] = 2 * target[0]
    _, (_, own), (matrix, _) = fits(ct)
    _, (_, mirrored) = islice(fits(Image(ct.data, flip @ ct.affine)), 2)
    if mirrored < _MIRRORED * own < 0:
        raise SolverError("its mirror image fits better, so one header may swap left and right")
    return matrix


def match(brain: Image, lesion: Image, ct: Image) -> Seating:
    """Of a stripped scan and a CT in one world. The `lesion` looks unlike itself in the two."""
    from scipy import ndimage

    brain = pyramid.padded(pyramid.binned(brain.cropped(), 1.5), 2.0)
    grid, inside = brain.grid, ndimage.binary_fill_holes(brain.data > 0)
    at = transform(np.linalg.inv(ct.affine), grid.points())
    seen = np.asarray(((at >= 0) & (at <= np.subtract(ct.grid.shape, 1))).all(axis=3))
    unseen = float(1 - seen[inside].mean())
    deep = ndimage.distance_transform_edt(inside & seen, grid.spacing) > _DEPTH
    deep &= lesion.resampled(grid).blurred(2.0).data < 0.02
    if not deep.any():
        return Seating(unseen, 1.0, None)
    units = pyramid.binned(ct, 1.5).resampled(grid)
    misplaced = float(np.mean(abs(units.data[deep]) > _BONE))
    shades = units.with_data(units.data.clip(-20, 60)).blurred(1.0).data[deep]
    fluid = shades < np.median(shades) - _FLUID
    if fluid.sum() * grid.voxel_volume < 1000 * _LEAST_FLUID_ML:
        return Seating(unseen, misplaced, None)
    # CSF is the darkest in a T1 and a FLAIR, and the brightest in a T2.
    order = brain.blurred(1.0).data[deep].argsort()
    overlap = max(fluid[x[: fluid.sum()]].mean() for x in (order, order[::-1]))
    return Seating(unseen, misplaced, float(overlap))


def _cavity(ct: Image) -> NDArray:
    """The centre of the skull's content: the topmost large body without fat, bone or air."""
    from scipy import ndimage

    coarse = pyramid.binned(ct, 3.0)
    soft = (coarse.data > _SOFT[0]) & (coarse.data < _SOFT[1])
    depth = ndimage.distance_transform_edt(np.pad(soft, 1), coarse.grid.spacing)[1:-1, 1:-1, 1:-1]
    labels = ndimage.label(depth > 12)[0]
    large = np.flatnonzero(np.bincount(labels.ravel())[1:] * coarse.grid.voxel_volume > 5e4) + 1
    if not len(large):
        raise SolverError("it shows no brain")
    centres = transform(coarse.affine, ndimage.center_of_mass(soft, labels, large))
    return centres[centres[:, 2].argmax()]


@dataclass(frozen=True, eq=False)
class _Level:
    """ITK's images of both scans, each with the mask of what counts."""

    scan: tuple[Any, Any]
    ct: tuple[Any, Any]
    spacing: float
    sampled: float

    def fit(self, start: NDArray, centre: NDArray) -> tuple[NDArray, float]:
        """The best motion near `start`, and its misfit."""
        import SimpleITK

        motion = SimpleITK.Euler3DTransform()
        motion.SetCenter(centre.tolist())
        motion.SetMatrix(start[:3, :3].ravel().tolist(), 1e-6)
        motion.SetTranslation((transform(start, centre) - centre).tolist())
        method = SimpleITK.ImageRegistrationMethod()
        method.SetNumberOfWorkUnits(1)  # or the order of its sums would vary
        method.SetMetricAsMattesMutualInformation(32)
        method.SetMetricFixedMask(self.scan[1])
        method.SetMetricMovingMask(self.ct[1])
        method.SetMetricUseFixedImageGradientFilter(False)
        method.SetMetricUseMovingImageGradientFilter(False)
        method.SetMetricSamplingStrategy(method.RANDOM)
        method.SetMetricSamplingPercentage(self.sampled, seed=1)
        method.SetInterpolator(SimpleITK.sitkLinear)
        first, last = self.spacing / 2, self.spacing / 100
        method.SetOptimizerAsRegularStepGradientDescent(first, last, 100, 0.6, 1e-12)
        method.SetOptimizerScales([_RADIUS**2] * 3 + [1.0] * 3)
        method.SetInitialTransform(motion, inPlace=True)
        try:
            method.Execute(self.scan[0], self.ct[0])
        except RuntimeError as error:
            if "MattesMutualInformation" not in str(error):
                raise
            return start, np.inf  # the two have come apart, which `match` will show
        matrix = np.eye(4)
        matrix[:3, :3] = np.reshape(motion.GetMatrix(), (3, 3))
        matrix[:3, 3] = motion.TransformPoint((0, 0, 0))
        return matrix, method.GetMetricValue()


def _levels(scan: Image, region: Image, ct: Image, target: NDArray) -> Iterator[_Level]:
    top = np.percentile(scan.resampled(region.grid).data[region.data], 99.5)
    ends = target + np.outer([-2.2, 2.2], [_RADIUS] * 3)
    scan, ct = pyramid.binned(scan, 1.0), pyramid.binned(_between(ct, ends), 1.0)
    scan = scan.with_data(scan.data.clip(None, top))
    ct = ct.with_data(np.interp(ct.data, *_SHADES).astype(np.float32))
    corners = region.grid.corners()
    for spacing, samples in zip(_SPACINGS, _SAMPLES, strict=True):
        own, counts = _upright(scan, corners.min(axis=0), corners.max(axis=0), spacing)
        counts &= region.resampled(own.grid).data > 0.5
        other = _upright(ct, ends[0], ends[1], spacing)
        yield _Level(_itk(own, counts), _itk(*other), spacing, min(samples / counts.sum(), 1))


def _between(image: Image, ends: NDArray) -> Image:
    """Its part that holds the box between two corners. A planning CT is mostly air."""
    at = transform(np.linalg.inv(image.affine), list(product(*ends.T)))
    start, stop = np.clip([at.min(axis=0), at.max(axis=0) + 2], 0, image.grid.shape).astype(int)
    return Image(image.data[*map(slice, start, stop)], image.grid.part(start, stop).affine)


def _upright(image: Image, low: NDArray, high: NDArray, spacing: float) -> tuple[Image, NDArray]:
    """On cubes between two corners, since ITK takes no shear; and which of them are in view."""
    affine = np.diag([spacing, spacing, spacing, 1])
    affine[:3, 3] = low
    grid = Grid((1, 1, 1), affine).part((0, 0, 0), np.ceil((high - low) / spacing) + 1)
    values, cover = (
        pyramid.binned(x, spacing / 2).blurred(0.4 * spacing).resampled(grid).data
        for x in (image, image.with_data(np.ones(image.grid.shape, np.float32)))
    )
    return Image(values / np.maximum(cover, 0.1), grid.affine), cover > 0.9


def _itk(image: Image, mask: NDArray) -> tuple[Any, Any]:
    import SimpleITK

    arrays = image.data.T.astype(np.float32, order="C"), mask.T.astype(np.uint8, order="C")
    made = [SimpleITK.GetImageFromArray(x) for x in arrays]
    for x in made:
        x.SetSpacing(image.grid.spacing.tolist())
        x.SetOrigin(image.affine[:3, 3].tolist())
    return made[0], made[1]

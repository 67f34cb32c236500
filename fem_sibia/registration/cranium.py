"""The rigid motion between an MRI and a CT of one head, by ITK's mutual information."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import SolverError
from fem_sibia.imaging import pyramid
from fem_sibia.imaging.image import Grid, Image, transform

_COARSE, _MIDDLE, _FINE = (6.0, 6_000), (3.0, 20_000), (1.5, 80_000)
"""A level's spacing in millimetres, and its number of samples."""
_SHADES = ((-1000, -150, -10, 60, 200, 1000), (0, 0.1, 0.25, 0.7, 0.8, 1))
"""Hounsfield units and their shades, which give the brain's narrow range half of the histogram."""
_INNER_SHADES = ((-10, 60), (0, 1))
"""The same for CSF, white matter and grey matter alone."""
_SOFT = (-30, 120)
"""Hounsfield units."""
_SKULL, _RIM = 15.0, 4.0
"""Millimetres around the brain that count, in a head and in a stripped scan. The neck, the jaw and
a frame do not move with the brain."""
_RADIUS = 60.0
"""Millimetres, of a brain."""
_PITCHES = (0, -25, 25)
"""Degrees. The chin is tucked in or raised for a mask."""
_DEPTH = 5.0
"""Millimetres below which no brain mask has bone in it."""


def place(scan: Image, brain: Image, ct: Image) -> NDArray:
    """From the world of `scan`, which has its skull or not, and the mask `brain`, to the CT's.

    The headers need not bring the two near each other. The brain's outline is first put into the
    skull, since contrast agent or a bias field can lead a coarse fit of intensities astray. The
    last fit is of the inside alone: a brain does not lie in the middle of its skull.
    """
    from scipy import ndimage
    from scipy.spatial.transform import Rotation

    around = pyramid.padded(pyramid.binned(brain.cropped(), 2.0), _SKULL + 4)
    inside = ndimage.binary_fill_holes(around.data >= 0.5)
    away, depth = (
        ndimage.distance_transform_edt(x, around.grid.spacing) for x in (~inside, inside)
    )
    outside = scan.resampled(around.grid).data[(away > _RIM) & (away < _SKULL)]
    is_stripped = np.mean(np.isclose(outside, np.median(outside), 1e-4)) > 0.8
    centre, target = transform(around.affine, np.argwhere(inside).mean(axis=0)), _cavity(ct)
    ends = target + np.outer([-2.2, 2.2], [_RADIUS] * 3)
    scan, ct = pyramid.binned(scan, 1.0), pyramid.binned(_between(ct, ends), 1.0)
    head, tissues = (
        ct.with_data(np.interp(ct.data, *x).astype(np.float32)) for x in (_SHADES, _INNER_SHADES)
    )

    turns = np.tile(np.eye(4), (len(_PITCHES), 1, 1))
    turns[:, :3, :3] = Rotation.from_rotvec(np.outer(_PITCHES, [1, 0, 0]), True).as_matrix()
    turns[:, :3, 3] = target - turns[:, :3, :3] @ centre
    level = _Level.of(brain, around.with_data(away < 2 * _RIM), head, ends, _COARSE)
    matrix = min((level.fit(x, centre) for x in turns), key=lambda fit: fit[1])[0]
    region = around.with_data(away < (_RIM if is_stripped else _SKULL))
    matrix = _Level.of(scan, region, head, ends, _MIDDLE).fit(matrix, centre)[0]
    level = _Level.of(scan, around.with_data(depth > _DEPTH), tissues, ends, _FINE)
    return level.fit(matrix, centre)[0]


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

    @classmethod
    def of(
        cls, scan: Image, region: Image, ct: Image, ends: NDArray, level: tuple[float, int]
    ) -> "_Level":
        """Of the scan in a `region`, and of the CT between two corners."""
        (spacing, samples), corners = level, region.grid.corners()
        top = np.percentile(scan.resampled(region.grid).data[region.data], 99.5)
        scan = scan.with_data(np.minimum(scan.data, top, dtype=np.float32))
        own, counts = _upright(scan, corners.min(axis=0), corners.max(axis=0), spacing)
        counts &= region.resampled(own.grid).data > 0.5
        other = _upright(ct, ends[0], ends[1], spacing)
        return cls(_itk(own, counts), _itk(*other), spacing, min(samples / counts.sum(), 1))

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
            return start, np.inf  # the two have come apart, which the check of the result will show
        matrix = np.eye(4)
        matrix[:3, :3] = np.reshape(motion.GetMatrix(), (3, 3))
        matrix[:3, 3] = motion.TransformPoint((0, 0, 0))
        return matrix, method.GetMetricValue()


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

"""What a scan shows of a tumor: its parts and its foci."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from fem_sibia.imaging.anatomy import Lesion
from fem_sibia.imaging.image import Image, transform
from fem_sibia.settings.forms import Observation

logger = logging.getLogger(__name__)

_STRAY = 10.0
"""Cubic millimetres: anything less than a ball of 3 mm is a stray mark."""
_SPECK = 500.0, 0.01
"""A part below both this volume and this share of the tumor is a speck."""
_MOST_POINTS = 15_000


@dataclass(frozen=True, eq=False)
class Focus:
    """One connected part of a tumor, as an even sample of its points."""

    points: NDArray
    depths: NDArray
    """Below its surface, in mm."""
    in_core: NDArray
    volume: float
    """In mm³."""
    middle: NDArray
    """The centre of its core in the scan, or without a core its own."""
    is_speck: bool
    """Too small to be called a focus, or to have an origin. A basis still covers it."""

    @property
    def heart(self) -> NDArray:
        """Its point deepest inside, in its core if it has one."""
        weights = self.depths**4 * (self.in_core if self.in_core.any() else 1)
        middle = weights @ self.points / weights.sum()
        return self.points[np.linalg.norm(self.points - middle, axis=1).argmin()]


@dataclass(frozen=True, eq=False)
class Scan:
    """A lesion in the patient's world, cropped, and whole on every rank."""

    image: Image
    """Three channels: the whole tumor, its core and any cavity."""
    numbers: Image
    """Of each voxel's focus, from 1."""
    foci: list[Focus]
    """The largest first."""
    necrosis: Image | None = None
    """The part of the core that does not enhance, if the segmentation tells it."""
    observations: Mapping[str, Observation] = field(default_factory=dict)
    """Those of further images in its space. Each has a mask, by which its data are multiplied."""

    @classmethod
    def of(cls, lesion: Lesion) -> "Scan":
        parts = lesion.tumor, lesion.core, lesion.cavity
        extent = lesion.tumor.with_data(np.sum([x.data for x in parts if x], axis=0)).cropped(3)
        grid = extent.canonical().grid
        data = [x.resampled(grid, nearest=True).data if x else np.zeros(grid.shape) for x in parts]
        image = Image(np.stack(data, axis=-1, dtype=np.float32), grid.affine)
        necrosis = lesion.necrosis and lesion.necrosis.resampled(grid, nearest=True)
        return cls(image, *_foci(image), necrosis)

    def showing(self, image: Image) -> "Scan":
        """With another image of the lesion, and the foci of that one."""
        numbers, foci = _foci(image)
        return replace(self, image=image, numbers=numbers, foci=foci)

    @property
    def has_core(self) -> bool:
        return bool(self.image.data[..., 1].any())

    @property
    def has_cavity(self) -> bool:
        return bool(self.image.data[..., 2].any())

    @property
    def is_mask(self) -> bool:
        """A concentration has a tail; a mask ends within two voxels, even after resampling."""
        from scipy import ndimage

        tumor = self.image.data[..., 0]
        near = ndimage.binary_dilation(tumor >= 0.5, np.ones((3, 3, 3)), iterations=2)
        return bool(tumor[~near].sum() < 1e-3 * tumor.sum())


def _foci(image: Image) -> tuple[Image, list[Focus]]:
    """The connected parts above half of the tumor's peak."""
    from scipy import ndimage

    tumor, grid = image.data[..., 0], image.grid
    if not tumor.any():
        return image.with_data(tumor), []
    mask = tumor >= min(tumor.max(), 1) / 2
    labels, _ = ndimage.label(mask, np.ones((3, 3, 3)))
    volumes = np.bincount(labels[mask]) * grid.voxel_volume
    order = np.argsort(-volumes, kind="stable")[: max(np.count_nonzero(volumes >= _STRAY), 1)]
    depth = ndimage.distance_transform_edt(np.pad(mask, 1), grid.spacing)[1:-1, 1:-1, 1:-1]
    index, numbers, foci = np.argwhere(mask), np.zeros(len(volumes), np.int32), list[Focus]()
    numbers[order], owners = np.arange(len(order)) + 1, labels[mask]
    for label in order:
        own = index[owners == label]
        stride = int(np.ceil((len(own) / _MOST_POINTS) ** (1 / 3)))
        even = (own % stride == 0).all(axis=1)
        own = own[even] if even.any() else own
        in_core = image.data[*own.T, 1] >= 0.5
        points = transform(grid.affine, own)
        middle = (points[in_core] if in_core.any() else points).mean(axis=0)
        is_speck = bool(foci) and volumes[label] < min(_SPECK[0], _SPECK[1] * volumes.sum())
        foci.append(Focus(points, depth[*own.T], in_core, volumes[label], middle, is_speck))
    if (dropped := volumes.sum() - volumes[order].sum()) > 100:
        logger.warning("%.1f mL of the tumor is in marks too small to get a seed", dropped / 1000)
    return image.with_data(numbers[labels]), foci

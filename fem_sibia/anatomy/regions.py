"""The regions of the default atlas, which fill all of its space. See README.md here."""

from enum import IntEnum
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_sibia.imaging.image import Image, transform
from fem_sibia.io.images.volumes import read_labels

FILE = Path(__file__).with_name("regions.nii.gz")
"""The right half, from the midplane on: the atlas is symmetric."""


class Region(IntEnum):
    """A lobe has its white matter and the CSF around it. On the left, a label is negative."""

    FRONTAL_LOBE = 1
    PARIETAL_LOBE = 2
    TEMPORAL_LOBE = 3
    OCCIPITAL_LOBE = 4
    INSULA = 5
    BASAL_GANGLIA = 6
    HIPPOCAMPUS = 7
    CORPUS_CALLOSUM = 8
    """With the septum, the fornix and the anterior commissure."""
    DIENCEPHALON = 9
    CHIASM = 10
    BRAINSTEM = 11
    AROUND_BRAINSTEM = 12
    """Its cisterns, and the top of the spinal cord."""
    CEREBELLUM = 13
    AROUND_CEREBELLUM = 14
    VENTRICLES = 15


@cache
def _half() -> Image:
    image = read_labels(FILE)
    return image.with_data(image.data.astype(np.int8))


def regions_at(points: NDArray) -> NDArray:
    """The labels at points (..., 3) of the atlas. Beyond its box, they go on as at the edge."""
    half = _half()
    to_index = np.linalg.inv(half.affine).astype(np.float32)
    index = transform(to_index, _folded(points)) + np.float32(0.5)
    index = index.clip(0, np.array(half.data.shape, np.float32) - 1).astype(np.int16)
    labels = half.data[index[..., 0], index[..., 1], index[..., 2]]
    return np.where(points[..., 0] < 0, -labels, labels)


def share_at(region: Region, points: NDArray) -> NDArray:
    """Of a region of either side, from 0 to 1, with a smoother outline than its labels have."""
    return _mask(region).sample(_folded(points))


@cache
def _mask(region: Region) -> Image:
    mask = _half().with_data(_half().data == region).cropped()
    return mask.with_data(mask.data.astype(np.float32))


def _folded(points: NDArray) -> NDArray:
    folded = np.array(points, np.float32)
    np.abs(folded[..., 0], out=folded[..., 0])
    return folded

"""A planning CT. Its slices are often thinner through the target than elsewhere."""

import math
from pathlib import Path

import numpy as np

from fem_sibia.errors import InputError
from fem_sibia.imaging import intensity
from fem_sibia.imaging.image import Image, transform
from fem_sibia.io.images.dicom import rtstruct
from fem_sibia.io.images.dicom.files import is_dicom
from fem_sibia.io.images.dicom.series import Series
from fem_sibia.io.images.itk import LPS_TO_RAS
from fem_sibia.runtime import machine

_RANGE = (-1000, 3000)
"""Hounsfield units. Scanners pad their field of view with less, and metal has more."""
_THINNEST = 1.0
"""Millimetres between the slices that uneven ones are interpolated to."""


def open_ct(path: Path) -> Series:
    """From its headers alone, if an RTSTRUCT can refer to it."""
    if not is_dicom(path):
        cause = "is not DICOM" if path.exists() else "does not exist"
        raise InputError(f"{path} {cause}; give the folder of the planning CT's DICOM series")
    series = Series.at(path)
    if (kind := series.volumes[0].slices[0].modality) != "CT":
        raise InputError(f"{path} has the modality {kind}; give the planning CT")
    if series.volumes[0].is_localiser:
        raise InputError(f"{path} has {len(series.slices)} slices; give the whole planning CT")
    if absent := rtstruct.lacking(series):
        raise InputError(
            f"{path} has no {' or '.join(absent)}, so no RTSTRUCT can refer to it; export the CT "
            "again with its UIDs kept or replaced, not removed"
        )
    return series


def read_ct(series: Series) -> Image:
    """In Hounsfield units, on evenly spaced slices."""
    slices = series.volumes[0].slices
    remedy = "export only the head"
    machine.require_memory(12 * math.prod(slices[0].size) * len(slices), str(series.path), remedy)
    places = transform(LPS_TO_RAS, [x.position for x in slices])
    heights, affine = np.linalg.norm(places - places[0], axis=1), slices[0].affine
    along = (places[-1] - places[0]) / heights[-1]
    if abs(places - places[0] - np.outer(heights, along)).max() > 0.2:
        raise InputError(f"{series.path}: its slices form no straight stack; export the CT again")
    units, gaps = series.voxels()[..., 0], np.diff(heights)
    np.clip(units, *_RANGE, out=units)
    if np.ptp(gaps) > 0.1 * gaps.min():
        count = round(heights[-1] / max(gaps.min(), _THINNEST)) + 1
        at = np.interp(np.linspace(0, heights[-1], count), heights, np.arange(len(heights)))
        below = np.minimum(at.astype(int), len(gaps) - 1)
        share = (at - below).astype(np.float32)
        units = units[..., below] * (1 - share) + units[..., below + 1] * share
    affine[:3, 2] = along * heights[-1] / (units.shape[2] - 1)
    if not intensity.is_ct(image := Image(units, affine)):
        raise InputError(
            f"{series.path} does not show air, soft tissue and bone at their Hounsfield units; "
            "export the CT again, with its RescaleSlope and RescaleIntercept"
        )
    return image

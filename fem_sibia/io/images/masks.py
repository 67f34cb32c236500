"""Files that mark a region: a brain mask, or a barrier."""

import logging

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging.image import Image
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.labels import probability_scale
from fem_sibia.io.images.scans import brain_of
from fem_sibia.io.images.schemes import parse_labels
from fem_sibia.io.images.volumes import looks_like_labels, read_image, read_labels

logger = logging.getLogger(__name__)

_NO_LABELS = "mask"
"""Stands in for the labels of a barrier that is a mask or a probability map."""


def read_mask(path: PathLike) -> Image:
    """Probabilities are cut at one half; anything else, such as a stripped scan, at zero."""
    image = read_image(path)
    inside = image.data > 0
    values = image.data[inside]
    if values.size and np.ptp(values) > 0:
        peak = float(values.max())
        # A brain is certain nearly all over, where a scan or labels reach their peak in few places.
        if _may_be_certainty(peak) and values[values > 0.95 * peak].sum() > values.sum() / 2:
            half = probability_scale(peak, str(path)) / 2
            inside, rule = image.data >= half, f"probabilities, and cut at {half:g}"
        else:
            inside = brain_of(image, path).data > 0
            rule = "a stripped scan or as labels: the brain is whatever is above the background"
        logger.warning("%s is not binary, so it was read as %s", path, rule)
    if not inside.any():
        raise InputError(f"{path} is empty; give a mask that is 1 in the brain")
    return image.with_data(inside)


def read_barrier(path: PathLike, labels: str | None) -> Image:
    """The `labels` of a label image, as in 4+5+14-15; else a mask, or probabilities cut at half."""
    if labels not in (None, _NO_LABELS):
        wanted, image = _parse(labels), read_labels(path)
        wall = np.isin(image.data, wanted)
        if absent := np.setdiff1d(wanted, image.data[wall]).tolist():
            more = ", ..." if len(absent) > 8 else ""
            logger.warning("%s has no label %s%s", path, ", ".join(map(str, absent[:8])), more)
        return image.with_data(wall)
    image = read_image(path)
    values = np.unique(image.data[image.data > 0])
    if len(values) <= 1:
        return image.with_data(image.data > 0)
    if labels is None and (count := _labels_among(values, image.data)) > 1:
        raise InputError(
            f"{path} holds {count} labels; give --barrier-labels an entry for each --barrier: its "
            f"barriers, as in 4+5+14-15, or the word {_NO_LABELS} for a mask or probabilities"
        )
    return image.with_data(image.data >= probability_scale(float(values[-1]), str(path)) / 2)


def _may_be_certainty(peak: float) -> bool:
    return peak <= 1.25 or 50 <= peak <= 280


def _labels_among(values: NDArray, data: NDArray) -> int:
    """How many labels the distinct `values` may be. Percentages and bytes are many, and vary."""
    whole = np.rint(values)
    if np.abs(values - whole).max() > 0.05:
        return 0
    count = np.count_nonzero(np.unique(whole))
    scaled = count > 16 and _may_be_certainty(values[-1]) and not looks_like_labels(data)
    return 0 if scaled else int(count)


def _parse(text: str) -> list[int]:
    try:
        if labels := list(parse_labels(f"tumor={text}")) if "," not in text else []:
            return labels
    except InputError:
        pass
    raise InputError(
        f"--barrier-labels: {text!r} is not a list of labels; write as in 4+5+14-15, or the word "
        f"{_NO_LABELS} for a mask or probabilities"
    )

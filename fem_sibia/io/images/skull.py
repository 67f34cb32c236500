"""Skull stripping, with checks of the head that goes in and of the brain that comes out."""

import logging
from importlib.util import find_spec

import numpy as np

from fem_sibia.errors import InputError, SolverError
from fem_sibia.imaging import background, deepbet, intensity, pyramid
from fem_sibia.imaging.image import Image
from fem_sibia.io.files import PathLike
from fem_sibia.io.images import modality

logger = logging.getLogger(__name__)

_SPACING = 1.0
_RIM = 2.0
"""Millimetres that are kept around a lesion."""
_PLAUSIBLE_ML = (500, 2300)
"""Of what the network finds, in a scan that may show only half of the brain."""


def stripped(scan: Image, lesion: Image | None, path: PathLike) -> Image:
    """Zero outside the brain and the lesion, and above it inside. A stripped scan is left alone."""
    modality.refuse_ct(scan, path)
    coarse = background.cleared(pyramid.binned(scan, _SPACING).canonical())
    if not intensity.is_head(coarse):
        return scan
    modality.require_t1(scan, path)
    if find_spec("onnxruntime") is None:
        raise InputError(
            f"taking the skull off {path} needs ONNX Runtime; install it with "
            "`pip install 'fem-sibia[strip]'`"
        )
    logger.info("taking the skull off %s", path)
    brain = deepbet.brain(coarse)
    _check(coarse, brain, lesion, path)
    if lesion is not None:
        near = pyramid.padded(lesion.cropped(), 2 * _RIM).blurred(_RIM / 2).resampled(brain.grid)
        brain = brain.with_data(np.maximum(brain.data, near.data > 0.03))
    brain = brain.with_data(background.filled(brain.data > 0.5))
    inside = pyramid.padded(brain.cropped(), 2.0).blurred(0.7).resampled(scan.grid).data > 0.5
    if lesion is not None and lesion.grid.matches(scan.grid):
        inside |= lesion.data > 0
    values, out = scan.data[inside], np.zeros(scan.grid.shape, np.float32)
    low, high = min(float(np.percentile(values, 0.01)), 0), values.max()
    out[inside] = np.maximum(values - low, 1e-4 * (high - low))
    return scan.with_data(out)


def _check(head: Image, brain: Image, lesion: Image | None, path: PathLike) -> None:
    """The network marks something in any image, and never says that it has failed."""
    millilitres = brain.data.sum() * brain.grid.voxel_volume / 1000
    if not _PLAUSIBLE_ML[0] <= millilitres <= _PLAUSIBLE_ML[1]:
        found = f"measures {millilitres:.0f} mL"
    elif (dark := np.mean(head.data[brain.data > 0] < 0.1 * head.data[head.data > 0].mean())) > 0.2:
        found = f"is empty to {dark:.0%}"
    elif intensity.has_bright_fluid(head, brain.data, lesion):
        raise InputError(f"{path} looks like a T2, with bright fluid, and {modality.T1_ONLY}")
    else:
        return
    raise SolverError(
        f"the brain that was found in {path} {found}, so the stripping has failed; give a T1 of "
        "the whole head, or strip this scan with another tool"
    )

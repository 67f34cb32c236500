"""A patient's own diffusion tensors, moved rigidly onto the scan."""

import logging

import numpy as np

from fem_sibia.imaging import tensors
from fem_sibia.imaging.image import Image, transform
from fem_sibia.io.images import dwi
from fem_sibia.io.images.tensors import read_tensors
from fem_sibia.registration import contrasts
from fem_sibia.workflows.plan.steps import Extras

logger = logging.getLogger(__name__)


def read_water(extras: Extras, format: str | None) -> Image:
    if extras.tensor is not None:
        return read_tensors(extras.tensor, format)
    assert extras.dwi and extras.bval and extras.bvec
    logger.info("fitting tensors to %s", extras.dwi)
    return dwi.fit_tensors(extras.dwi, extras.bval, extras.bvec)[0]


def aligned(water: Image, scan: Image, lesion: Image) -> tuple[Image, dict[str, float]]:
    """The same voxels in the scan's world, and how far that is from where their header put them."""
    water = water.cropped()
    matrix = contrasts.align(
        _like_a_t1(water),
        scan,
        rigid=True,
        fixed_weight=lesion.with_data(1 - lesion.data.astype(np.float32)),
        names=("diffusion scan", "scan"),
    ).matrix
    back = np.linalg.inv(matrix)
    centre = transform(water.affine, np.argwhere(tensors.valid(water)).mean(axis=0))
    shift = float(np.linalg.norm(transform(back, centre) - centre))
    turn = float(np.degrees(np.arccos(np.clip((np.trace(back[:3, :3]) - 1) / 2, -1, 1))))
    logger.info("the tensors were moved by %.1f mm and %.1f° onto the scan", shift, turn)
    turned = water.data @ tensors.congruence(back[:3, :3]).astype(np.float32)
    return Image(turned, back @ water.affine), {"tensor_shift_mm": shift, "tensor_turn_deg": turn}


def _like_a_t1(water: Image) -> Image:
    """Bright in fibres, and dark where water moves freely."""
    mean, present = water.data[..., :3].mean(axis=3), tensors.valid(water)
    usual = np.median(mean[present])
    fibres = np.minimum(tensors.fractional_anisotropy(water.data), 0.4)
    return water.with_data(present * usual / np.maximum(mean, usual) * (0.6 + fibres))

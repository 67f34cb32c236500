"""Tensor images as FSL, MRtrix, DIPY and ANTs write them, read into RAS."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging import coherence, tensors
from fem_sibia.imaging.image import Image
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.headers import read_header
from fem_sibia.io.images.volumes import read_image

logger = logging.getLogger(__name__)

# Where each format stores xx, yy, zz, xy, xz, yz.
_POSITIONS = {
    "fsl": [0, 3, 5, 1, 2, 4],
    "mrtrix": [0, 1, 2, 3, 4, 5],
    "dipy": [0, 2, 5, 1, 3, 4],
    "ants": [0, 2, 5, 1, 3, 4],
}


@dataclass(frozen=True)
class Repairs:
    """What reading a field had to change, in its own voxels."""

    repaired: int
    """Tensors that were not positive definite, and had their small eigenvalues raised."""
    discarded: int
    """Tensors beyond repair, which count as missing."""


def axes_to_world(affine: NDArray, format: str) -> NDArray:
    """The orthogonal 3 x 3 matrix that takes a direction in a format's frame to RAS."""
    if format == "mrtrix":
        return np.eye(3)
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    # The nearest orthogonal axes: a sheared grid must not change the eigenvalues.
    left, _, right = np.linalg.svd(axes)
    flipped = format != "ants" and np.linalg.det(axes) > 0
    return left @ right * [-1 if flipped else 1, 1, 1]


def read_tensors(path: PathLike, format: str | None) -> Image:
    """A field (X, Y, Z, 6) as `fem_sibia.imaging.tensors` describes it, on the file's own grid."""
    return read_counting(path, format)[0]


def read_counting(path: PathLike, format: str | None) -> tuple[Image, Repairs]:
    """`read_tensors`, and what it repaired."""
    if format not in _POSITIONS:
        raise InputError(
            f"{path}: six components do not reveal their order or frame; "
            f"set --tensor-format to the tool that wrote the file: {', '.join(_POSITIONS)}"
        )
    if (channels := read_header(path).channels) != 6:
        raise InputError(
            f"{path} holds {channels} values a voxel, and a tensor has 6; "
            "give a tensor image, or fit a diffusion-weighted scan with `margin --dwi`"
        )
    image = read_image(path, channels=True, finite=False)
    present = image.support()
    stored = image.data[present]
    stored[~np.isfinite(stored).all(axis=1)] = 0
    _check_order(path, stored, format)
    rotation = tensors.congruence(axes_to_world(image.affine, format))
    components = stored[:, _POSITIONS[format]]
    # Tools write a NaN as zero, which no fit leaves on the diagonal.
    complete = (components[:, :3] != 0).all(axis=1, keepdims=True)
    image.data[present], repairs = repair(path, components @ rotation * complete)
    in_true_frame(image, path, format)
    return image, repairs


def in_true_frame(field: Image, path: PathLike, format: str) -> None:
    """Turn the tensors, in place, if their fibres show that `path` is not in its format's frame."""
    axes = {
        "the image's axes": "fsl" if format == "mrtrix" else format,
        "the scanner's axes": "mrtrix",
    }
    names = list(axes)[:: -1 if format == "mrtrix" else 1]
    frames = {name: axes_to_world(field.affine, axes[name]) for name in names}
    if found := coherence.correction(field, frames):
        logger.warning(
            "%s is not in %s's frame: its fibres are %.0f%% more coherent %s, and were read so",
            *(path, format, 100 * found.gain, found.words),
        )
        present = tensors.valid(field)
        field.data[present] = field.data[present] @ tensors.congruence(found.rotation)


def repair(path: PathLike, components: NDArray) -> tuple[NDArray, Repairs]:
    """Positive definite or zero tensors (N, 6), with a warning that counts the changes."""
    mended = tensors.repaired(components)
    kept = mended[:, 0] > 0
    if not kept.any():
        raise InputError(f"{path} holds no usable tensor; check the fit that made it")
    faulty = kept & ~tensors.positive_definite(components)
    repairs = Repairs(repaired=int(faulty.sum()), discarded=int((~kept).sum()))
    if repairs.repaired or repairs.discarded:
        logger.warning(
            "%s: of %d tensors, %d were not positive definite and were repaired, "
            "and %d were beyond repair and count as missing",
            Path(path).name,
            len(kept),
            repairs.repaired,
            repairs.discarded,
        )
    return mended, repairs


def _check_order(path: PathLike, stored: NDArray, format: str) -> None:
    """In a wrong order most tensors are not positive definite."""
    stored = stored[stored.any(axis=1)]
    sample = stored[:: len(stored) // 100_000 + 1]
    counts = {
        name: int(tensors.positive_definite(sample[:, positions]).sum())
        for name, positions in _POSITIONS.items()
    }
    best = max(counts.values())
    if counts[format] < 0.75 * best:
        likely = " or ".join(name for name, count in counts.items() if count == best)
        raise InputError(
            f"{path}: {counts[format] / len(sample):.0%} of the tensors are positive definite in "
            f"the order of {format}, and {best / len(sample):.0%} in that of {likely}; "
            "set --tensor-format to the tool that wrote the file"
        )

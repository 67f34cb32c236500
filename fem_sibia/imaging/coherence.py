"""Whether diffusion tensors are in the frame that they claim, by the coherence of their fibres.

A step along a fibre leads to a voxel with the same direction. In a wrong frame the step leaves the
bundle, while the angle between any two tensors stays as it was.
"""

from dataclasses import dataclass
from itertools import permutations, product

import numpy as np
from numpy.typing import NDArray

from fem_sibia.imaging import tensors
from fem_sibia.imaging.image import Image, transform

_SAMPLES = 4000
_STEP = 1 / 18
"""In cube roots of the brain's volume: about 6 mm."""
_COHERENT = 0.2
"""A brain has 0.3 in its own frame and 0.4 or more in others. Less is a phantom, and left alone."""
_LEAST_GAIN = 0.08
"""The share by which another frame has to lower the disagreement. One flip changes it by 0.17."""
_LEAST_ERRORS = 6.0
"""And the same in standard errors."""
_PARALLEL = np.cos(np.radians(10))


@dataclass(frozen=True, eq=False)
class Correction:
    rotation: NDArray
    """Orthogonal: from a direction as it was read to the true one, both in RAS."""
    words: str
    gain: float


def correction(field: Image, frames: dict[str, NDArray]) -> Correction | None:
    """The flip or exchange of axes that makes the fibres clearly more coherent, if one does.

    `frames` take a direction to RAS. The file was read in the first, and may be in any.
    """
    disagreement = _Disagreement(field)
    stated = next(iter(frames.values()))
    given = disagreement(np.eye(3))
    if given.mean() < _COHERENT:
        return None
    best, found = given.mean(), None
    for n, (name, frame) in enumerate(frames.items()):
        if n and abs(frame.T @ stated).max(axis=0).min() > _PARALLEL:
            continue
        for order, flipped in product(permutations(range(3)), (None, 0, 1, 2)):
            change = (np.eye(3) * [-1 if axis == flipped else 1 for axis in range(3)])[list(order)]
            rotation = frame @ change @ stated.T
            values = disagreement(rotation)
            if values.mean() < best * (0.98 if n else 1):
                best, found = values.mean(), (rotation, values, _words(order, flipped, name * n))
    if found is None:
        return None
    rotation, values, words = found
    gain, error = given.mean() - best, (given - values).std() / np.sqrt(len(given))
    if gain <= max(_LEAST_GAIN * given.mean(), _LEAST_ERRORS * error):
        return None
    return Correction(rotation, words, float(gain / given.mean()))


class _Disagreement:
    """How unlike each of the most anisotropic tensors is to those a step along its fibre."""

    def __init__(self, field: Image) -> None:
        self._field, index = field, np.argwhere(tensors.valid(field))
        self._step = max(
            _STEP * np.cbrt(len(index) * field.grid.voxel_volume), 1.5 * field.grid.spacing.mean()
        )
        index = index[:: len(index) // (4 * _SAMPLES) + 1]
        anisotropy = tensors.fractional_anisotropy(field.data[*index.T])
        index = index[anisotropy >= np.percentile(anisotropy, 75)]
        self._points = transform(field.affine, index)
        self._fibres = tensors.principal_directions(field.data[*index.T])
        self._own = _shapes(field.data[*index.T])

    def __call__(self, rotation: NDArray) -> NDArray:
        step = self._step * self._fibres @ rotation.T
        there = self._field.sample(np.stack([self._points + step, self._points - step]))
        unlike = 1 - (_shapes(there) * self._own).sum(axis=-1)
        # Beyond the field nothing is known, which must favour no frame.
        known = there.any(axis=-1)
        return np.where(known, unlike, unlike[known].sum() / max(known.sum(), 1)).mean(axis=0)


def _shapes(components: NDArray) -> NDArray:
    """The anisotropic part of tensors (..., 6), as unit vectors."""
    diagonal = components[..., :3] - components[..., :3].mean(axis=-1, keepdims=True)
    parts = np.concatenate([diagonal, np.sqrt(2) * components[..., 3:]], axis=-1, dtype=float)
    return parts / np.maximum(np.linalg.norm(parts, axis=-1, keepdims=True), 1e-300)


def _words(order: tuple[int, ...], flipped: int | None, frame: str) -> str:
    changes = [] if flipped is None else [f"with {'xyz'[flipped]} flipped"]
    if order != (0, 1, 2):
        changes.append(f"in the order {', '.join('xyz'[axis] for axis in order)}")
    return " and ".join(changes + [f"along {frame}"] * bool(frame))

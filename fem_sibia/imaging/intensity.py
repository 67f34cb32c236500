"""Intensities of skull-stripped scans: a common scale for a pair, and checks of a brain."""

import logging

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging import pyramid
from fem_sibia.imaging.anatomy import TISSUES, Anatomy
from fem_sibia.imaging.image import Image, transform

logger = logging.getLogger(__name__)

_PERCENTILES = (2, 5, 10, 20, 30, 40, 50, 60, 70, 80, 85, 90)
_WHITE = _PERCENTILES.index(85)  # white matter is the brightest third or so of a T1 brain
BRIGHTEST = 1.5

_USUAL_ML = (700, 2100)
_MOST_ML = 2800
_SKULL = 0.27
"""The share of rays that show a skull: 0.48 in a head, and at most 0.12 in a stripped brain."""
_SKULL_DEPTH, _SKULL_THICKNESS = 32, 2
"""In steps of a 200th of the head's size: about 25 and 2 mm."""
_BRIGHT_FLUID = 1.5
"""How far a brain's values reach above their median, over how far below: at most 0.8 in twelve
T1s, and 2.3 or more in two T2s."""
_USUAL_SHARES = {"gm": (0.30, 0.65), "wm": (0.22, 0.52), "csf": (0.005, 0.40)}


def normalise(moving: Image, fixed: Image) -> tuple[Image, Image]:
    """Both scans on one scale, with the background at 0 and white matter near 1.

    This is the method of Nyúl and Udupa: a piecewise linear map takes the deciles of each brain
    to the mean of the two. The top tenth, where lesions and vessels are, sets no landmark: it
    keeps its ratio to white matter. What exceeds 1.5 is not counted, and is cut off there.
    """
    own = [_landmarks(moving, "moving"), _landmarks(fixed, "fixed")]
    common = (own[0] / own[0][_WHITE] + own[1] / own[1][_WHITE]) / 2
    return _mapped(moving, own[0], common), _mapped(fixed, own[1], common)


def _landmarks(image: Image, name: str) -> NDArray:
    values = _foreground(image.data)
    if not values.size:
        raise InputError(f"the {name} image has no positive voxel; give a skull-stripped scan")
    values = values[values <= BRIGHTEST * np.percentile(values, _PERCENTILES[_WHITE])]
    return np.percentile(values, _PERCENTILES).astype(np.float64)


def _foreground(data: NDArray) -> NDArray:
    """The positive values, less the faint ones that interpolation leaves around a brain."""
    values = data[data > 0]
    return values[values > 0.05 * values.mean(dtype=np.float64)] if values.size else values


def _mapped(image: Image, own: NDArray, common: NDArray) -> Image:
    top = own[-1] + max(BRIGHTEST - common[-1], 0) * own[_WHITE]
    # Where deciles coincide, as in FreeSurfer's flattened white matter, their targets are pooled.
    knots, group = np.unique(own, return_inverse=True)
    targets = np.bincount(group, common) / np.bincount(group)
    inside = image.data > 0
    data = np.zeros(image.data.shape, np.float32)
    data[inside] = np.interp(
        image.data[inside], [0, *knots, top], [0, *np.minimum(targets, BRIGHTEST), BRIGHTEST]
    )
    return image.with_data(data)


def _check_volume(millilitres: float, name: object, least: float = _USUAL_ML[0]) -> None:
    """Refuse a volume that no brain has, and warn of an unusual one."""
    if millilitres > _MOST_ML:
        raise InputError(
            f"{name}: the brain would measure {millilitres / 1000:.1f} litres, where an adult's "
            "has 1 to 1.9; give --strip if it has its skull, or check the voxel size in the header"
        )
    if not least <= millilitres <= _USUAL_ML[1]:
        logger.warning(
            "%s: the brain measures %.0f mL, where an adult's has 1000 to 1900; check the skull "
            "stripping and the voxel size in the header",
            name,
            millilitres,
        )


def check_brain(image: Image, name: object, *, adult: bool = True) -> None:
    """Refuse a scan that is empty or still has its skull, and warn of an unusual volume."""
    image = image.cropped()
    values = _foreground(image.data)
    if not values.size:
        raise InputError(f"{name}: the image is empty (no positive voxel); give a T1 scan")
    if _skull_share(image) > _SKULL:
        raise InputError(
            f"{name}: the scan still has its skull (a bright scalp over a dark shell); give --strip"
        )
    _check_volume(values.size * image.grid.voxel_volume / 1000, name, _USUAL_ML[0] if adult else 0)


def is_head(image: Image) -> bool:
    """Whether a scan with a background of zero is larger than any brain, or shows a skull."""
    values = _foreground(image.data)
    return values.size * image.grid.voxel_volume > 1000 * _MOST_ML or _skull_share(image) > _SKULL


def is_ct(image: Image, offset: float = 0) -> bool:
    """Whether it has air, soft tissue and bone at their Hounsfield units, plus an offset."""
    units = image.data[::2, ::2, ::2] - np.float32(offset)
    body = units[units > -500]
    if not body.size or np.mean(units < -900) < 0.05:
        return False
    return bool(np.mean((body > -30) & (body < 100)) > 0.4 and np.mean(body > 400) > 0.03)


def has_bright_fluid(scan: Image, brain: NDArray, lesion: Image | None) -> bool:
    """Whether what stands out in the depth of a brain is bright, as in a T2, and not dark."""
    from scipy import ndimage

    coarse, inside = (pyramid.binned(x, 2.0) for x in (scan, scan.with_data(brain)))
    deep = ndimage.binary_erosion(inside.data > 0.5, iterations=4)
    if lesion is not None:
        deep &= lesion.resampled(coarse.grid).data < 0.1
    total, count = (coarse.with_data(x).blurred(20).data[deep] for x in (coarse.data * deep, deep))
    if not (total > 0).any():
        return False
    relative = coarse.data[deep] * count / np.maximum(total, 1e-3 * total.max())
    low, middle, high = np.percentile(relative, [3, 50, 97])
    return bool(high > 1.3 * middle and high - middle > _BRIGHT_FLUID * (middle - low))


def _skull_share(image: Image) -> float:
    """Of rays from outside to the centre, those that meet a bright scalp and then a dark gap."""
    size = np.cbrt(_foreground(image.data).size * image.grid.voxel_volume)
    if not size:
        return 0.0
    coarse = pyramid.binned(image, min(size / 60, 2.0))
    bright = coarse.data > _foreground(coarse.data).mean() / 2
    points = transform(coarse.affine, np.argwhere(bright))
    rays = np.random.default_rng(0).normal(size=(500, 1, 3))
    rays /= np.linalg.norm(rays, axis=2, keepdims=True)
    radii = size * np.linspace(1.3, 0, 260)[:, None]
    values = coarse.sample(points.mean(axis=0) + radii * rays) / np.median(coarse.data[bright])
    depths = (values > 0.5).argmax(axis=1)[:, None] + np.arange(_SKULL_DEPTH)
    below = np.take_along_axis(values, depths.clip(None, len(radii) - 1), axis=1)
    return float(np.mean((below < 0.3).sum(axis=1) >= _SKULL_THICKNESS))


def check_anatomy(anatomy: Anatomy, name: object) -> None:
    """Refuse or warn of an implausible volume of the brain, and warn of one of a tissue."""
    scale = anatomy.tissues.grid.voxel_volume / 1000
    volumes = [float(anatomy.tissues.data[..., c].sum()) * scale for c in range(3)]
    tumor = 0.0 if anatomy.tumor is None else float(anatomy.tumor.data.sum()) * scale
    _check_volume(sum(volumes) + tumor, name)
    for tissue, volume in zip(TISSUES, volumes, strict=True):
        least, most = _USUAL_SHARES[tissue]
        share = volume / max(sum(volumes), 1e-9)
        if not least <= share <= most:
            logger.warning(
                "%s: %s measures %.0f mL, %.0f%% of the healthy tissue, where %g%% to %g%% is "
                "plausible; look at the tissue maps",
                *(name, tissue, volume, 100 * share, 100 * least, 100 * most),
            )

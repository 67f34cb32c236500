"""Probability maps of the tissues, and of a tumor among them, brought onto one grid."""

import logging
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging import background, layers, pyramid, walls
from fem_sibia.imaging.anatomy import TISSUES, Anatomy
from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.imaging.masks import are_nested, check_cut_off
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.labels import probability_scale
from fem_sibia.io.images.volumes import read_image

logger = logging.getLogger(__name__)

Box = tuple[slice, ...]

_STRAY = 0.03
"""The share of a tumor that may lie outside the brain unremarked. In 23 real patients, none did."""
_MOST_STRIPPED = 0.25
"""The share of a tumor that may have been stripped off with the skull, or form the surface."""
_MOST_LOST = 0.3
"""The share of an image's volume by which sampling it on another grid may be off."""


def read_mni152(files: list[Path]) -> Anatomy:
    """Grey and white matter as shipped, in bytes; CSF is what they leave of the brain."""
    gm, wm, t1 = (read_image(file) for file in files)
    inside = t1.data > 0.2 * t1.data.max()  # nilearn's own brain mask
    box = _box(inside)
    grey, white = (image.data[box] * inside[box] / np.float32(255) for image in (gm, wm))
    excess = np.maximum(grey + white, 1)
    maps = [grey / excess, white / excess, np.maximum(inside[box] - grey - white, 0)]
    return Anatomy(_stacked(maps, box, gm.grid))


def read_maps(files: list[Path], tumor: tuple[Image, Path] | None = None) -> Anatomy:
    """From the maps of grey matter, white matter and perhaps CSF, and a tumor with its file."""
    images = [read_image(file) for file in files]
    grid, folder = images[0].grid, files[0].parent
    images = [_on_grid(x, grid, file, files[0]) for x, file in zip(images, files, strict=True)]
    peaks = [float(image.data.max()) for image in images]
    if min(peaks[:2]) <= 0:
        raise InputError(f"{files[int(peaks[0] > 0)]}: the map is empty; give its probabilities")
    box = _box(np.logical_or.reduce([image.data > 0 for image in images]))
    scales = [1.0] * len(files)
    for c in np.argsort(peaks)[::-1]:
        scales[c] = probability_scale(peaks[c], files[c], others=max(scales))
    maps = [np.maximum(x.data[box], 0) / scale for x, scale in zip(images, scales, strict=True)]

    total, part = (
        sum(maps[1:], maps[0]),
        grid.part(*zip(*((s.start, s.stop) for s in box), strict=True)),
    )
    if (brain := background.without_ringing(total)) is not None:
        total, maps = total * brain, [x * brain for x in maps]
    excess = float(np.maximum(total - 1, 0).sum() / np.minimum(total, 1).sum())
    if excess > 0.2:
        raise InputError(
            f"{folder}: gm, wm and csf sum to {1 + excess:.2f} on average, not 1; give the "
            "probabilities of three different tissues, from one segmentation"
        )
    if total.max() > 1.02:  # less is the rounding of maps stored in bytes
        logger.log(
            logging.WARNING if excess > 0.01 else logging.INFO,
            "%s: gm, wm and csf sum to more than 1 (by %.1f%% on average); rescaled",
            *(folder, 100 * excess),
        )

    room: NDArray | float = 1.0
    sick = None
    if tumor is not None:
        sick, path = _on_grid(tumor[0], grid, tumor[1], files[0]), tumor[1]
        room = 1 - sick.data[box]
        if sick.data[box].sum() < 0.5 * sick.data.sum():
            raise InputError(
                f"{path}: the tumor lies outside the brain of {files[0]}; give a "
                "segmentation in the space of the tissue maps"
            )
        tissue, whole = total > 0.1, sick.data.sum()
        outside = 1 - (1 - _share_outside(sick.data[box], tissue)) * sick.data[box].sum() / whole
        in_a_gap = np.maximum(total - room, 0)[room < 1].sum() < _STRAY * whole
        if not in_a_gap or outside > 2 * _MOST_STRIPPED:
            _check_outside(outside, are_nested(tumor[0].grid, grid), path, files[0])
        if np.any((total > room + 0.1) & (room < 0.9)):
            logger.info("%s: the tissue maps overlap the tumor, and were thinned there", folder)
    factor = np.divide(room, total, out=np.ones_like(total), where=total > room)
    maps = [x * factor for x in maps]
    if len(maps) == 2:
        logger.info("%s has no map of CSF, which is taken to fill the sulci and ventricles", folder)
        taken = Image((maps[0] + maps[1] + 1 - room)[..., None], part.affine)
        coarse = pyramid.binned(taken, 2.0)
        hull = coarse.with_data(walls.hull_of(coarse)).resampled(part).data
        maps.append(np.maximum(hull - taken.data[..., 0], 0))
    anatomy = Anatomy(_stacked(maps, box, grid), sick)
    _check_order(anatomy, files)
    return anatomy


def _check_order(anatomy: Anatomy, files: list[Path]) -> None:
    pairs = zip(TISSUES, layers.true_order(anatomy), strict=True)
    wrong = [(c, tissue) for tissue, c in pairs if TISSUES[c] != tissue and c < len(files)]
    if wrong:
        readings = " and ".join(f"{files[c].name} is {tissue}" for c, tissue in sorted(wrong))
        raise InputError(
            f"{files[0].parent}: its maps look swapped, since white matter lies within grey, and "
            f"grey within CSF: {readings}; rename them"
        )


def place_tumor(tumor: Image, scan: Image, path: PathLike, reference: PathLike) -> Image:
    """On the grid of a stripped scan, in whose brain it has to lie."""
    is_drawn_there = are_nested(tumor.grid, scan.grid)
    tumor = _on_grid(tumor, scan.grid, path, reference)
    marked = tumor.data >= 0.5
    if not marked.any() or np.mean(scan.data[marked] > 0) < 0.5:
        raise InputError(
            f"{path}: the tumor lies outside the brain of {reference}; give a segmentation in the "
            "space of that scan"
        )
    _check_outside(_share_outside(tumor.data, scan.data > 0), is_drawn_there, path, reference)
    return tumor


def _on_grid(image: Image, grid: Grid, path: PathLike, reference: PathLike) -> Image:
    """Aligned by the headers with the reference, which has to cover it."""
    if image.grid.matches(grid):
        return Image(image.data, grid.affine)
    image = image.with_data(np.maximum(image.data, 0)).cropped()
    result = image.resampled(grid)
    # A flip is exact but for the rounding of the header, which must not widen the support.
    result.data[result.data < 1e-4 * image.data.max()] = 0
    np.minimum(result.data, image.data.max(), out=result.data)
    before, after = (x.data.sum(dtype=np.float64) * x.grid.voxel_volume for x in (image, result))
    lost = 1 - after / before if before else 0.0
    check_cut_off(lost if lost > _MOST_LOST else _share_cut_off(image, grid), path, reference)
    logger.info("%s: on another grid than %s; aligned by their headers", path, reference)
    return result


def _share_cut_off(image: Image, grid: Grid) -> float:
    index = np.argwhere(image.data)
    there = transform(np.linalg.solve(grid.affine, image.affine), index)
    outside = np.any((there < -0.501) | (there > np.array(grid.shape) - 0.499), axis=1)
    return float(np.average(outside, weights=image.data[*index.T])) if len(index) else 0.0


def _share_outside(tumor: NDArray, brain: NDArray) -> float:
    """Of a tumor. A voxel with brain on both sides along some axis is in a hole, not outside."""
    index = np.argwhere((tumor > 0) & ~brain)
    for axis in range(3):
        if len(index):
            first = brain.argmax(axis)
            last = brain.shape[axis] - 1 - np.flip(brain, axis).argmax(axis)
            line, place = tuple(np.delete(index, axis, 1).T), index[:, axis]
            index = index[
                ~np.asarray(brain.any(axis))[line] | (place < first[line]) | (place > last[line])
            ]
    return float(tumor[*index.T].sum() / tumor.sum())


def _check_outside(share: float, is_drawn_there: bool, path: PathLike, reference: PathLike) -> None:
    """Stripping may have cut into a tumor. But one from another grid is more likely misplaced."""
    finding = f"{path}: {share:.0%} of the tumor lies outside the brain of {reference}"
    if share > (_MOST_STRIPPED if is_drawn_there else _STRAY):
        raise InputError(
            f"{finding}; give a segmentation on the grid of that image, and a brain from which "
            "the tumor was not stripped off"
        )
    if share > _STRAY:
        logger.warning("%s, and is kept; the stripping may have cut into it", finding)


def _box(mask: NDArray) -> Box:
    used = (np.flatnonzero(mask.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1)))
    return tuple(slice(index[0], index[-1] + 1) for index in used)


def _stacked(maps: list[NDArray], box: Box, grid: Grid) -> Image:
    data = np.zeros((*grid.shape, 3), np.float32)
    for channel, values in enumerate(maps):
        data[box][..., channel] = values
    return Image(data, grid.affine)

"""Skull-stripped scans."""

import logging

from fem_sibia.imaging import background
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.imaging.masks import carry_mask
from fem_sibia.io.files import PathLike
from fem_sibia.io.images import skull
from fem_sibia.io.images.volumes import read_image, write_image

logger = logging.getLogger(__name__)


def read_scan(path: PathLike, *, strip: bool = False, lesion: Image | None = None) -> Image:
    """With the brain above a background of zero. `strip` takes a skull off, not the `lesion`."""
    image = read_image(path)
    return brain_of(skull.stripped(image, lesion, path) if strip else image, path)


def brain_of(image: Image, path: PathLike) -> Image:
    if (scan := background.cleared(image)) is not image:
        logger.info("%s: its background was set to 0", path)
    return scan


def write_mask(path: PathLike, scan: Image, grid: Grid) -> None:
    """The brain of a stripped scan, or of a part of it, on the grid of its file."""
    write_image(
        path, Image(carry_mask(scan.with_data(scan.data > 0), grid), grid.affine), labels=True
    )

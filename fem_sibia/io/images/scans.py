"""Skull-stripped scans."""

import logging

from fem_sibia.imaging import background
from fem_sibia.imaging.image import Image
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.volumes import read_image

logger = logging.getLogger(__name__)


def read_scan(path: PathLike) -> Image:
    """With a background of zero, and the brain above it."""
    return brain_of(read_image(path), path)


def brain_of(image: Image, path: PathLike) -> Image:
    if (scan := background.cleared(image)) is not image:
        logger.info("%s: its background was set to 0", path)
    return scan

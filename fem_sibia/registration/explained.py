"""Whether a map between scans of one contrast has explained enough for how far it moves."""

import logging
from collections.abc import Sequence

import numpy as np

from fem_sibia.errors import SolverError
from fem_sibia.imaging.image import Image, transform
from fem_sibia.imaging.pyramid import binned
from fem_sibia.maps.picture import Picture

logger = logging.getLogger(__name__)

_LEVELS, _MOST_LEFT = (1, 2, 4, 8), (0.73, 0.8, 0.9, 0.95)
"""Millimetres, and the share of the difference's L2 norm that a sound map stays under."""
_HARMLESS = 1.0
"""Millimetres of an adult's brain, on average. Scans that are aligned leave nothing to explain."""


def check(
    picture: Picture,
    before: Image,
    after: Image,
    fixed: Image,
    lesions: Sequence[Image],
    resolution: float,
    scale: float,
    guessed: bool,
) -> None:
    """The moving scan is given `before` the velocities and `after` them.

    A map that has not is an error if it was only `guessed` that the scans have one contrast, since
    contrast agent escapes that guess. If the user has said so, it is a warning.
    """
    target, healthy = fixed.resampled(after.grid).data, np.ones(after.grid.shape, bool)
    for lesion in lesions:
        healthy &= lesion.resampled(after.grid).data < 0.5
    first, last = (
        np.square(x - target).sum(dtype=np.float64, where=healthy)
        for x in (before.resampled(after.grid).data, after.data)
    )
    left = np.sqrt(last / max(first, 1e-30))
    if left <= np.interp(resolution * scale, _LEVELS, _MOST_LEFT):
        return
    brain = binned(fixed, 4 / scale)
    points = brain.grid.points()
    beyond = points + picture.displacement.sample(points) - transform(picture.affine, points)
    moved = np.linalg.norm(beyond[brain.data > 0.1], axis=1).mean()
    if moved * scale <= _HARMLESS:
        return
    finding = (
        f"the map moves the brain by {moved:.2g} mm on average beyond the affine step, yet leaves "
        f"{left:.0%} of the scans' difference, so it may follow their contrast; "
        "give --contrasts different if they differ, as with contrast agent in one of them"
    )
    if guessed:
        raise SolverError(f"{finding}, or --contrasts same to keep this map")
    logger.warning("%s", finding)

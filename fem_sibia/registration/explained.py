"""Whether a map between scans of one contrast has explained enough for how far it moves."""

import logging
from collections.abc import Sequence

import numpy as np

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
) -> None:
    """Warn if not. The moving scan is given `before` the velocities and `after` them."""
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
    if moved * scale > _HARMLESS:
        logger.warning(
            "the map moves the brain by %.2g mm on average beyond the affine step, yet leaves "
            "%.0f%% of the scans' difference, so it may follow their contrast and not their "
            "anatomy; if the contrasts differ, give `register` --contrasts different",
            *(moved, 100 * left),
        )

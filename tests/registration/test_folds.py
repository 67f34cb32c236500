import numpy as np
import pytest
from scipy import ndimage

from fem_sibia.imaging.image import Image
from fem_sibia.registration import folds

SHAPE, AFFINE = (48, 48, 48), np.diag([2.0, 2, 2, 1])


def brain(person, scan, contrast=1.0, vessels=0.0):
    """All people share their coarse anatomy. Each has own folds, and each scan its own noise."""

    def pattern(seed, width):
        field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=SHAPE), width)
        return field / field.std()

    anatomy = 0.15 * pattern(0, 4) + 0.08 * pattern(person, 1)
    noise = 0.03 * pattern(100 + scan, 0.1) + vessels * (pattern(200, 0.8) > 2)
    return Image((1 + contrast * anatomy + noise).astype(np.float32), AFFINE)


@pytest.mark.parametrize(
    ("other", "is_one"),
    [(brain(1, 2, 0.7, vessels=1), True), (brain(1, 2, -1), True), (brain(2, 2), False)],
)
def test_folds_tell_people_apart_and_not_contrasts(other, is_one):
    none = Image(np.zeros(SHAPE), AFFINE)
    assert (folds.likeness(other, brain(1, 1), np.eye(4), none) > folds.ONE_BRAIN) == is_one

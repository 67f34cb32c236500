import numpy as np
import pytest

from fem_sibia.imaging import boundaries
from fem_sibia.imaging.image import Grid, Image

GRID = Grid((1, 1, 1), np.diag([2.0, 2, 2, 1])).part((-40,) * 3, (40,) * 3)
RADIUS = np.linalg.norm(GRID.points(), axis=3)
WHITE, GREY = RADIUS < 45, (RADIUS > 52) & (RADIUS < 62)


def brain(white, grey, fluid):
    values = np.interp(RADIUS, [44, 50, 63, 69], [white, grey, grey, fluid])
    noise = np.random.default_rng(0).normal(0, 0.04, GRID.shape)
    return Image(((values + noise) * (RADIUS < 70)).astype(np.float32), GRID.affine)


def test_a_bias_field_is_taken_out():
    even = brain(1, 0.6, 0.2)
    biased = even.with_data(even.data * np.exp(GRID.points()[..., 0] / 250))
    first, second = (boundaries.stepped(scan).data for scan in (even, biased))
    for tissue in WHITE, GREY:
        assert abs(first - second)[tissue].mean() < abs(even.data - biased.data)[tissue].mean() / 3
    assert not second[RADIUS >= 70].any()


def test_white_matter_stands_out_more_from_its_noise():
    scan = brain(1, 0.6, 0.2)
    before, after = (
        (x[WHITE].mean() - x[GREY].mean()) / x[WHITE].std()
        for x in (scan.data, boundaries.stepped(scan).data)
    )
    assert after > 1.5 * before


@pytest.mark.parametrize("levels", [(0.5, 0.7, 1.3), (0.8, 1, 0.2)], ids=["t2", "flair"])
def test_other_contrasts_are_left_alone(levels):
    assert boundaries.stepped(brain(*levels)) is None

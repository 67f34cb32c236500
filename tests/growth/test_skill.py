import numpy as np
import phantoms
import pytest

from fem_sibia.growth.ensemble import smooth_noise
from fem_sibia.growth.skill import SECTORS, HeldOut, Sectors
from fem_sibia.imaging.image import Image

GRID = phantoms.grid(2.0, 72)
POINTS = GRID.points()
AROUND = Sectors(np.zeros((1, 3), np.float32))


def shape(radius, stretch=1.0):
    distance = np.linalg.norm(POINTS * [1 / stretch, stretch, 1], axis=3)
    return np.clip(0.5 + (radius - distance) / 2, 0, 1).astype(np.float32)[..., None]


def lead_and_margin(seen, first, second, error=1.0, rivals=2):
    held = HeldOut(Image(seen, GRID.affine), AROUND, error)
    a, b = held.score(first), held.score(second)
    return a.dice - b.dice, held.margin(a, b, rivals)


def test_the_sectors_are_about_equal_around_each_focus():
    centres = np.array([[-18, 0, 0], [18, 0, 0]], np.float32)
    for centre in centres:
        near = POINTS[np.linalg.norm(POINTS - centre, axis=3) < 17]
        counts = np.bincount(Sectors(centres).of(near))
        assert len(counts) == SECTORS and counts.max() < 1.4 * counts.min()


def test_a_clearly_better_shape_counts_but_less_easily_among_many():
    shapes = shape(20, 1.3), shape(20, 1.25), shape(20)
    lead, margin = lead_and_margin(*shapes)
    assert lead > 1.5 * margin and lead_and_margin(*shapes, rivals=10)[1] > 1.2 * margin


def test_a_size_counts_only_beyond_the_outlines_error():
    shapes = shape(20), shape(20), shape(21.5)
    lead, margin = lead_and_margin(*shapes)
    assert margin > lead > 5 * lead_and_margin(*shapes, error=0)[1]


@pytest.mark.parametrize("error", [0, 1])
def test_a_slight_but_even_lead_does_not_count(error):
    lead, margin = lead_and_margin(shape(20), shape(24), shape(24.1), error)
    assert 0 < lead < margin


def test_equally_good_predictions_are_seldom_told_apart():
    random = np.random.default_rng(0)

    def rough():
        return shape(20 + 3 * smooth_noise(GRID, 10, random).resampled(GRID).data)

    found = [lead_and_margin(shape(20), rough(), rough()) for _ in range(60)]
    assert sum(abs(lead) > 0.01 for lead, _ in found) > 15
    assert sum(abs(lead) > margin for lead, margin in found) <= 10


def test_nothing_seen_and_nothing_predicted_is_a_tie():
    lead, margin = lead_and_margin(*[0 * shape(20)] * 3)
    assert lead == 0 < margin < 1

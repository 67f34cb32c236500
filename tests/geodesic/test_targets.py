import numpy as np
import phantoms
import pytest
from scipy import ndimage

from fem_sibia.geodesic.targets import Expansion
from fem_sibia.imaging.image import Image

GRID = phantoms.grid(1.0, 51.0)
X, Y, Z = np.moveaxis(GRID.points(), -1, 0)
GTV = X**2 + Y**2 + Z**2 <= 25
AWAY = ndimage.distance_transform_edt(~GTV)
WALL, VENTRICLE = X == -8, Y >= 9
SPECK, BARRIER = ((abs(X) <= 1) & (abs(Y) <= 1) & (z == Z) for z in (9, -9))


@pytest.fixture(scope="module")
def expansion():
    return Expansion.of(Image(GTV, GRID.affine), ~WALL & ~SPECK, VENTRICLE, BARRIER, 15)


def test_the_guidelines_margins(expansion):
    ctv = expansion.by(15)
    expected = (AWAY <= 15) & (X > -8) & (Y <= 8 + 5) & ~BARRIER
    assert not (ctv & ~expected).any() and ctv[expected & (AWAY <= 14)].all()
    assert ctv.sum() > 0.99 * expected.sum()


def test_a_matched_target_has_its_floor_and_volume_and_neither_hole_nor_island(expansion):
    ranking = np.float32(np.sqrt((X - 12) ** 2 + Y**2 + Z**2))
    pocket, island = (
        np.linalg.norm(GRID.points() - x, axis=-1) < 3 for x in ([14, 0, 0], [-16, 0, 0])
    )
    ranking[pocket], ranking[island] = 99, 0
    target = expansion.matched(ranking, 9000, 5, GTV)
    assert target.sum() == 9000 and target[pocket].all() and not target[X < -7].any()
    assert target[(AWAY <= 4.5) & (X > -8) & ~BARRIER & ~SPECK].all()
    beyond = (AWAY > 5) & ~VENTRICLE & ~pocket & ~SPECK & ~BARRIER & (X > -8)
    assert ranking[beyond & target].max() <= ranking[beyond & ~target].min()

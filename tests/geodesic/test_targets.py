import numpy as np
import phantoms
import pytest
from scipy import ndimage

from fem_sibia.geodesic.targets import Expansion, unexplained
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
    target = expansion.matched(ranking, 9000, expansion.by(5), GTV)
    assert target.sum() == 9000 and target[pocket].all() and not target[X < -7].any()
    assert target[(AWAY <= 4.5) & (X > -8) & ~BARRIER & ~SPECK].all()
    beyond = (AWAY > 5) & ~VENTRICLE & ~pocket & ~SPECK & ~BARRIER & (X > -8)
    assert ranking[beyond & target].max() <= ranking[beyond & ~target].min()


@pytest.mark.parametrize("kind", ["focus", "focus in the oedema", "lobe"])
def test_what_the_model_does_not_explain_keeps_its_margin(kind):
    radius = np.sqrt((X + 8) ** 2 + Y**2 + Z**2)
    extra = (X - 12) ** 2 + Y**2 + Z**2 <= 16
    if kind == "lobe":
        extra = (Y**2 + Z**2 <= 9) & (X > -8) & (X <= 16)
    density = 1 / (1 + np.exp((radius - 8) / (12 if "oedema" in kind else 1)))
    gtv, none = Image((radius <= 8) | extra, GRID.affine), np.zeros(GRID.shape, bool)
    missed = unexplained(gtv, density)
    assert missed[extra & (X >= 8)].all() and not missed[radius <= 12].any()
    expansion = Expansion.of(gtv, ~none, none, none, 8)
    ctv, kept = expansion.by(8), expansion.by(2) | expansion.around_part(missed, 8)
    target = expansion.matched(np.float32(radius), int(ctv.sum()), kept, gtv.data)
    assert target.sum() == ctv.sum() and target[ctv & (X >= 10)].all()


def test_a_model_explains_a_tumor_that_it_nearly_fits_and_an_empty_one_nothing():
    gtv = Image(GTV, GRID.affine)
    assert not unexplained(gtv, np.exp(-((X - 3) ** 2 + Y**2 + Z**2) / 25)).any()
    assert np.array_equal(unexplained(gtv, 1e-3 * GTV), GTV)

import numpy as np
import phantoms
import pytest

from fem_sibia.growth.scan import Scan
from fem_sibia.growth.shapes import by_focus, equal_volume_dice
from fem_sibia.imaging.anatomy import Lesion
from fem_sibia.imaging.image import Image

GRID = phantoms.grid(1.0, 80.0)


def distance(centre=(0, 0, 0), axes=(1, 1, 1)):
    return np.linalg.norm((GRID.points() - centre) / axes, axis=-1)


def image(values):
    return Image(values.astype(np.float32), GRID.affine)


def test_each_shape_fits_its_own_kind():
    long = distance(axes=(2, 1, 1))
    scan = Scan.of(Lesion(image(long < 12), image(distance() < 7)))
    found = equal_volume_dice(scan, image(np.exp(-long / 9)), image(long > -1))
    assert min(found[f"dice_{n}"] for n in ("whole", "whole_ellipsoid", "core_ball")) > 0.99
    # A ball shares this much with a spheroid of its volume that is twice as long as wide.
    r, a = 2 ** (1 / 3), np.sqrt((2 ** (2 / 3) - 1) / 0.75)
    shared = (a - a**3 / 12 + r**2 * (r - a) - (r**3 - a**3) / 3) * 3 / 4
    assert [found["dice_whole_ball"], found["dice_core"]] == pytest.approx([shared] * 2, abs=0.02)


def test_a_flat_concentration_earns_only_its_chance():
    scan, brain = Scan.of(Lesion(image(distance() < 10))), image(distance() < 20)
    assert equal_volume_dice(scan, brain, brain)["dice_whole"] == pytest.approx(1 / 8, abs=0.005)


def test_each_focus_has_its_dice_however_small():
    large, small, tiny = distance() < 20, distance((30, 0, 0)) < 4, distance((0, 30.5, 0.5)) < 1.6
    scan = Scan.of(Lesion(image(large | small | tiny)))
    wide = distance((30, 0, 0)) < 5
    dice = by_focus(scan, image(large | wide), 0.5)
    assert dice == pytest.approx([1, 2 * small.sum() / (small.sum() + wide.sum()), 0], abs=1e-3)
    assert [focus.is_speck for focus in scan.foci] == [False, True, True]

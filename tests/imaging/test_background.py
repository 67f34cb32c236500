import numpy as np
import phantoms
import pytest
from scipy import ndimage

from fem_sibia.imaging.background import cleared
from fem_sibia.imaging.image import Image

GRID = phantoms.grid(2.0)
SCAN = phantoms.scan(GRID.points())
BRAIN = SCAN > 0
SCORES = (SCAN - SCAN[BRAIN].mean()) / SCAN[BRAIN].std()


def of(data):
    return cleared(Image(data.astype(np.float32), GRID.affine)).data


def test_a_clean_scan_a_mask_and_a_slab_of_brain_are_left_alone():
    for data in (SCAN, BRAIN.astype(np.float32), SCAN[30:60, 30:60, 30:60], 0 * SCAN):
        image = Image(data, GRID.affine)
        assert cleared(image) is image


@pytest.mark.parametrize(
    "data",
    [
        SCAN + 500,
        SCORES,
        SCORES * BRAIN,
        SCORES * BRAIN + 7,
        np.rint(40 * SCORES) * BRAIN,
        SCAN / 120 - 0.5,
        (SCAN / 120 - 0.5) * BRAIN,
        np.where(BRAIN, SCAN, -1000),
        np.pad(SCORES[2:-2, 2:-2, 2:-2], 2),
    ],
)
def test_any_constant_background_gives_the_same_brain(data):
    found = of(data)
    assert np.mean((found > 0) != BRAIN) < 1e-3 and found.min() == 0
    assert abs(found / found.max() - SCAN / SCAN.max()).max() < 0.02


@pytest.mark.parametrize("offset", [0, -300])
@pytest.mark.parametrize("spoil", ["ringing", "clipped ringing", "noise"])
def test_ringing_and_noise_are_not_brain(spoil, offset):
    sharp = SCAN * (SCAN > 20)
    spoilt = ndimage.shift(sharp, 0.4, order=3)
    if spoil == "noise":
        spoilt = ndimage.shift(sharp, 0.4, order=1) + np.random.default_rng(0).normal(
            0, 0.5, SCAN.shape
        )
    found = of((spoilt.clip(0) if spoil == "clipped ringing" else spoilt) + offset)
    true = ndimage.shift(sharp, 0.4, order=1) > 0
    assert not found[~ndimage.binary_dilation(true)].any()
    deep = ndimage.binary_erosion(true, iterations=2) & (spoilt > 10)
    assert found[deep] == pytest.approx(spoilt[deep], abs=0.1)

import numpy as np

from fem_sibia.imaging import pyramid
from fem_sibia.imaging.image import Grid, Image

AFFINE = np.array([[0, 0.5, 0, 3], [-1, 0, 0, 9], [0, 0, 5, -4], [0, 0, 0, 1.0]])


def test_block_means_of_the_coordinates_are_the_new_voxel_centres():
    coarse = pyramid.binned(Image(Grid((6, 8, 3), AFFINE).points(), AFFINE), 2.0)
    assert np.allclose(coarse.grid.spacing, (2, 2, 5))
    assert np.allclose(coarse.data, coarse.grid.points())


def test_binning_and_padding_keep_the_integral_and_the_place():
    image = Image(np.random.default_rng(0).random((7, 9, 3), np.float32), AFFINE)
    coarse = pyramid.binned(image, 2.0)
    assert np.isclose(coarse.data.sum() * 20, image.data.sum() * 2.5)
    wide = pyramid.padded(image, 4.0)
    assert wide.data.shape == (15, 25, 5)
    assert np.array_equal(wide.sample(image.grid.points(), nearest=True), image.data)

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from fem_sibia.imaging.image import Grid, Image
from fem_sibia.imaging.masks import carry_mask, carry_wall


def test_ties_do_not_depend_on_the_order_of_storage():
    data = np.random.default_rng(0).random((6, 6, 6)) > 0.5
    affine = np.diag([2.0, 2, 2, 1])
    mirrored = affine @ np.array([[-1, 0, 0, 5], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    fine = Grid((11, 11, 11), np.eye(4))
    carried = carry_mask(Image(data, affine), fine)
    np.testing.assert_array_equal(carried[::2, ::2, ::2], data)
    np.testing.assert_array_equal(carried, carry_mask(Image(data[::-1], mirrored), fine))


@pytest.mark.parametrize("spacing", [(1, 1, 1), (0.5, 0.5, 5), (3, 3, 3)])
def test_a_thin_diagonal_wall_still_separates_on_another_grid(spacing):
    i, j, k = np.indices((60, 60, 60))
    wall = Image(i + j + k == 90, np.eye(4))
    shape = tuple(int(24 / h) for h in spacing)
    affine = np.eye(4)
    affine[:3, :3] = Rotation.random(random_state=4).as_matrix() * spacing
    affine[:3, 3] = 30 - affine[:3, :3] @ shape / 2
    grid = Grid(shape, affine)
    carried = carry_wall(wall, grid)
    parts = ndimage.label(~carried)[0]
    side = grid.points().sum(axis=-1) > 90
    assert not set(parts[side & ~carried]) & set(parts[~side & ~carried])
    assert carried.mean() < 0.35

import numpy as np

from fem_sibia.geodesic.plans import lowest, uniform_distances
from fem_sibia.imaging.image import Image


def test_uniform_distances_on_a_sheared_grid_reach_the_wanted_volume():
    affine = np.array([[1, 0.1, 0, 0], [0, 1.5, 0.2, 0], [0, 0, 2, 0], [0, 0, 0, 1]])
    source = Image(np.zeros((40, 30, 24), bool), affine)
    source.data[20, 15, 12] = True
    points = source.grid.points()
    exact = np.linalg.norm(points - points[20, 15, 12], axis=-1)
    for distance in uniform_distances(source, np.ones_like(source.data), 5, voxels=3000):
        known = np.isfinite(distance)
        assert known.sum() >= 3000
        assert exact[~known].min() > exact[known].max() - 1e-4
        np.testing.assert_allclose(distance[known], exact[known], atol=1e-4)


def test_lowest_has_the_exact_volume_and_shares_out_ties():
    values = np.ones((10, 10, 10))
    values[4:6], values[0, 0, 0] = 0, np.inf
    mask = lowest(values, 400)
    assert mask.sum() == 400
    assert mask[4:6].all()
    assert abs(mask[:4].sum() - mask[6:].sum()) <= 2
    assert lowest(values, 5000).sum() == 999

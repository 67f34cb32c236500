import numpy as np
import pytest
from scipy import ndimage

from fem_sibia.imaging import interpolation
from fem_sibia.imaging.image import transform

RANDOM = np.random.default_rng(0)
MATRIX = np.array([[0.9, 0.2, 0, -1], [-0.1, 1.1, 0.3, -2], [0, 0.1, 0.8, -1.5], [0, 0, 0, 1]])
POINTS = RANDOM.uniform(-2, 12, (5000, 3))


def scipys(data, points):
    index = transform(MATRIX, points).T
    channels = np.moveaxis(data, -1, 0)
    return np.transpose(
        [ndimage.map_coordinates(x, index, order=1, mode="grid-constant") for x in channels]
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("channels", [1, 2, 3, 4, 6, 9])
def test_values_are_scipys_up_to_and_beyond_the_edge(channels, dtype):
    data = RANDOM.random((7, 8, 6, channels)).astype(dtype)
    found = interpolation.at_points(data, MATRIX, POINTS)
    np.testing.assert_allclose(found, scipys(data, POINTS), atol=1e-5)
    lattice = interpolation.on_lattice(data, MATRIX, (11, 12, 13)).reshape(-1, channels)
    expected = scipys(data, np.indices((11, 12, 13)).reshape(3, -1).T.astype(float))
    np.testing.assert_allclose(lattice, expected, atol=1e-5)


def test_slopes_are_differences():
    data, directions = RANDOM.random((7, 8, 6, 3)), RANDOM.normal(size=POINTS.shape)
    ahead, behind = (scipys(data, POINTS + h * directions) for h in (1e-7, -1e-7))
    found = interpolation.slopes(data, MATRIX, POINTS, directions)
    np.testing.assert_allclose(found, (ahead - behind) / 2e-7, atol=1e-6)

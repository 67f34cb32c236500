import numpy as np
import phantoms
import pytest
from scipy.spatial.transform import Rotation

from fem_sibia.imaging.image import Image, transform
from fem_sibia.imaging.walls import Walls
from fem_sibia.io.images.subjects import read_atlas
from fem_sibia.io.images.volumes import read_labels


def test_ventricles_are_walls_and_the_fluid_around_the_brain_is_not():
    grid = phantoms.grid(2.0)
    walls = Walls.of(Image(phantoms.tissues(grid.points()), grid.affine))
    points = np.array([[-14, 8, 0], [10, -24, -14], [59, 0, 0], [25, 10, 10]], float)
    fluid, wall = walls.shares(points, phantoms.tissues(points), 2.0)
    assert wall.tolist() == [True, True, False, False]
    assert (fluid > 0.5).tolist() == [False, False, True, False]


@pytest.mark.parametrize("degrees", [0, 15])
def test_the_walls_of_a_real_brain_are_freesurfers(data, degrees):
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_euler("z", degrees, degrees=True).as_matrix()
    tissues = read_atlas(data / "ernie/wmparc.mgz").anatomy.tissues
    tissues, labels = (
        Image(tissues.data, turn @ tissues.affine),
        read_labels(data / "ernie/wmparc.mgz"),
    )
    walls = Walls.of(tissues)

    def within(mask):
        return transform(turn @ labels.affine, np.argwhere(mask))

    ventricles = within(np.isin(labels.data, (4, 43)))
    assert np.mean(walls.zones.sample(ventricles)[:, 0] > 0.45) > 0.85
    for first, sign in ((1000, -1), (2000, 1)):
        cortex = within(labels.data // 1000 == first // 1000)
        assert np.mean(sign * walls.side(cortex) > 0) > 0.98
        assert np.mean(walls.zones.sample(cortex)[:, 0] > 0.45) < 0.01

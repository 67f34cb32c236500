import numpy as np
import phantoms
from scipy import ndimage

from fem_sibia.anatomy.walls import find_walls
from fem_sibia.imaging.image import Image, transform
from fem_sibia.imaging.pyramid import binned
from fem_sibia.imaging.walls import LEAST_TISSUE
from fem_sibia.io.images.subjects import read_atlas
from fem_sibia.io.images.volumes import read_labels


def steps(tissues, start):
    """The vertices at 2 mm that cells reach from `start` in eight steps, when sulci are open."""
    coarse = binned(tissues, 2.0)
    points = coarse.grid.points()
    fluid, wall = find_walls(tissues).shares(points, coarse.data, 2.0)
    inside = (coarse.data[..., :2].sum(axis=3) + fluid >= LEAST_TISSUE) & ~wall
    return points[ndimage.binary_dilation(start(points) & inside, iterations=8, mask=inside)]


def test_growth_in_the_default_atlas_stops_at_the_dura_and_crosses_the_vermis():
    centres = np.array([[6, -10, 62], [35, -62, -12], [-6, -62, -34]])
    tissues = read_atlas(None).anatomy.tissues.cropped(0)
    reached = steps(
        tissues, lambda x: np.linalg.norm(x[..., None, :] - centres, axis=-1).min(-1) < 2
    )
    falx, tentorium, vermis = (reached[np.linalg.norm(reached - x, axis=1) < 18] for x in centres)
    assert falx[:, 0].min() > -1 and falx[:, 0].max() > 18
    assert -26 < tentorium[:, 2].min() < -16 and tentorium[:, 2].max() > 2
    assert vermis[:, 0].max() > 6


def test_another_brain_gets_its_tentorium_through_a_map(data):
    labels = read_labels(data / "bert/wmparc.mgz").cropped()
    fusiform = transform(labels.affine, np.argwhere(labels.data == 4007))
    centre = fusiform[fusiform[:, 1] < np.percentile(fusiform[:, 1], 20)].mean(axis=0)
    tissues = read_atlas(data / "bert/wmparc.mgz").anatomy.tissues.cropped(0).canonical()
    reached = steps(tissues, lambda x: np.linalg.norm(x - centre, axis=-1) < 4)
    ball = labels.grid.points()[np.isin(labels.data, (46, 47))]
    assert (np.linalg.norm(ball - centre, axis=1) < 15).sum() > 500
    assert (
        len(reached) > 1000
        and np.isin(labels.sample(reached, nearest=True), (46, 47)).mean() < 0.01
    )


def test_a_coarse_phantom_has_the_walls_of_its_own_tissues():
    grid = phantoms.grid()
    assert find_walls(Image(phantoms.tissues(grid.points()), grid.affine)).dura is None

import numpy as np
import pytest
from mpi4py import MPI
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.maps.flows import Deformation
from fem_sibia.maps.whole import Map
from fem_sibia.parallel.box import Box


def swirl(x, sign=1):
    direction = 3 + sign * 0.3 * np.roll(x - 20, 1, axis=-1) * [1, -1, 1]
    return direction * np.prod(np.sin(np.pi * x / 40), axis=-1, keepdims=True) ** 2


@pytest.fixture(scope="module")
def box():
    frame = np.eye(4)
    frame[:3] = np.column_stack([Rotation.from_rotvec([0.2, -0.3, 0.1]).as_matrix(), [5, -9, 2]])
    return Box(MPI.COMM_SELF, (40, 40, 40), 1.0, frame)


def deformation(box, *fields):
    result = Deformation(box)
    for field in fields:
        result = result.then(np.moveaxis(field, -1, 2))
    return result


def whole(box, *fields):
    affine = np.array([[1.1, 0.1, 0, 3], [0, 0.9, 0.05, -2], [0.1, 0, 1, 1], [0, 0, 0, 1]])
    return Map.of(affine, deformation(box, *fields))


def test_characteristics_run_upstream_and_last_flow_first(box):
    points = np.random.default_rng(0).uniform(8, 32, (50, 3))
    expected = points.ravel()
    for sign in (-1, 1):
        upstream = lambda _, x, s=sign: -swirl(x.reshape(-1, 3), s).ravel()  # noqa: E731
        expected = solve_ivp(upstream, (0, 1), expected, rtol=1e-8).y[:, -1]
    both = deformation(box, swirl(box.vertices(), 1), swirl(box.vertices(), -1))
    assert abs(both.pull(points) - expected.reshape(-1, 3)).max() < 0.08
    assert abs(both.push(both.pull(points)) - points).max() < 0.08


def test_the_inverse_field_inverts_the_field(box):
    found = whole(box, swirl(box.vertices()))
    moving = Grid(
        (30, 30, 30), np.array([[0, 2, 0, -5], [-2, 0, 0, 45], [0, 0, 2, -5], [0, 0, 0, 1.0]])
    )
    back = moving.points() + found.back(moving)(moving)
    wide = box.grid.part((-40, -40, -40), (80, 80, 80))
    there = back + Image(found.displacement(wide), wide.affine).sample(back)
    assert abs(there - moving.points()).max() < 3e-3
    assert abs(transform(found.affine, back) - moving.points()).max() > 2


def test_pull_reaches_every_voxel_that_maps_into_the_image(box):
    found = whole(box, swirl(box.vertices()))
    image = Image(
        np.ones((6, 6, 6), np.float32), found.affine @ box.grid.part((14,) * 3, (20,) * 3).affine
    )
    expected = image.sample(box.grid.points() + found.displacement(box.grid))
    assert expected.sum() > 50
    np.testing.assert_allclose(found.pull(image, box.grid).data, expected, atol=1e-4)


@pytest.mark.parametrize("thickness", [1.0, 5.0])
def test_a_fold_is_smoothed_away_and_the_rest_is_left_alone(box, thickness):
    found = whole(box, 0 * box.vertices())
    found.u.data[18:21, 18:23, 18:23, 0] += 2.5
    found.u.data[4:9, 4:9, 4:9, 1] += 0.2
    before = found.u.data.copy()
    grid = Grid((41, 41, int(40 / thickness) + 1), box.frame @ np.diag([1, 1, thickness, 1]))

    def determinants():
        columns = np.gradient(grid.points() + found.displacement(grid), axis=(0, 1, 2))
        return np.linalg.det(np.stack(columns, axis=-1)) / np.linalg.det(grid.affine)

    assert determinants().min() < 0
    metrics = found.unfold(0.1, Image(np.ones(grid.shape, bool), grid.affine))
    assert metrics["min_det"] == pytest.approx(determinants().min(), abs=1e-3)
    assert metrics["min_det"] > 0.09
    np.testing.assert_array_equal(found.u.data[:12], before[:12])

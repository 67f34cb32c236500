import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from fem_sibia.geodesic.distance import geodesic_distance
from fem_sibia.imaging import tensors
from fem_sibia.imaging.image import Image


def point_source(spacing, extent, seed=0):
    """One voxel at the origin, in the middle of an oblique grid."""
    half = np.ceil(extent / np.abs(spacing)).astype(int)
    affine = np.eye(4)
    affine[:3, :3] = Rotation.random(random_state=seed).as_matrix() * spacing
    affine[:3, 3] = -affine[:3, :3] @ half
    source = Image(np.zeros(2 * half + 1, bool), affine)
    source.data[*half] = True
    return source


def tensor(values, seed=9):
    turn = Rotation.random(random_state=seed).as_matrix()
    return turn * values @ turn.T


def uniform(matrix, shape):
    return np.tile(tensors.from_matrices(matrix).astype(np.float32), (*shape, 1))


def solve_constant(source, matrix):
    field = uniform(matrix, source.data.shape)
    points = source.grid.points()
    exact = np.sqrt(np.sum(points @ np.linalg.inv(matrix) * points, axis=-1))
    return geodesic_distance(source, np.ones_like(source.data), field), exact


def shell(source, near, far):
    radius = np.linalg.norm(source.grid.points(), axis=-1)
    return (radius >= near) & (radius <= far)


@pytest.mark.parametrize("values", [(6, 1, 1), (6, 6, 1)])
@pytest.mark.parametrize("spacing", [(1, 1.2, 1.5), (-2, 2.5, 3), (0.9, 0.9, 5)])
def test_closed_form_at_ratio_6(spacing, values):
    source = point_source(spacing, 37)
    found, exact = solve_constant(source, tensor(values))
    compared = shell(source, 15, 35)
    assert np.percentile(np.abs(found[compared] / exact[compared] - 1), 95) < 0.01


def test_error_falls_under_refinement_for_a_constant_tensor():
    errors = []
    for scale in (3, 1.5, 0.75):
        source = point_source(scale * np.array([1, 1.2, 1.5]), 37)
        found, exact = solve_constant(source, tensor((6, 1, 1)))
        compared = shell(source, 15, 35)
        errors.append(np.percentile(np.abs(found[compared] / exact[compared] - 1), 95))
    assert errors[0] > errors[1] > errors[2]


def test_convergence_where_geodesics_bend():
    """With a speed linear in x the space is hyperbolic; a stretch then makes it anisotropic."""
    matrix, slope, errors = tensor((6, 2, 1)), 0.05, []
    for scale in (2, 1, 0.5):
        source = point_source(scale * np.array([1, 1.2, 1.5]), 16)
        points = source.grid.points() @ np.linalg.inv(np.linalg.cholesky(matrix)).T
        speed = np.maximum(1 + slope * points[..., 0], 0.05)
        exact = np.arccosh(1 + slope**2 * np.square(points).sum(axis=-1) / (2 * speed)) / slope
        field = uniform(matrix, speed.shape) * speed[..., None] ** 2
        found = geodesic_distance(source, np.ones_like(source.data), field)
        errors.append(np.abs(found - exact)[shell(source, 8, 14)].mean())
    assert errors[0] > 1.5 * errors[1] > 1.5**2 * errors[2]
    assert errors[2] < 0.02


def test_monotone_at_ratio_100():
    source = point_source((1, 1.2, 1.5), 37)
    found, exact = solve_constant(source, tensor((100, 1, 1)))
    compared = shell(source, 15, 35)
    assert np.percentile(np.abs(found[compared] / exact[compared] - 1), 95) < 0.03
    centre = np.argwhere(source.data)[0]
    for step in np.argwhere(np.ones((5, 5, 5))) - 2:
        if step.any():
            assert (np.diff(found[*(centre + np.outer(range(12), step)).T]) > 0).all()


def test_first_order_obeys_the_comparison_principle_in_a_rough_field_of_ratio_100():
    """More sources never lengthen a distance, and a faster medium shortens it in proportion."""
    source = point_source((1, 1.2, 1.5), 14)
    turns = Rotation.random(source.data.size, random_state=0).as_matrix()
    field = tensors.from_matrices(turns * [100, 1, 1] @ turns.transpose(0, 2, 1))
    field, domain = field.reshape(*source.data.shape, 6), np.ones_like(source.data)
    first = geodesic_distance(source, domain, field, second_order=False)
    faster = geodesic_distance(source, domain, 4 * field, second_order=False)
    source.data[2, 3, 4] = True
    more = geodesic_distance(source, domain, field, second_order=False)
    assert np.isfinite(first).all()
    np.testing.assert_allclose(2 * faster, first, rtol=1e-4)
    assert (more <= first * (1 + 1e-5)).all()
    assert (more < 0.9 * first).any()


def test_the_way_around_a_wall():
    source = Image(np.zeros((81, 81, 5), bool), np.diag([0.5, 0.5, 0.5, 1]))
    source.data[20, 20] = True
    domain = np.ones_like(source.data)
    domain[40, :60] = False
    found = geodesic_distance(source, domain)
    corners = 0.5 * np.array([[20, 20], [39.5, 59.5], [40.5, 59.5], [60, 20]])
    assert found[60, 20, 2] == pytest.approx(np.hypot(*np.diff(corners, axis=0).T).sum(), rel=0.03)
    assert np.isinf(found[~domain]).all()


@pytest.mark.parametrize("normal", [(1, 0, 0), (1, 1, 0), (1, -1, 1), (1, 0.4, -0.7)])
@pytest.mark.parametrize("seed", range(3))
def test_nothing_leaks_through_a_wall_one_voxel_thick(normal, seed):
    source = point_source((1, 1.2, 1.5), 12)
    height = (np.moveaxis(np.indices(source.data.shape), 0, -1) - np.argwhere(source.data)) @ normal
    domain = (height < 0.95) | (height >= 1.95)
    assert ndimage.label(domain)[1] == 2
    found = geodesic_distance(source, domain, uniform(tensor((100, 1, 1), seed), domain.shape))
    np.testing.assert_array_equal(np.isfinite(found), height < 0.95)


def test_every_voxel_of_a_maze_is_reached_and_no_other():
    source = point_source((1, 1.2, 1.5), 14)
    domain = (np.random.default_rng(1).random(source.data.shape) < 0.45) | source.data
    domain |= ndimage.binary_dilation(source.data, iterations=2)
    found = geodesic_distance(source, domain, uniform(tensor((100, 1, 1)), domain.shape))
    parts = ndimage.label(domain)[0]
    np.testing.assert_array_equal(np.isfinite(found), parts == parts[source.data])


def test_an_extended_source_against_the_exact_transform():
    spacing = (1, 1.2, 1.5)
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(20, 20, 20)), 2)
    source = Image(np.pad(noise > 0.03, 20), np.diag([*spacing, 1]))
    exact = ndimage.distance_transform_edt(~source.data, spacing)
    error = np.abs(geodesic_distance(source, np.ones_like(source.data)) - exact)
    assert np.percentile(error, 95) < 0.25


def test_a_missing_tensor_is_refused():
    source = point_source((1, 1, 1), 2)
    field = uniform(np.eye(3), source.data.shape)
    field[0, 0, 0] = 0
    with pytest.raises(ValueError, match="positive definite"):
        geodesic_distance(source, np.ones_like(source.data), field)

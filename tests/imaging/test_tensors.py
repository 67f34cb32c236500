import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from fem_sibia.imaging import tensors
from fem_sibia.imaging.anatomy import Anatomy
from fem_sibia.imaging.image import Grid, Image


def centred(size, spacing=1.0):
    affine = np.diag([spacing, spacing, spacing, 1.0])
    affine[:3, 3] = -spacing * (size - 1) / 2
    return Grid((size, size, size), affine)


def constant(matrix, grid):
    components = tensors.from_matrices(np.asarray(matrix, np.float32))
    return Image(np.tile(components, (*grid.shape, 1)), grid.affine)


def random_tensors(count, low):
    rotations = Rotation.random(count, random_state=0).as_matrix()
    values = np.random.default_rng(0).uniform(low, 2, (count, 1, 3))
    return rotations * values @ rotations.transpose(0, 2, 1)


def test_repair_raises_only_the_small_eigenvalues():
    matrices = random_tensors(500, -1)
    values, vectors = np.linalg.eigh(matrices)
    wanted = np.maximum(values, values[:, 2:] / 100) * (values.sum(1, keepdims=True) > 0)
    components = tensors.from_matrices(matrices)
    np.testing.assert_allclose(
        tensors.to_matrices(tensors.repaired(components)),
        vectors * wanted[:, None] @ vectors.transpose(0, 2, 1),
        atol=1e-5,
    )
    np.testing.assert_array_equal(tensors.positive_definite(components), values[:, 0] > 0)


def test_fractional_anisotropy_is_dipys():
    dti = pytest.importorskip("dipy.reconst.dti")
    matrices = random_tensors(100, 0.1)
    np.testing.assert_allclose(
        tensors.fractional_anisotropy(tensors.from_matrices(matrices)),
        dti.fractional_anisotropy(np.linalg.eigvalsh(matrices)),
    )


@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1.0])
@pytest.mark.parametrize(
    ("weighting", "factors"),
    # Eigenvalues 3, 2, 1: FA² = 3/14, cl = 1/6, cp = 1/3.
    [("none", 1), ("linear", (3 / 14) ** 0.5), ("square", 3 / 14), ("jbabdi", [5.5, 4, 1])],
)
def test_weightings_in_any_unit(weighting, factors, unit):
    turn = Rotation.random(random_state=1).as_matrix()
    values = np.array([3.0, 2, 1])
    field = constant(unit * turn * values @ turn.T, centred(2))
    field.data[0] = 0
    result = tensors.weighted(field, weighting).data
    wanted = turn * (values / 2 * factors) @ turn.T
    np.testing.assert_allclose(tensors.to_matrices(result[1, 0, 0]), wanted, atol=1e-5)
    assert not result[0].any()


def test_isotropic_voxels_stay_passable():
    assert tensors.valid(tensors.weighted(constant(np.eye(3), centred(2)), "square")).all()


def test_tissue_metric():
    maps = np.array([[1, 0, 0], [0, 1, 0], [0.2, 0, 0.8], [0, 0, 0], [0, 0, 0]], np.float32)
    tumor = Image(np.array([0, 0, 0, 0, 1], np.float32).reshape(5, 1, 1), np.eye(4))
    field = tensors.from_tissues(Anatomy(Image(maps.reshape(5, 1, 1, 3), np.eye(4)), tumor), 10)
    wanted = np.outer([0.1, 1, 0, 0, 1], [1, 1, 1, 0, 0, 0])
    np.testing.assert_allclose(field.data[:, 0, 0], wanted, rtol=1e-6)


def test_resampling_keeps_tensors_definite_and_does_not_fade_at_the_edge():
    source = centred(8, 3.0)
    data = tensors.from_matrices(random_tensors(512, 0.02)).reshape(8, 8, 8, 6).astype(np.float32)
    data *= 3 / data[..., :3].sum(axis=3, keepdims=True)
    data[4:] = 0
    turn = np.eye(4)
    turn[:3, :3] = Rotation.random(random_state=2).as_matrix()
    target = Grid((30, 30, 30), turn @ centred(30).affine)
    result = tensors.resample(Image(data, source.affine), target)
    inside = tensors.valid(result)
    assert inside.sum() == pytest.approx(12 * 24 * 24, rel=0.05)
    assert (target.points()[inside][:, 0] < 0.01).all()
    assert (np.linalg.eigvalsh(tensors.to_matrices(result.data[inside])) > 0).all()
    np.testing.assert_allclose(result.data[inside, :3].sum(axis=1), 3, rtol=1e-5)


def test_tensors_turn_with_a_rigid_map():
    turn = Rotation.random(random_state=3).as_matrix()
    matrix = random_tensors(1, 0.1)[0]
    target = Grid((4, 4, 1), np.array([[0, 2, 0, 0], [-1, 0, 0, 0], [0, 0, 3, 0], [0, 0, 0, 1.0]]))
    result = tensors.resample(constant(matrix, centred(30)), target, mapping=lambda x: x @ turn.T)
    np.testing.assert_allclose(
        result.data, constant(turn.T @ matrix @ turn, target).data, atol=1e-5
    )


def test_fibres_follow_a_bending_map():
    """Straight fibres along x pull back to the curves y = c - 3 sin(x / 4)."""

    def bend(points):
        return points + np.outer(3 * np.sin(points[:, 0] / 4), [0, 1, 0])

    target = centred(21, 0.5)
    result = tensors.resample(constant(np.diag([6, 2, 1]), centred(30)), target, mapping=bend)
    values, vectors = np.linalg.eigh(tensors.to_matrices(result.data))
    slope = vectors[..., 1, 2] / vectors[..., 0, 2]
    np.testing.assert_allclose(slope, -0.75 * np.cos(target.points()[..., 0] / 4), atol=5e-3)
    np.testing.assert_allclose(values.reshape(-1, 3) - [1, 2, 6], 0, atol=1e-4)


def test_gaps_take_a_near_tensor_or_an_isotropic_one():
    field = constant(np.diag([4, 1, 1]), centred(12))
    field.data[3:] = 0
    region = np.ones((12, 12, 12), bool)
    region[11] = False
    result = tensors.filled(field, region).data
    assert (result[:7] == [4, 1, 1, 0, 0, 0]).all()
    assert (result[8:11] == [2, 2, 2, 0, 0, 0]).all()
    assert not result[11].any()

from itertools import permutations

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.meshing import quality, repair
from fem_sibia.meshing.mesh import Block, Mesh
from fem_sibia.meshing.motion import carry, field_map


def cube(n=8):
    """Six tetrahedra in each unit cube, half of them numbered with negative volume."""
    points = np.argwhere(np.ones((n + 1,) * 3)).astype(float)
    first = np.flatnonzero((points < n).all(axis=1))
    paths = [np.cumsum([0, *steps]) for steps in permutations([1, n + 1, (n + 1) ** 2])]
    return Mesh(points, [Block("tetra", (first[:, None, None] + paths).reshape(-1, 4))])


def sphere(count=800):
    k = np.arange(count) + 0.5
    z, angle = 1 - 2 * k / count, np.pi * (1 + 5**0.5) * k
    points = 10 * np.stack([*(np.sqrt(1 - z**2) * [np.cos(angle), np.sin(angle)]), z], axis=1)
    triangles = ConvexHull(points).simplices
    inward = np.linalg.det(points[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    return Mesh(points, [Block("triangle", triangles)])


def determinants(points, cells):
    return np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])


def nudge(point, shift):
    """A map that moves one vertex and nothing else."""
    return lambda x: x + np.isclose(x, point).all(axis=1, keepdims=True) * shift


@pytest.mark.parametrize("corners", [3, 4])
def test_radius_ratios_agree_with_vtk(corners):
    verdict = pytest.importorskip("vtkmodules.vtkFiltersVerdict").vtkMeshQuality
    from vtkmodules.vtkCommonDataModel import vtkTetra, vtkTriangle

    points = np.random.default_rng(0).normal(size=(30, corners, 3))
    cell = vtkTetra() if corners == 4 else vtkTriangle()
    measure = verdict.TetRadiusRatio if corners == 4 else verdict.TriangleRadiusRatio
    for x in points:
        for k in range(corners):
            cell.GetPoints().SetPoint(k, x[k])
        ratio = quality.radius_ratios(x, np.arange(corners)[None])[0]
        assert ratio == pytest.approx(1 / measure(cell), rel=1e-4)


def test_the_penalty_of_repair_uses_the_same_ratio():
    x = np.random.default_rng(1).normal(size=(4, 3))
    cells = quality.oriented(x, np.array([[0, 1, 2, 3]]))
    expected = (1 - quality.radius_ratios(x, cells)[0]) ** 2
    assert repair._defects(x, cells[:1], np.ones(1), np.full(1, 1e-12))[0] == pytest.approx(
        expected
    )


def test_an_affine_map_continues_exactly_beyond_its_field():
    affine = np.array([[0, -2, 0, 5], [1.5, 0, 0, -3], [0, 0, 1, 2], [0, 0, 0, 1]])
    matrix = np.eye(4) + np.vstack([np.random.default_rng(0).normal(0, 0.2, (3, 4)), np.zeros(4)])
    x = Grid((9, 7, 30), affine).points()
    move = field_map(Image((transform(matrix, x) - x).astype(np.float32), affine))
    points = np.random.default_rng(1).uniform(-60, 60, (500, 3))
    assert move(points) == pytest.approx(transform(matrix, points), abs=1e-4)


def test_a_sound_mesh_is_not_touched_even_where_it_was_poor():
    mesh = cube()
    mesh.points[:, 2] *= 0.02
    carried = carry(mesh, lambda x: 1.3 * x + 4, min_quality=0.15, smooth=False)
    assert carried.metrics["quality_min_before"] < 0.1
    assert np.array_equal(carried.points, 1.3 * mesh.points + 4)


def test_a_vertex_pushed_through_a_face_comes_back_by_little():
    mesh, move = cube(), nudge([4, 4, 4], [1.1, 0, 0])
    cells = mesh.blocks[0].cells
    carried = carry(mesh, move, min_quality=0.15, smooth=False)
    flipped = determinants(move(mesh.points), cells) * determinants(mesh.points, cells) <= 0
    assert carried.metrics["inverted_cells_mapped"] == flipped.sum() > 0
    assert (determinants(carried.points, cells) * determinants(mesh.points, cells) > 0).all()
    assert quality.radius_ratios(carried.points, cells).min() > 0.147
    shift = np.linalg.norm(carried.points - move(mesh.points), axis=1)
    assert shift.max() < 0.35
    assert not shift[np.abs(mesh.points - 4).max(axis=1) > 2].any()


@pytest.mark.parametrize("seed", range(3))
def test_a_badly_tangled_mesh_is_untangled(seed):
    mesh = cube(6)
    cells, noise = mesh.blocks[0].cells, np.random.default_rng(seed).normal(0, 0.35, (7**3, 3))
    carried = carry(mesh, lambda x: x + noise, min_quality=0.15, smooth=False)
    assert carried.metrics["inverted_cells_mapped"] > 100
    assert (determinants(carried.points, cells) * determinants(mesh.points, cells) > 0).all()
    assert carried.metrics["quality_p1_after"] > 0.14
    assert carried.metrics["repair_mm_mean"] < np.linalg.norm(noise, axis=1).mean() / 2


def test_a_hexahedron_with_a_corner_pushed_in_is_repaired():
    corners = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
    points = np.array(corners + [(x, y, 1) for x, y, _ in corners], float)
    mesh = Mesh(points, [Block("hexahedron", np.arange(8)[None])])
    carried = carry(mesh, nudge([1, 1, 1], [-0.5] * 3), min_quality=0.15, smooth=False)
    assert carried.metrics["inverted_cells_mapped"] == 1
    assert determinants(carried.points, np.array([[6, 5, 7, 2]])) > 0


def test_a_folded_triangle_is_turned_back():
    mesh = sphere()
    triangles = mesh.blocks[0].cells
    a, b, c = mesh.points[triangles[0]]
    move = nudge(a, 1.3 * ((b + c) / 2 - a))
    carried = carry(mesh, move, min_quality=0.15, smooth=False)
    assert (np.linalg.det(move(mesh.points)[triangles]) < 0).any()
    assert carried.metrics["inverted_cells_mapped"] > 0
    assert (np.linalg.det(carried.points[triangles]) > 0).all()


def test_smoothing_removes_jags_and_keeps_each_piece_its_volume():
    ball = sphere()
    triangles, count = ball.blocks[0].cells, len(ball.points)
    jagged = ball.points * np.random.default_rng(0).normal(1, 0.02, (count, 1))
    both = np.concatenate([jagged, 30 + 0.3 * ball.points])
    mesh = Mesh(both, [Block("triangle", np.concatenate([triangles, count + triangles]))])
    points = carry(mesh, lambda x: x, min_quality=0.15, smooth=True).points
    assert np.linalg.norm(points[:count], axis=1).std() < 0.5 * np.linalg.norm(jagged, axis=1).std()
    for piece in (triangles, count + triangles):
        volumes = [np.linalg.det(x[piece]).sum() for x in (points, both)]
        assert volumes[0] == pytest.approx(volumes[1], rel=1e-6)


def test_smoothing_flattens_an_interface_and_keeps_each_regions_volume():
    mesh = cube()
    cells = mesh.blocks[0].cells
    upper = mesh.points[cells, 2].mean(axis=1) > 3
    mesh.blocks[0].data["tags"] = 1 + upper
    interface = (mesh.points[:, 2] == 3) & (np.abs(mesh.points[:, :2] - 4) < 4).all(axis=1)
    mesh.points[interface, 2] += np.random.default_rng(0).normal(0, 0.15, interface.sum())
    points = carry(mesh, lambda x: x, min_quality=0.15, smooth=True).points
    assert points[interface, 2].std() < 0.5 * mesh.points[interface, 2].std()
    for region in (upper, ~upper):
        volumes = [np.abs(determinants(x, cells[region])).sum() for x in (points, mesh.points)]
        assert volumes[0] == pytest.approx(volumes[1], rel=1e-4)


def test_the_gradient_of_the_repair_is_that_of_its_penalty():
    random = np.random.default_rng(0)
    points, cells = random.normal(size=(80, 3)), np.arange(80).reshape(20, 4)
    wanted, least, direction = np.full(20, 0.6), np.full(20, 0.3), random.normal(size=(80, 3))

    def penalty(x):
        volumes = quality.volumes(x, cells)
        ratios = quality.radius_ratios(x, cells) * (volumes > 0)
        return (np.maximum(1 - np.array([ratios / wanted, volumes / least]), 0) ** 2).sum()

    value, gradient = repair._defects(points, cells, wanted, least)
    slope = (penalty(points + 1e-6 * direction) - penalty(points - 1e-6 * direction)) / 2e-6
    assert (value, np.vdot(gradient, direction)) == pytest.approx((penalty(points), slope))

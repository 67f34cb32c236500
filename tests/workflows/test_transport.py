"""`TransportProblem`, as a caller uses it."""

import json

import nibabel as nib
import numpy as np
import pyadjoint
import pytest
import ufl
from scipy import ndimage

import fem_sibia as fs
from fem_sibia import InputError, TransportSettings

QUICK = TransportSettings(stages=(1, 1, 1))


def shapes(size, dimension=2):
    """The disc and the three lobes of demos/registration_2d.py, which a ball extends to 3D."""
    x = (np.indices((size,) * dimension) + 0.5) * 64 / size - 32
    radii = (16 * (1 + lobes * np.cos(3 * np.arctan2(x[1], x[0]))) for lobes in (0, 0.4))
    return [1 / (1 + np.exp(np.linalg.norm(x, axis=0) - radius)) for radius in radii]


def left(flow, moving, fixed):
    return np.linalg.norm(flow.warped_array - fixed) / np.linalg.norm(moving - fixed)


def coordinates(function):
    space = function.function_space
    return space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim]


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_tenth_of_the_difference_between_two_shapes_is_left(dimension, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pair = shapes(64, dimension)
    flow = fs.TransportProblem(*pair).solve()
    assert left(flow, *pair) < 0.1
    assert flow.l2_ratio == pytest.approx(left(flow, *pair), rel=1e-4)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("dimension", "backend"),
    [(3, "matrix-free"), pytest.param(2, "matrix-free", marks=pytest.mark.slow)]
    + [pytest.param(2, "tetrahedra", marks=pytest.mark.slow)],
)
def test_a_known_map_is_found_between_two_grids_in_the_world(dimension, backend):
    """The images are textured up to their borders, far from zero, and in metres."""
    rng, centre = np.random.default_rng(0), np.array([0.3, -0.2, 0.1])
    waves, phases = rng.normal(size=(dimension, 30)) * 300, rng.uniform(0, 7, 30)
    shift = np.array([1.5e-3, -1e-3, 1e-3])[:dimension]

    def true(x):
        return shift + 0.05 * (x - centre[:dimension])

    def image(shape, axes, move):
        affine = np.eye(4)
        affine[:dimension, :dimension] = axes[:dimension, :dimension]
        affine[:3, 3] = centre - affine[:3, :3] @ np.pad(np.divide(shape, 2), (0, 3 - dimension))
        index = np.moveaxis(np.indices(shape), 0, -1)
        x = index @ affine[:dimension, :dimension].T + affine[:dimension, 3]
        return nib.Nifti1Image(5e3 + 40 * np.sin((x + move(x)) @ waves + phases).sum(-1), affine)

    turned = np.array([[0.8, 0.6, 0], [0.6, -0.8, 0], [0, 0, 1]]) * [1e-3, 1.2e-3, 1.5e-3]
    moving = image((50, 50, 40)[:dimension], 1e-3 * np.eye(3), lambda x: 0)
    fixed = image((31, 24, 17)[:dimension], turned, true)
    settings = TransportSettings(stages=(2, 2, 2), backend=backend)
    flow = fs.TransportProblem(moving, fixed, settings=settings).solve()
    assert flow.warped_array.shape == fixed.shape and flow.l2_ratio < 0.15
    assert flow.history[-1]["resolution"] == pytest.approx(1.15e-3, rel=0.1)

    assert flow.warped.function_space.mesh.topology.dim == dimension
    x, u = coordinates(flow.displacement), flow.displacement.x.array.reshape(-1, dimension)
    assert np.linalg.norm(u - true(x), axis=1).mean() < 2.5e-4
    inner = np.linalg.norm(coordinates(flow.determinant) - centre[:dimension], axis=1) < 8e-3
    assert flow.determinant.x.array[inner].mean() == pytest.approx(1.05**dimension, rel=0.03)
    x = coordinates(flow.warped)
    expected = 5e3 + 40 * np.sin((x + true(x)) @ waves + phases).sum(-1)
    assert np.std(flow.warped.x.array - expected) < 0.15 * np.std(expected)


def test_neither_the_scale_of_intensities_nor_a_hot_voxel_matters():
    moving, fixed = shapes(24, 3)
    plain = fs.TransportProblem(moving, fixed, settings=QUICK).solve()
    other = fs.TransportProblem(1e-6 * moving - 3, 255 * fixed, settings=QUICK).solve()
    assert abs(1e6 * (other.warped_array + 3) - plain.warped_array).mean() < 2e-3
    hot = [x.copy() for x in (moving, fixed)]
    hot[0][0, 0, 0] = hot[1][0, 0, 0] = 30
    found = fs.TransportProblem(*hot, settings=QUICK).solve()
    assert abs(found.warped_array - plain.warped_array)[4:].mean() < 5e-3


@pytest.mark.slow
def test_a_2d_map_keeps_its_bound_on_det_j():
    moving, fixed = (
        ndimage.gaussian_filter(np.pad(np.ones((n, n)), 16 - n // 2), 1) for n in (6, 18)
    )
    least = []
    for bound in (1e-3, 0.4):
        settings = TransportSettings(stages=(1, 1, 1), min_determinant=bound)
        flow = fs.TransportProblem(moving, fixed, settings=settings).solve()
        least.append(flow.determinant.x.array.min())
    assert least[0] < 0.2 and least[1] >= 0.4


@pytest.mark.parametrize("dimension", [pytest.param(2, marks=pytest.mark.slow), 3])
def test_the_objective_serves_pyadjoint_and_outlives_a_solve(dimension, tmp_path):
    pair, paths = shapes(16, dimension), [tmp_path / "moving.nii", tmp_path / "fixed.nii.gz"]
    for values, path in zip(pair, paths, strict=True):
        nib.Nifti1Image(values, np.eye(4)).to_filename(path)
    problem = fs.TransportProblem(*paths, settings=QUICK)
    assert isinstance(problem, fs.TransportProblem)
    objective = problem.objective
    assert isinstance(objective, pyadjoint.ReducedFunctional)
    point, direction = np.random.default_rng(0).normal(
        size=(2, *objective.values["velocity"].shape)
    )
    assert (
        pyadjoint.taylor_test(objective, objective.point(point), objective.point(direction)) > 1.9
    )

    value = objective({"velocity": point})
    problem.solve()
    gradient = objective.derivative()[0].array
    objective(30 * point)
    assert objective(point) == value
    np.testing.assert_array_equal(objective.derivative()[0].array, gradient)

    objective(0)
    best = pyadjoint.minimize(objective, options={"ftol": 0.02})
    assert left(problem.result(best), *pair) < 0.6


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [2, 3])
def test_three_ranks_find_what_one_does(dimension, tmp_path, mpiexec):
    np.save(tmp_path / "pair.npy", shapes(24, dimension))
    code = """
import json, numpy as np, fem_sibia as fs
settings = fs.TransportSettings(stages=(1, 1, 1), iterations=6, precision="float64")
problem = fs.TransportProblem(*np.load("pair.npy"), settings=settings)
import pyadjoint, ufl
from dolfinx import fem
from mpi4py import MPI
J, flow = problem.objective, problem.solve()
found = [J(0), flow.l2_ratio]
direction = J.point(0.1 * J.derivative()[0].array)
order = pyadjoint.taylor_test(J, direction, direction)
J(0)
found.append(problem.result(pyadjoint.minimize(J, options={"ftol": 0.1})).l2_ratio)
for f in (flow.warped, flow.displacement, flow.determinant):
    x = ufl.SpatialCoordinate(f.function_space.mesh)
    part = fem.assemble_scalar(fem.form(x[0] * ufl.inner(f, f) * ufl.dx))
    found.append(MPI.COMM_WORLD.allreduce(part))
if MPI.COMM_WORLD.rank == 0:
    open("found.json", "w").write(json.dumps([order, *found]))
"""
    results = []
    for ranks in (None, 3):
        mpiexec(ranks, "-m", "mpi4py", "-c", code, cwd=tmp_path, timeout=120)
        results.append(json.loads((tmp_path / "found.json").read_text()))
    assert results[1] == pytest.approx(results[0], rel=1e-3)
    assert results[1][0] > 1.9


@pytest.mark.slow
def test_register_sends_plain_shapes_here(tmp_path):
    x = np.indices((64, 64, 64)) - 31.5
    distance = np.linalg.norm(x, axis=0)
    wave = np.cos(3 * np.arctan2(x[1], x[0])) * np.hypot(x[0], x[1]) / distance
    pair = [1 / (1 + np.exp(distance - 16 * (1 + lobes * wave))) for lobes in (0, 0.4)]
    with pytest.raises(InputError, match="plain shapes.*TransportProblem"):
        fs.register(*(nib.Nifti1Image(x, np.eye(4)) for x in pair), tmp_path / "out")


def test_what_cannot_be_registered_is_refused():
    moving, fixed = shapes(8)
    far = np.eye(4) + 99 * np.eye(4, k=3)
    for pair, options, cause in (
        ((moving, shapes(8, 3)[0]), {}, "one image is 2D and the other is 3D"),
        ((moving[0], fixed[0]), {}, "2D or 3D array of real numbers"),
        ((moving, fixed * 1j), {}, "fixed image must be .* but holds complex"),
        ((moving, np.where(fixed > 0.5, np.nan, fixed)), {}, "not finite"),
        ((0 * moving, fixed), {}, "moving image is constant"),
        ((moving, nib.Nifti1Image(fixed, far)), {}, "do not overlap"),
        ((moving, fixed), {"spacing": (1, 2, 3)}, "one for each of 2 axes"),
        ((moving, fixed), {"settings": fs.RegisterSettings()}, "must be a TransportSettings"),
        ((moving, fixed), {"settings": TransportSettings(resolution=1e-6)}, "of memory"),
        ((moving, fixed), {"forms": fs.Forms(reaction=ufl.sin)}, "would have no effect"),
        (("absent.nii", fixed), {}, "absent.nii"),
    ):
        with pytest.raises(InputError, match=cause):
            fs.TransportProblem(*pair, **options)

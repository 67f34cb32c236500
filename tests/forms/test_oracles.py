"""The fast evaluations that no back end assembles, against DOLFINx's assembly of their forms."""

import numpy as np
import pytest
import ufl
from mpi4py import MPI

# isort: split
from dolfinx import fem
from fem_sibia.forms import eikonal, misfit, observation, regularisation, treatment

from fem_sibia import Observation
from fem_sibia.backends.assembled.lattice import BoxMesh
from fem_sibia.backends.assembled.space import AssembledSpace
from fem_sibia.backends.choice import Backend
from fem_sibia.geodesic.distance import geodesic_distance
from fem_sibia.growth.model import Levels, Model
from fem_sibia.growth.observation import Measurement, segmentation
from fem_sibia.growth.solver import ForwardSolver
from fem_sibia.imaging import tensors
from fem_sibia.imaging.image import Image
from fem_sibia.inverse.tape import Field, Objective
from fem_sibia.inverse.terms import squares
from fem_sibia.parallel.box import Box
from fem_sibia.registration import correlation, descent
from fem_sibia.runtime import caches

BOX = Box(MPI.COMM_SELF, (4, 5, 6), 1.7)


def compiled(form):
    """Optimising it would take longer than these few cells do."""
    return fem.form(form, jit_options=caches.form_options() | {"cffi_extra_compile_args": ["-O0"]})


def noise(*shape):
    return np.random.default_rng(shape).uniform(size=shape)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10 * np.abs(expected).max())


@pytest.fixture(scope="module")
def mesh():
    return BoxMesh(BOX, simplices=False)


def solver(**more):
    tissue = np.ones((*BOX.vertex_shape, 3)) / 2
    return ForwardSolver(
        BOX, tissue, Model(rho=0, diffusivity=0, **more), Backend(precision="float64")
    )


def misfit_of(c, observations, data, weight, levels, scales):
    parts = zip(observations.items(), data, scales, strict=False)
    terms = [(Measurement(solver(), *x, seen, weight, levels, 1.0), s) for x, seen, s in parts]
    return Objective(lambda u: [x.misfit(u, {}, 4, s) for x, s in terms], Field(c[None], BOX.comm))


@pytest.mark.parametrize("levels", [Levels(), Levels(threshold=0.4, core_threshold=0.8)])
def test_the_misfit_of_a_tumor(mesh, levels):
    c, weight, *seen = noise(4, *BOX.vertex_shape)
    weight *= BOX.interior()
    objective = misfit_of(c, segmentation(levels), seen, weight, levels, (1, 3))
    vertices = mesh.vertices()
    u, w, *shown = map(vertices.function, (c, weight, *seen))

    def visible(t):
        return u if t is None else 1 / (1 + (t * (1 - u) / (u * (1 - t))) ** 4)

    form = sum(
        scale * w * (visible(level) - part) ** 2 / 2 * mesh.vertex_dx
        for scale, part, level in zip((1, 3), shown, levels.thresholds, strict=False)
    )
    assert_close(sum(objective.terms), fem.assemble_scalar(compiled(form)))
    gradient = vertices.assemble(compiled(ufl.derivative(form, u)))
    assert_close(objective.derivative()[0].array[0], gradient.reshape(c.shape))


def test_the_misfit_of_a_pet_and_its_gradient(mesh):
    c, pet, weight, direction = noise(4, *BOX.vertex_shape)
    weight *= BOX.interior()
    seen = Observation(observation.concentration, None, weight=0.1, standardise=True)
    objective = misfit_of(c, {"pet": seen}, [7 + 3 * (pet + c)], weight, Levels(), [1])

    def exact(x):
        (own, shared), (_, other) = np.cov(x.flat, (pet + c).flat, ddof=0, aweights=weight.flat)
        floored = own + 0.05**2
        mean = (own / floored + 1) / 2 - shared / np.sqrt(floored * other)
        return 0.1 * mean * weight.sum() * BOX.cell_volume

    assert_close(exact(c), sum(objective.terms))
    slope = (exact(c + 1e-6 * direction) - exact(c - 1e-6 * direction)) / 2e-6
    assert np.vdot(objective.derivative()[0].array, direction) == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize("information", [False, True])
def test_local_correlation_and_mutual_information(information):
    space, side, floor = AssembledSpace(BOX), 0.3, 0.01
    mesh, weight = space.mesh, (noise(*BOX.cell_shape) - 0.3).clip(0)
    a, b = noise(2, 1, len(space.points))
    moments = space.moments()([a, b + a * np.cos(space.points[:, 0])])

    cubes = mesh.cubes((5,))
    means, q, w = fem.Function(cubes.space), ufl.TestFunction(cubes.space), mesh.cubes()

    def windowed(values):
        for axis in range(3):
            cubes.assign(means, values)
            form = compiled(misfit.window(means, q, side, axis, mesh.dx))
            values = cubes.assemble(form) / BOX.cell_volume
        return values

    cubes.assign(means, windowed(np.moveaxis(moments, 1, -1)))
    density = misfit.information if information else misfit.correlation
    form = w.function(weight) * density(means, floor) * mesh.dx
    fast = correlation.LocalCorrelation(BOX, weight, side, floor, information)
    assert_close(fast([moments]), mesh.total(compiled(form)))
    # The window is its own transpose.
    gradient = windowed(cubes.assemble(compiled(ufl.derivative(form, means))))
    assert_close(np.moveaxis(fast.gradient([True])[0], 1, -1), gradient)


def test_the_affine_steps_misfit(mesh):
    def channels(x, y, z):
        """Trilinear, so that the image is the same between its voxels."""
        return [1 + x * y * z / 900 - y / 9, (x - 3) * (z - 5) / 40]

    lattice = np.moveaxis(2.0 * np.indices((12, 12, 12)), 0, -1)
    moving = np.stack([*channels(*np.moveaxis(lattice, -1, 0)), np.zeros((12, 12, 12))], axis=-1)
    unknown = np.eye(4) + 0.05 * noise(4, 4)
    fixed, weight = noise(*BOX.vertex_shape, 2), noise(*BOX.vertex_shape) * BOX.interior()
    fast = descent.Misfit(
        Image(moving, np.diag([2.0, 2, 2, 1])),
        np.pad(BOX.vertices().reshape(-1, 3), ((0, 0), (0, 1)), constant_values=1),
        np.column_stack([fixed.reshape(-1, 2), 1 - weight.ravel()]),
        None,
    )

    matrices = mesh.cubes((4, 4))
    matrix = matrices.function(np.broadcast_to(unknown, (*BOX.cell_shape, 4, 4)))
    x, y, z, gain = matrix * ufl.as_vector([*ufl.SpatialCoordinate(mesh.mesh), 1])
    w, b = mesh.vertices().function(weight), mesh.vertices((2,)).function(fixed)
    a = gain * ufl.as_vector(channels(x, y, z))
    form = w * misfit.cauchy(ufl.inner(a - b, a - b), descent._OUTLIER) * mesh.vertex_dx
    total = weight.sum() * BOX.cell_volume
    value, gradient, _ = fast(unknown)
    assert_close(value * total, mesh.total(compiled(form)))
    by_cube = matrices.assemble(compiled(ufl.derivative(form, matrix)))
    assert_close(gradient * total, by_cube.sum(axis=(0, 1, 2)))


def test_the_damping_of_a_velocity(mesh):
    values, velocities = (
        noise(*BOX.vertex_shape, 3) * BOX.interior()[..., None],
        mesh.vertices((3,)),
    )
    v, fast = velocities.function(values), squares(BOX.comm, BOX.cell_volume)
    form = regularisation.l2_norm(v) * mesh.vertex_dx
    assert_close(fast([values]), mesh.total(compiled(form)))
    assert_close(fast.gradient([True])[0], velocities.assemble(compiled(ufl.derivative(form, v))))


def test_the_eikonal_residual_of_fast_marching_vanishes_under_refinement():
    residuals = []
    for cells in (10, 20, 40):
        box = Box(MPI.COMM_SELF, (cells,) * 3, 40 / cells)
        mesh, points = BoxMesh(box, simplices=False), box.vertices()
        turn = points[..., 2] / 60
        fibre = np.stack([np.cos(turn), np.sin(turn), 0.5 + 0 * turn], axis=-1)
        speed = 1 + points[..., 0, None, None] / 80
        field = speed**2 * (np.eye(3) + 3 * fibre[..., None] * fibre[..., None, :])
        source = Image((points == 20).all(axis=-1), box.scale)
        found = geodesic_distance(source, np.ones_like(source.data), tensors.from_matrices(field))
        u, cubes = mesh.vertices().function(found), mesh.cubes()
        tensor, q = mesh.vertices((3, 3)).function(field), ufl.TestFunction(cubes.space)
        by_cube = cubes.assemble(compiled(eikonal.eikonal(u, q, tensor, mesh.dx)))
        residuals.append(np.abs(by_cube).sum() / 40**3)
    assert residuals[0] > 2 * residuals[1] > 4 * residuals[2]
    assert residuals[2] < 0.02


def test_what_survives_a_treatment(mesh):
    c, cavity, dose, cotangent = noise(4, *BOX.vertex_shape)
    vertices, inside = mesh.vertices(), BOX.interior()
    u, cut, gray, w = map(vertices.function, (c, cavity, 3 * dose, cotangent * inside))
    alpha, kappa = (ufl.variable(fem.Constant(mesh.mesh, x)) for x in (0.04, 0.02))
    share = treatment.surviving(treatment.survival(alpha, gray, 5, kappa, 6), u, 0.7)
    form = w * treatment.resection(u * share, cut) * mesh.vertex_dx
    own = solver(radiosensitivity=0.04, kill_rate=0.02)
    step = own.pointwise(
        own.law.treated, _dose=3 * dose, _fractions=5, _days=6, _cavity=cavity, _quiescence=0.7
    )
    weights = BOX.cell_volume * cotangent * inside
    left = step(c[None], own.coefficients(own.model))
    assert_close(np.vdot(left, weights), mesh.total(compiled(form)))
    (by_c,), *by_rates = step.operator.adjoint(weights[None], [True] * 3)
    assert_close(by_c, vertices.assemble(compiled(ufl.derivative(form, u))).reshape(c.shape))
    for name, found in zip(step.names, by_rates, strict=True):
        by = {"radiosensitivity": alpha, "kill_rate": kappa}[name]
        assert_close(found, mesh.total(compiled(ufl.diff(form, by))))

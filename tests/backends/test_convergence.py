"""Both back ends against exact solutions."""

from functools import partial

import numpy as np
import pytest
import ufl
from fem_sibia.forms import growth, regularisation, transport
from growths import grown, growth_on
from mpi4py import MPI
from scipy.integrate import solve_ivp

from fem_sibia.backends.assembled.lattice import BoxMesh, compiled
from fem_sibia.backends.choice import Backend
from fem_sibia.backends.growth import splitting_steps
from fem_sibia.backends.smoothing import Smoothing
from fem_sibia.backends.transport import Transport
from fem_sibia.parallel.box import Box

COMM = MPI.COMM_SELF


def order(errors):
    return np.log2(errors[-2] / errors[-1])


def swirl(x):
    """Compressing and turning, and zero on the boundary of the unit box."""
    direction = 0.15 + 0.5 * np.roll(x - 0.5, 1, axis=-1) * [1, -1, 1][: x.shape[-1]]
    return direction * np.prod(np.sin(np.pi * x), axis=-1, keepdims=True) ** 2


def pattern(x):
    return np.sin(3 * x[..., 0] + 1) * np.cos(2 * x[..., 1:].sum(axis=-1))


@pytest.mark.parametrize(
    ("name", "dimension", "sizes"),
    [
        ("matrix-free", 3, (16, 32)),
        ("hexahedra", 2, (16, 32)),
        ("tetrahedra", 2, (32, 64)),
        ("tetrahedra", 3, (9, 18)),
    ],
)
def test_transport_is_of_second_order(name, dimension, sizes):
    errors = []
    for n in sizes:
        box = Box(COMM, (n,) * dimension, 1 / n)
        space = Backend(name, "float64").image_space(box)
        velocity = np.ascontiguousarray(np.moveaxis(swirl(box.vertices()), -1, 2))
        state = space.state(pattern(space.points)[:, None])
        found = space.values(Transport(space, 1, epsilon=0.001)([state, velocity]))[::7, 0]
        points = space.points[::7]
        upstream = solve_ivp(
            lambda _, x: -swirl(x.reshape(-1, dimension)).ravel(), (0, 1), points.ravel(), rtol=1e-8
        )
        exact = pattern(upstream.y[:, -1].reshape(points.shape))
        errors.append(np.sqrt(np.mean((found - exact) ** 2)))
    assert order(errors) > 1.8
    assert errors[-1] < 0.05 * np.std(exact - pattern(points))


@pytest.mark.parametrize("name", ["matrix-free", "tetrahedra"])
def test_the_steps_of_the_stability_limit_do_not_amplify_noise(name):
    box = Box(COMM, (10, 10, 10), 1.0)
    space = Backend(name, "float64").image_space(box)
    velocity = np.moveaxis(box.interior()[..., None] * [3.0, -3.0, 3.0], -1, 2).copy()
    noise = space.state(np.random.default_rng(0).normal(size=(len(space.points), 1)))
    stable = Transport(space, 1, epsilon=0.1)
    assert abs(stable([noise, velocity])).max() < 2 * abs(noise).max()
    hasty = Transport(space, 1, epsilon=0.1, steps=stable.steps // 3)
    assert abs(hasty([noise, velocity])).max() > 100 * abs(noise).max()


def solver(box, inside, k, name="matrix-free", steps=12):
    return partial(grown, growth_on(box, inside, k, name=name, steps=steps))


@pytest.mark.parametrize(
    ("name", "dimension"), [("matrix-free", 3), ("hexahedra", 2), ("tetrahedra", 2)]
)
def test_growth_is_of_second_order_against_the_travelling_wave(name, dimension):
    """Ablowitz and Zeppetella's solution of Fisher's equation, along the first axis."""
    rho, k = 6.0, 1.0

    def wave(x, t):
        return (1 + np.exp(np.sqrt(rho / (6 * k)) * (x - 14) - 5 * rho * t / 6)) ** -2.0

    errors = []
    for n in (80, 160):
        box = Box(COMM, (n, *([6, 6] if dimension == 3 else [n // 2])), 40 / n)
        inside, x = box.interior(), box.vertices()[..., 0]
        grow = solver(box, inside, np.ones(x.shape), name, steps=n // 8)
        found = grow(wave(x, 0) * inside, rho=rho, k=k)
        middle = (slice(1, -1), *(count // 2 for count in box.cells[1:]))
        errors.append(abs(found - wave(x, 1))[middle].max())
    assert order(errors) > 1.9
    assert errors[-1] < 2e-3


def test_anisotropic_diffusion_is_of_second_order_against_the_heat_kernel():
    k = np.array([[3.0, 1.0, 0.5], [1.0, 2.0, -0.6], [0.5, -0.6, 1.0]])

    def kernel(x, t):
        covariance = 4 * np.eye(3) + 2 * t * k
        exponent = np.einsum("...i,ij,...j", x - 16, np.linalg.inv(covariance), x - 16)
        return np.exp(-exponent / 2) * 8 / np.sqrt(np.linalg.det(covariance))

    errors = []
    for n in (32, 64):
        box = Box(COMM, (n, n, n), 32 / n)
        inside, x = box.interior(), box.vertices()
        grow = solver(box, inside, np.tile(k, (*inside.shape, 1, 1)), steps=n // 4)
        errors.append(abs(grow(kernel(x, 0) * inside, rho=0, k=1) - kernel(x, 1)).max())
    assert order(errors) > 1.9


def test_a_narrow_seed_spreads_as_the_heat_kernel_with_the_default_steps():
    box, k = Box(COMM, (80, 80, 80), 1.0), 40.0
    inside, squared = box.interior(), np.sum((box.vertices() - 40) ** 2, axis=-1)
    grow = solver(box, inside, np.ones(inside.shape), steps=splitting_steps(0, k))
    found = grow(np.exp(-squared / 8) * inside, rho=0, k=k)
    exact = np.exp(-squared / (8 + 4 * k)) * (4 / (4 + 2 * k)) ** 1.5
    assert abs(found - exact).max() < 0.01 * exact.max()


@pytest.mark.parametrize("name", ["matrix-free", "hexahedra", "tetrahedra"])
def test_nothing_passes_a_wall_one_vertex_thick_and_nothing_is_lost(name):
    box = Box(COMM, (9, 7, 7), 1.0)
    index = np.indices(box.vertex_shape)
    inside = box.interior() & (index[0] + index[1] != 8)
    start = (inside & (index[0] + index[1] < 5)) * 1.0
    k = np.tile([[2.0, 0.9, 0.0], [0.9, 2.0, 0.3], [0.0, 0.3, 1.0]], (*inside.shape, 1, 1))
    end = solver(box, inside, k, name)(start, rho=0, k=1)
    assert end[2, 5, 3] > 0.05
    assert not end[index[0] + index[1] >= 8].any()
    assert end.sum() == pytest.approx(start.sum(), rel=1e-12)


def test_the_reaction_step_solves_the_reaction_form():
    box = Box(COMM, (4, 4), 1.5)
    mesh, random = BoxMesh(box, simplices=False), np.random.default_rng(0)
    vertices, (c, rate) = mesh.vertices(), random.uniform(0.1, 0.9, (2, *box.vertex_shape))
    q = ufl.TestFunction(vertices.space)
    form = vertices.function(rate) * growth.logistic(vertices.function(c)) * q * mesh.vertex_dx
    expected = vertices.assemble(compiled(form)) / vertices.assemble(compiled(q * mesh.vertex_dx))
    grow = growth_on(box, box.interior(), rate, rate, "hexahedra", steps=2)
    forward, back = (grown(grow, c, rho=rho, k=0).copy() for rho in (1e-5, -1e-5))
    np.testing.assert_allclose((forward - back) / 2e-5, expected[..., 0], rtol=1e-7)


@pytest.mark.parametrize(
    ("cells", "simplices"), [((5, 6, 7), False), ((5, 6, 7), True), ((6, 9), True)]
)
def test_the_sine_transform_solves_the_smoothing_form(cells, simplices):
    box, alpha, beta = Box(COMM, cells, 1.3), 0.4, 2.5
    source = Smoothing(box, np.ones_like, np.float64)
    smoothing = Smoothing(box, lambda x: 1 / (alpha + beta * x), np.float64)
    control = np.random.default_rng(0).normal(size=smoothing.shape)
    mesh = BoxMesh(box, simplices)
    vertices = mesh.vertices((len(cells),))
    v, given = (vertices.function(np.moveaxis(s([control]), 2, -1)) for s in (smoothing, source))
    u = ufl.TestFunction(vertices.space)
    left = vertices.assemble(compiled(regularisation.smoothing(v, u, alpha, beta, mesh.vertex_dx)))
    right = vertices.assemble(compiled(transport.mass(given, u, mesh.vertex_dx)))
    np.testing.assert_allclose(left[box.interior()], right[box.interior()], atol=1e-12)
    # The control is scaled by the mass: its own norm is the L2 norm of what it stands for.
    assert np.sum(source([control]) ** 2) * box.cell_volume == pytest.approx(np.sum(control**2))

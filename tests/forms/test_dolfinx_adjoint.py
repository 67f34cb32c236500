"""Our gradients against those that dolfinx-adjoint derives from the same forms."""

from functools import partial

import numpy as np
import pyadjoint
import pytest
import ufl
from growths import grown, growth_on
from mpi4py import MPI

# isort: split
from dolfinx import fem
from fem_sibia.forms import growth, misfit, transport

from fem_sibia.backends.assembled.space import AssembledSpace
from fem_sibia.backends.matrix_free.space import MatrixFreeSpace
from fem_sibia.backends.transport import Transport
from fem_sibia.io import hdf5  # noqa: F401  # dolfinx-adjoint imports h5py
from fem_sibia.parallel.box import Box
from fem_sibia.runtime import caches

pytestmark = pytest.mark.slow

BOX = Box(MPI.COMM_SELF, (3, 4, 4), 1.7)
# A stage takes y to a u + (1 − a) y + b Δt f(y), where the step started from u.
MIDPOINT = [(1, 1 / 2), (1, 1)]
THIRD_ORDER = [(1, 1), (3 / 4, 1 / 4), (1 / 3, 2 / 3)]


@pytest.fixture
def adjoint():
    """Importing it replaces pyadjoint's tape and starts to record, which other tests would see."""
    before, recording = pyadjoint.get_working_tape(), pyadjoint.annotate_tape()
    module = pytest.importorskip("dolfinx_adjoint", reason="`make test` installs dolfinx-adjoint")
    pyadjoint.set_working_tape(pyadjoint.Tape())
    pyadjoint.continue_annotation()
    yield module
    pyadjoint.set_working_tape(before)
    if not recording:
        pyadjoint.pause_annotation()


def derived(adjoint, right_side, start, controls, dx, stages, steps):
    """½ ∫ u(1)² dx for ∫ ∂u/∂t q dx = right_side(u, q), and its derivatives by the controls."""
    space, controls = start.function_space, [pyadjoint.Control(x) for x in controls]
    u, *y = (adjoint.Function(space) for _ in range(len(stages) + 2))
    q, direct = ufl.TestFunction(space), {"ksp_type": "preonly", "pc_type": "lu"}
    jit = caches.form_options() | {"cffi_extra_compile_args": ["-O0"]}
    mass, problems = transport.mass(ufl.TrialFunction(space), q, dx), []
    # The sums are in the forms, since its `assign` gets the adjoint of a sum wrong.
    for n, stage in enumerate(stages):
        a, b = (fem.Constant(space.mesh, float(x)) for x in stage)
        form = transport.mass(a * u + (1 - a) * y[n], q, dx) + b / steps * right_side(y[n], q)
        options = {"petsc_options": direct, "adjoint_petsc_options": direct, "jit_options": jit}
        problems.append(adjoint.LinearProblem(mass, form, u=y[n + 1], **options))
    after = start
    for _ in range(steps):
        adjoint.assign(after, u)
        adjoint.assign(after, y[0])
        for problem in problems:
            after = problem.solve()
    value = adjoint.assemble_scalar(misfit.squared(after, 0) * dx, jit_options=jit)
    return float(value), [x.x.array for x in pyadjoint.compute_derivative(value, controls)]


def noise(*shape):
    return np.random.default_rng(shape).uniform(size=shape)


def assert_close(found, expected, tolerance):
    assert np.abs(found - expected).max() < tolerance * np.abs(expected).max()


def test_transport(adjoint):
    theirs, ours = AssembledSpace(BOX), MatrixFreeSpace(BOX, np.float64)
    mesh, free = theirs.mesh, BOX.interior()[..., None]
    velocity = (noise(*BOX.vertex_shape, 3) - 0.5) * free

    def image(points):
        return np.sin(points @ [[1.1], [2.3], [0.7]])

    def in_order(space, values):
        return values.ravel()[np.lexsort(np.floor(2 * space.points / BOX.spacing).T)]

    phi = adjoint.Function(theirs.images)
    phi.x.array[:] = image(theirs.points).ravel()
    v = theirs.velocities.assign(adjoint.Function(theirs.velocities.space), velocity)
    flux = partial(transport.upwind_flux, epsilon=0.4)
    right_side = partial(transport.transport, v=v, flux=flux, dx=mesh.dx, dS=mesh.dS)
    value, (by_image, by_v) = derived(adjoint, right_side, phi, [phi, v], mesh.dx, MIDPOINT, 3)

    solve, squared = Transport(ours, 1, epsilon=0.4, steps=3), ours.misfit([1.0])
    moved = solve([ours.state(image(ours.points)), np.moveaxis(velocity, -1, 2).copy()])
    assert_close(squared([moved, ours.zeros(1)]), value, 1e-10)
    found = solve.adjoint(squared.gradient([True, False])[0], [True, True])
    assert_close(in_order(ours, ours.values(found[0])), in_order(theirs, by_image), 1e-10)
    as_vector = theirs.velocities.function
    inside = as_vector(np.broadcast_to(free, velocity.shape)).x.array
    assert_close(as_vector(np.moveaxis(found[1], 2, -1)).x.array, inside * by_v, 1e-10)


def test_growth(adjoint):
    """Their steps are not split as ours are, so both take enough to be near the exact solution."""
    mesh, rho, k = AssembledSpace(BOX).mesh, 2.0, 0.6
    vertices, dx = mesh.vertices(), mesh.vertex_dx
    inside = BOX.interior()
    inside[1, 2, 2] = False
    seed, rate, pattern = noise(3, *BOX.vertex_shape) * inside

    def function(values):
        return vertices.assign(adjoint.Function(vertices.space), values)

    controls = start, rho_field, k_field = [function(x) for x in (seed, rho * rate, k * pattern)]

    def right_side(c, q):
        spread = growth.diffusion(c, q, k_field * ufl.Identity(3), function(inside), dx)
        return spread + rho_field * growth.logistic(c) * q * dx

    value, (by_seed, by_rho, by_k) = derived(
        adjoint, right_side, start, controls, dx, THIRD_ORDER, 45
    )

    solve = growth_on(BOX, inside, pattern, rate, steps=400)
    c = grown(solve, seed, rho=rho, k=k)
    assert_close(BOX.cell_volume * np.sum(c**2) / 2, value, 1e-5)
    (found,), *others = solve.adjoint(BOX.cell_volume * c[None], [True] * 3)
    ours = dict(zip(solve.names, others, strict=True))
    assert_close(vertices.function(found).x.array, by_seed, 1e-5)
    assert_close(ours["rho"], by_rho @ vertices.function(rate).x.array, 1e-5)
    assert_close(ours["k"], by_k @ vertices.function(pattern).x.array, 1e-5)

"""The matrix-free back end against DOLFINx's assembly of the UFL forms."""

import numpy as np
import pytest
from mpi4py import MPI

from fem_sibia.backends.assembled.diffusion import AssembledDiffusion
from fem_sibia.backends.assembled.space import AssembledSpace
from fem_sibia.backends.matrix_free import scheme as kernel
from fem_sibia.backends.matrix_free.diffusion import MatrixFreeDiffusion
from fem_sibia.backends.matrix_free.space import MatrixFreeSpace
from fem_sibia.backends.transport import Transport
from fem_sibia.parallel.box import Box

TOLERANCE = {np.float64: 1e-10, np.float32: 2e-5}


@pytest.fixture(scope="module")
def box():
    # The last vector of a row is partly padding.
    return Box(MPI.COMM_WORLD, (9, 14, 11), 1.7)


@pytest.fixture(scope="module")
def assembled(box):
    return AssembledSpace(box)


def noise(points, channels, seed):
    """Rough values that depend on the point alone, so that both back ends get the same."""
    waves = np.random.default_rng(seed).normal(size=(3, channels)) * 3
    return np.sin(points @ waves + seed)


def state(space, channels, seed):
    cell, corner = np.divmod(np.floor(2 * space.points / space.box.spacing).astype(float), 2)
    return space.state(noise(2 * cell + corner, channels, seed))


def velocity(box, seed, dtype=np.float64):
    values = noise(box.vertices(), 3, seed) * box.interior()[..., None]
    return np.ascontiguousarray(np.moveaxis(values, -1, 2), dtype)


def in_order(space, values):
    index = np.floor(2 * space.points / space.box.spacing)
    return space.values(values)[np.lexsort(index.T)]


def assert_close(found, expected, tolerance):
    size, error = (
        MPI.COMM_WORLD.allreduce(np.abs(x).max(initial=0), MPI.MAX)
        for x in (expected, np.subtract(found, expected))
    )
    assert size > 0
    assert error <= tolerance * size


def transport_results(space, channels=2):
    transport = Transport(space, channels, epsilon=0.4, factor=-0.7, steps=3)
    v, dv = (velocity(space.box, seed, space.dtype) for seed in (1, 2))
    action = in_order(space, transport([state(space, channels, 3), v]))
    tangent = in_order(space, transport.tangent([state(space, channels, 4), dv]))
    adjoint, gradient = transport.adjoint(state(space, channels, 5), [True, True])
    return action, tangent, in_order(space, adjoint), gradient


@pytest.fixture(scope="module")
def assembled_transport(assembled):
    return transport_results(assembled)


@pytest.mark.parametrize("dtype", TOLERANCE)
def test_transport_action_tangent_adjoint_and_gradient(box, assembled_transport, dtype):
    found = transport_results(MatrixFreeSpace(box, dtype))
    for ours, theirs in zip(found, assembled_transport, strict=True):
        assert_close(ours, theirs, TOLERANCE[dtype])


@pytest.mark.parametrize("channels", [1, 3])
def test_strips_of_any_height_give_the_same(monkeypatch, channels):
    box = Box(MPI.COMM_WORLD, (12, 29, 32), 1.0)
    ragged = noise(box.vertices()[:-1, 1:, 1:], 1, 1)[..., 0] > 0.97
    space, results = MatrixFreeSpace(box, np.float64, ragged), []
    for rows in (100, 4, 1):
        monkeypatch.setattr(kernel, "_STRIP", rows)
        results.append(transport_results(space, channels))
    for found in results[1:]:
        for ours, whole in zip(found, results[0], strict=True):
            assert_close(ours, whole, 1e-12)


@pytest.mark.parametrize("delta", [np.inf, 0.6])
def test_misfits(box, assembled, delta):
    def results(space):
        misfit = space.misfit([1.0, 2.5], abs(state(space, 1, 1)), delta)
        value = misfit([state(space, 2, 2), state(space, 2, 3)])
        slopes = [in_order(space, part) for part in misfit.gradient([True, True])]
        curvature = misfit.curvature([state(space, 2, 4), state(space, 2, 5)], [True, True])
        return value, *slopes, *(in_order(space, part) for part in curvature)

    found = results(MatrixFreeSpace(box, np.float64))
    for ours, theirs in zip(found, results(assembled), strict=True):
        assert_close(ours, theirs, 1e-10)


def test_moments(box, assembled):
    def results(space):
        moments = space.moments()
        means = moments([state(space, 1, 1), state(space, 1, 2)])
        changes = moments.tangent([state(space, 1, 3), state(space, 1, 4)])
        partials = moments.adjoint(np.cos(9 * means), [True, True])
        return means, changes, *(in_order(space, part) for part in partials)

    found = results(MatrixFreeSpace(box, np.float64))
    for ours, theirs in zip(found, results(assembled), strict=True):
        assert_close(ours, theirs, 1e-10)


def test_regularisers(box, assembled):
    offset = noise(box.vertices(), 1, 7)[:-1, 1:, 1:, 0]
    free = box.interior()[:, :, None]

    def results(space):
        for penalty in (space.roughness(0.3), space.compression(0.3, 2.5, offset, offset**2)):
            yield penalty([velocity(box, 1)])
            yield penalty.gradient([True])[0] * free
            yield penalty.curvature([velocity(box, 2)], [True])[0] * free

    found = results(MatrixFreeSpace(box, np.float64))
    for ours, theirs in zip(found, results(assembled), strict=True):
        assert_close(ours, theirs, 1e-10)


@pytest.mark.parametrize("anisotropic", [False, True])
def test_diffusion_around_obstacles(box, anisotropic):
    points = box.vertices()
    inside = box.interior() & (noise(points, 1, 1)[..., 0] > -0.7)
    k = 1.5 + noise(points, 1, 2)[..., 0]
    if anisotropic:
        root = noise(points, 9, 3).reshape(*k.shape, 3, 3)
        k = root @ root.swapaxes(-1, -2)
    c = noise(points, 1, 4)[..., 0] * inside
    results = []
    for backend in (MatrixFreeDiffusion, AssembledDiffusion):
        out = np.zeros_like(c)
        backend(box, inside, k).combine(out, c, 2 * c, c * c, (0.9, 0.1, 0.2, 0.3))
        results.append(out)
    assert_close(*results, 1e-10)


def test_skipping_empty_cells_is_transport_restricted_to_the_rest():
    box = Box(MPI.COMM_WORLD, (12, 27, 30), 1.0)
    centres = box.vertices()[:-1, :-1, :-1] + 0.5
    ball = np.linalg.norm((centres - [6, 13, 15]) / [5, 11, 9], axis=-1) < 1
    sparse, full = MatrixFreeSpace(box, np.float64, ball), MatrixFreeSpace(box, np.float64)
    assert box.comm.allreduce(len(sparse.points)) < 0.6 * box.comm.allreduce(len(full.points))
    active = sparse.state(np.ones((len(sparse.points), 1)))
    v, u = velocity(box, 1), state(sparse, 1, 2)

    # One Euler step gives dt L u, and the first stage of the midpoint rule is masked like it.
    def rate(values):
        steps = []
        for dt in (1.0, -1.0):
            scheme, out = full.transport_scheme(1, 0.4), full.zeros(1)
            scheme.set_velocity(v, 1.0, dt)
            scheme.refresh(values)
            scheme.step(values, out)
            steps.append(out)
        return active * (steps[0] - steps[1]) / 2

    transport = Transport(sparse, 1, epsilon=0.4, steps=1)
    expected = u + rate(u + rate(u) / 2)
    assert_close(sparse.values(transport([u, v])), sparse.values(expected), 1e-12)

    du, dv, weight = state(sparse, 1, 3), velocity(box, 4), state(sparse, 1, 5)
    forward = np.vdot(sparse.values(transport.tangent([du, dv])), sparse.values(weight))
    by_u, by_v = transport.adjoint(weight, [True, True])
    backward = np.vdot(sparse.values(by_u), sparse.values(du)) + np.vdot(by_v, dv)
    assert box.cell_columns.sum(forward) == pytest.approx(box.cell_columns.sum(backward), rel=1e-11)

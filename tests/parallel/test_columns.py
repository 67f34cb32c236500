"""Run as a script, this file makes its checks on the ranks that it is given."""

import numpy as np
import pytest
from mpi4py import MPI

from fem_sibia.backends.smoothing import RoundSmoothing, Smoothing
from fem_sibia.parallel.box import Box
from fem_sibia.parallel.partition import owners
from fem_sibia.registration.correlation import LocalCorrelation


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def check_the_partition(comm):
    x, y = np.indices((90, 108))
    work = 0.2 + (np.hypot(x - 30, y - 60) < 35)
    ranks = owners(comm, work)
    shares = np.bincount(ranks.ravel(), work.ravel(), comm.size) * comm.size / work.sum()
    assert abs(shares - 1).max() < 0.1, shares
    if comm.size > 3:
        assert (ranks[1:] != ranks[:-1]).any() and (ranks[:, 1:] != ranks[:, :-1]).any()


def check_halos_and_windows(box):
    from scipy import ndimage

    columns, rank = box.vertex_columns, box.comm.rank
    whole = noise((*columns.owners.shape, 3))
    own, weights = columns.masked(whole[columns.patch]), noise((*columns.shape, 3), rank)
    near = ndimage.maximum_filter(columns.owners == rank, 5)[columns.patch][..., None]
    filled = columns.fill(own.copy())
    assert np.array_equal(filled, whole[columns.patch] * near)
    products = np.vdot(columns.add_up(weights * near), own), np.vdot(weights, filled)
    assert np.isclose(*map(columns.sum, products))

    low, high = (rank % 2, 1), (3 + rank % 2, 4)
    window = columns.window(own, low, high)
    assert np.array_equal(window, whole[low[0] : high[0], low[1] : high[1]])
    assert np.array_equal(columns.gather(own), whole)


def check_the_meshes(box):
    for simplices in (False, True):
        mesh = box.create_mesh(simplices)
        owned = mesh.geometry.dofmaps[0][: mesh.topology.index_map(box.dimension).size_local]
        x, y = mesh.geometry.x[owned, :2].mean(axis=1).astype(int).T
        assert (box.cell_columns.owners[x, y] == box.comm.rank).all()


def check_the_sine_transform(box, alone):
    for kind in Smoothing, RoundSmoothing:
        whole, shared = (kind(b, lambda x: 1 / (1 + x), np.float64, 0.8) for b in (alone, box))
        control, columns = noise(whole.shape), box.vertex_columns
        velocity = columns.masked(whole([control])[columns.patch])
        found = shared.control(velocity)
        assert np.allclose(shared([found]), velocity)
        assert np.isclose(columns.sum(np.sum(found**2)), np.sum(control**2))


def check_the_correlation(box, alone):
    a, b = noise((2, *alone.cell_shape))
    moments, results = np.stack([a, b, a * a, b * b, a * b], axis=1), []
    for part in (alone, box):
        x, y = part.cell_columns.patch
        correlation = LocalCorrelation(part, np.ones(part.cell_shape), 1 / 3, 0.01)
        value = correlation([moments[x, :, y].copy()])
        slope = np.moveaxis(correlation.gradient([True])[0], 1, 2)
        results.append((value, part.cell_columns.gather(slope)))
    assert all(map(np.allclose, *results))


@pytest.mark.parametrize("ranks", [2, 6])
def test_boxes_of_any_size_on_several_ranks(mpiexec, ranks):
    assert mpiexec(ranks, "-m", "mpi4py", __file__).stdout.count("checked") == ranks


@pytest.mark.parametrize("ranks", [2, 5])
def test_the_back_ends_agree_on_several_ranks(mpiexec, request, ranks):
    tests = request.path.parents[1] / "backends" / "test_agreement.py"
    words = "-m", "pytest", "-q", "-x", "-p", "no:cacheprovider", tests
    assert mpiexec(ranks, *words, env={"PYTEST_ADDOPTS": None}).stdout.count(" passed") == ranks


if __name__ == "__main__":
    check_the_partition(MPI.COMM_WORLD)
    # The last is too small for more than one rank.
    for cells in ((13, 11, 6), (9, 12), (3, 4, 5)):
        box, alone = (Box(comm, cells, 1.0) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF))
        check_halos_and_windows(box)
        check_the_meshes(box)
        check_the_sine_transform(box, alone)
        check_the_correlation(box, alone)
    print("checked")

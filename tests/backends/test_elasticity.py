import numpy as np
import pytest
from mpi4py import MPI

from fem_sibia.backends.assembled.elasticity import Elasticity


def error(cells, lam, comm=MPI.COMM_SELF):
    """For v = ∇φ the equation asks g = Δφ. With φ = Π sin² πx, v is 0 on the cube's faces."""
    h, ones = 1 / cells, np.ones((cells,) * 3)
    x = np.moveaxis(np.indices(ones.shape) + 0.5, 0, -1) * h
    squares = np.sin(np.pi * x) ** 2
    g = (2 * np.pi**2 * np.cos(2 * np.pi * x) / squares).sum(axis=3) * squares.prod(axis=3)
    body = Elasticity(comm, h, ones > 0, ones, lam * ones)
    found = body.velocity(g)
    body.close()
    x = np.moveaxis(np.indices(found.shape[:3]), 0, -1) * h
    squares = np.sin(np.pi * x) ** 2
    exact = np.pi * np.sin(2 * np.pi * x) * np.roll(squares, 1, 3) * np.roll(squares, 2, 3)
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("lam", [1.0, 20.0])
@pytest.mark.slow
def test_second_order_against_an_exact_solution(lam):
    errors = np.array([error(cells, lam) for cells in (13, 26)])
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx(2, abs=0.25)
    assert errors[-1] < 0.01


def test_herniation_against_an_exact_solution():
    """A force −∇p moves as the swelling p / M does, and so does the load of ventricles −p."""
    ones = np.ones((20, 20, 20))
    x = np.moveaxis(np.indices(ones.shape) + 0.5, 0, -1) / 20 - 0.5
    p = np.exp(-40 * (x**2).sum(axis=3))
    body = Elasticity(MPI.COMM_SELF, 1 / 20, ones > 0, ones, 2 * ones)
    expected = body.velocity(p / 4)
    for found in body.herniation(-80 * x * p[..., None], 0 * p), body.herniation(0 * x, -p):
        assert np.linalg.norm(found - expected) < 0.05 * np.linalg.norm(expected)
    body.close()


@pytest.mark.parametrize("ranks", [2, 3])
def test_several_ranks_agree_with_one(mpiexec, ranks):
    assert float(mpiexec(ranks, __file__).stdout) == pytest.approx(error(8, 5.0), rel=1e-5)


if __name__ == "__main__":
    value = error(8, 5.0, MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print(value)

import re

import numpy as np
import pytest
from mpi4py import MPI
from scipy.optimize import lsq_linear

from fem_sibia import SolverError
from fem_sibia.backends.transport import Runaway
from fem_sibia.inverse.minimise import Optimiser, minimise
from fem_sibia.inverse.tape import Field, Objective, apply
from fem_sibia.inverse.terms import squares

MATRIX, TARGET = np.random.default_rng(0).normal(size=(20, 8)), np.linspace(-3, 3, 20)
BOUNDS = np.zeros(8), np.full(8, 0.3)


class Linear:
    def __init__(self, check=lambda x: None):
        self.check = check

    def __call__(self, inputs):
        self.check(inputs[0])
        return MATRIX @ inputs[0]

    def tangent(self, directions):
        return MATRIX @ directions[0]

    def adjoint(self, cotangent, wanted):
        return [MATRIX.T @ cotangent]


def solve(operator=None, bounds=None, size=np.linalg.norm, target=TARGET, **options):
    terms = lambda x: [(squares(x.comm, 1.0, target), [apply(operator or Linear(), x)])]  # noqa: E731
    objective = Objective(terms, Field(np.zeros(8), MPI.COMM_SELF))
    options = {"tolerance": 0, "gradient_tolerance": 1e-8, "iterations": 200} | options
    return minimise(objective, Optimiser(**options), size=size, bounds=bounds)


@pytest.mark.parametrize("method", ["lbfgs", "gauss-newton"])
@pytest.mark.parametrize("bounds", [None, (np.zeros(8), np.full(8, 0.3))])
def test_least_squares_as_scipy_solves_it(method, bounds):
    expected = lsq_linear(MATRIX, TARGET, bounds or (-np.inf, np.inf), tol=1e-14)
    outcome = solve(bounds=bounds, method=method)
    np.testing.assert_allclose(outcome.control, expected.x, atol=1e-5)
    assert outcome.values[-1] == pytest.approx(expected.cost)


def test_the_first_step_has_the_size_asked_for():
    tried = []
    solve(Linear(tried.append), size=lambda x: 50 * np.linalg.norm(x), iterations=1)
    assert np.linalg.norm(tried[1]) == pytest.approx(1 / 50)


def test_each_stop_gives_its_reason():
    assert solve(iterations=2).stopped == "iteration limit"
    assert solve(tolerance=1e-2).stopped == "objective settled"
    assert solve(gradient_tolerance=1e-2).stopped == "gradient tolerance"


def test_a_runaway_trial_step_is_shortened():
    def check(x):
        if abs(x).max() > 3:
            raise Runaway("too far")

    found = solve(Linear(check), size=lambda x: np.linalg.norm(x) / 20).control
    np.testing.assert_allclose(found, np.linalg.lstsq(MATRIX, TARGET)[0], atol=1e-5)


def test_nan_is_no_result():
    with pytest.raises(SolverError, match="not finite"):
        solve(target=TARGET * np.nan)


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError, SolverError])
def test_an_error_inside_a_solve_comes_out_as_itself(error):
    def check(x):
        if x.any():
            raise error

    with pytest.raises(error):
        solve(Linear(check))


def test_petsc_options_are_honoured():
    from petsc4py import PETSc

    PETSc.Options()["probe_tao_max_it"] = 3
    assert solve(prefix="probe_").iterations == 3


@pytest.mark.parametrize("kind", ["nls", "ntr", "bntl", "lmvm", "bncg"])
def test_any_method_of_tao_may_be_asked_for_and_keeps_the_bounds(kind):
    from petsc4py import PETSc

    PETSc.Options()[f"{kind}_tao_type"] = kind
    free = solve(prefix=f"{kind}_")
    np.testing.assert_allclose(free.control, np.linalg.lstsq(MATRIX, TARGET)[0], atol=1e-5)
    bounds = np.zeros(8), np.full(8, 0.3)
    held, best = solve(bounds=bounds, prefix=f"{kind}_"), lsq_linear(MATRIX, TARGET, bounds)
    np.testing.assert_allclose(held.control, best.x, atol=1e-5)


def matrix_of_tao(folder, given, **options):
    """The pairs and the scaling that TAO's own matrix reports after a solve."""
    from petsc4py import PETSc

    database, before = PETSc.Options(), PETSc.Options().getAll()
    given = given | {"seen_tao_view": f":{folder / 'view.txt'}"}
    for name, value in given.items():
        database[name] = value
    solve(prefix="seen_", **options)
    after = database.getAll()
    for name in given:
        del database[name]
    assert after == before | given
    view = (folder / "view.txt").read_text()
    return int(re.search(r"Max. storage: (\d+)", view)[1]), re.search(r"scale type: (\w+)", view)[1]


@pytest.mark.parametrize(
    ("options", "pairs"),
    [({}, 3), ({"bounds": BOUNDS}, 20), ({"bounds": BOUNDS, "few_bounds": True}, 5)],
)
def test_each_matrix_has_the_pairs_and_the_scaling_of_the_manual(tmp_path, options, pairs):
    assert matrix_of_tao(tmp_path, {}, **options) == (pairs, "scalar")


@pytest.mark.parametrize(
    ("given", "pairs"), [({"": "7"}, 7), ({"seen_": "8"}, 8), ({"": "7", "seen_": "8"}, 8)]
)
def test_a_users_options_reach_the_matrix_of_lmvm(tmp_path, given, pairs):
    given = {f"{prefix}tao_lmvm_mat_lmvm_hist_size": n for prefix, n in given.items()}
    assert matrix_of_tao(tmp_path, given) == (pairs, "scalar")

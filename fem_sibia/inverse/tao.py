"""A solve by TAO, with our options in PETSc's database only while it lasts."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fem_sibia.errors import SolverError

_UNPREFIXED = "tao_lmvm_mat_"
"""The matrix of lmvm does not take its solver's prefix, as those of the other types do."""


def pairs(kind: str, count: int) -> dict[str, Any]:
    """The options of an L-BFGS matrix that starts from a multiple of the identity."""
    return {f"tao_{kind}_mat_lmvm_hist_size": count, f"tao_{kind}_mat_lmvm_scale_type": "scalar"}


def solve(tao: Any, prefix: str, options: dict[str, Any]) -> int:
    """TAO's reason to stop. What a callback raises comes out as itself."""
    from petsc4py import PETSc

    tao.setOptionsPrefix(prefix)
    try:
        with _inserted(prefix, options):
            tao.setFromOptions()
            tao.solve()
    except PETSc.Error as error:
        if cause := error.__cause__ or error.__context__:
            raise cause from None
        if "NaN" in str(error):
            raise SolverError(
                "the objective's gradient is not finite; if the model is your own, check that its "
                "functions have finite derivatives within the bounds of its parameters"
            ) from error
        if "TaoLineSearchApply" not in str(error):
            raise
        # At a bound, rounding can break an assumption of Moré and Thuente's search.
        return PETSc.TAO.Reason.DIVERGED_LS_FAILURE  # type: ignore
    return tao.getConvergedReason()


@contextmanager
def _inserted(prefix: str, ours: dict[str, Any]) -> Iterator[None]:
    """The user's options come before ours, but for `tao_type`, which has taken theirs in."""
    from petsc4py import PETSc

    database: Any = PETSc.Options()  # type: ignore
    given = database.getAll()
    changes = {(n if n.startswith(_UNPREFIXED) else prefix + n): x for n, x in ours.items()}
    changes = {n: x for n, x in changes.items() if n not in given or n == f"{prefix}tao_type"}
    for name in given:
        if name.startswith(prefix + _UNPREFIXED):
            changes[name.removeprefix(prefix)] = database.getString(name)
    try:
        for name, value in changes.items():
            database[name] = value
        yield
    finally:
        for name in changes:
            del database[name]
            if name in given:
                database[name] = given[name]
                database.hasName(name)  # or PETSc ends by warning that it was never used

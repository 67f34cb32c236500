"""Minimisation of an objective by PETSc's TAO."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyadjoint.optimization.tao_solver import ReducedFunctionalMat

from fem_sibia.backends.transport import Runaway
from fem_sibia.errors import InputError, SolverError
from fem_sibia.inverse.tao import pairs, solve
from fem_sibia.inverse.tape import Field, Objective

logger = logging.getLogger(__name__)

_SILENCE = 10.0
"""Seconds after which a solve shows that it is still at work."""
_NEWTON = {name: f"tao_{name}_" for name in ("nls", "ntr", "ntl")}
_NEWTON |= dict.fromkeys(("bnls", "bntr", "bntl"), "tao_bnk_") | {"tron": ""}
"""TAO's methods that take a Hessian, and the prefix of each one's linear solver."""
_BOUNDED = {"nls": "bnls", "ntr": "bntr", "ntl": "bntl", "lmvm": "blmvm", "cg": "bncg"}
"""The counterparts of those that would ignore bounds."""
_PAIRS = {"bqnls": 20, "blmvm": 5, "lmvm": 3}
_WINDOW = 3
"""Iterations of L-BFGS over which the decrease is averaged: one short step is not a stall."""


@dataclass(frozen=True, kw_only=True)
class Optimiser:
    method: str = "lbfgs"
    """lbfgs, or gauss-newton."""
    iterations: int = 50
    tolerance: float = 1e-3
    """Stop when an iteration lowers the objective by less than this share of it."""
    gradient_tolerance: float = 1e-4
    """Or when the gradient has fallen to this share of the first."""
    krylov_iterations: int = 10
    few_bounds: bool = False
    """Whether nearly all of the control is free."""
    prefix: str = "fem_sibia_"
    """Of the PETSc options that override all this."""


@dataclass(frozen=True)
class Outcome:
    control: NDArray
    values: list[float]
    """The objective at the start and after each iteration."""
    stopped: str
    slopes: tuple[float, float]
    """The norm of the projected gradient at the start, and at the end."""

    @property
    def iterations(self) -> int:
        return len(self.values) - 1


def minimise(
    objective: Objective,
    optimiser: Optimiser,
    *,
    size: Callable[[NDArray], float],
    bounds: tuple[NDArray, NDArray] | None = None,
) -> Outcome:
    """Minimise over the objective's one control, from where it stands.

    `size` measures a change of the control, such that 1 is a sensible first step.
    """
    from petsc4py import PETSc

    start = objective.controls[0].tape_value()
    first = objective(start)
    if not math.isfinite(first):
        raise SolverError("the objective is not finite at the start of a solve")
    slope, step = _first_step(objective, start, size, bounds)
    kind = _kind(optimiser, bounded=bounds is not None)
    newton = kind in _NEWTON
    tao: Any = PETSc.TAO().create(start.comm)  # type: ignore
    # The first step of lmvm is ‖g‖ long, and that of its kin 2f/‖g‖: a factor and a shift set both.
    shift = 0.0 if newton else first - slope * step / 2
    scale = step / slope if kind == "lmvm" and slope else 1.0
    values: list[float] = []
    best, least, reported = start, first, time.monotonic()

    def field(vector: Any) -> Field:
        point = start._ad_copy()
        point._ad_from_petsc(vector)
        return point

    # TAO's line search gives up on infinity, but backs away from a high plateau.
    plateau = scale * (10 * abs(first) + 1 - shift)

    def value(_: Any, x: Any) -> float:
        nonlocal best, least
        point = field(x)
        try:
            result = objective(point)
        except Runaway:
            return plateau
        if result < least:
            best, least = point, result
        return scale * (result - shift) if math.isfinite(result) else plateau

    def value_and_gradient(_: Any, x: Any, gradient: Any) -> float:
        result = value(_, x)
        if result == plateau:
            gradient.zeroEntries()
        else:
            objective.derivative()[0]._ad_to_petsc(gradient).scale(scale)
        return result

    def monitor(_: Any) -> None:
        iteration, current = tao.getSolutionStatus()[:2]
        values[iteration:] = [current / scale + shift]
        nonlocal reported
        overdue = time.monotonic() - reported > _SILENCE
        reported = time.monotonic() if overdue else reported
        level = logging.INFO if overdue else logging.DEBUG
        logger.log(level, "  iteration %d: objective %.6g", iteration, values[-1])
        window = 2 if newton else _WINDOW
        if iteration >= window:
            decrease = (values[-1 - window] - values[-1]) / window
            if decrease <= optimiser.tolerance * abs(values[-1]):
                tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)  # type: ignore

    solution = start._ad_to_petsc()
    tao.setSolution(solution)
    tao.setObjective(value)
    tao.setObjectiveGradient(value_and_gradient)
    tao.setGradient(value_and_gradient)
    tao.setMonitor(monitor)
    if bounds is not None:
        tao.setVariableBounds([Field(bound, start.comm)._ad_to_petsc() for bound in bounds])
    if newton:
        hessian = ReducedFunctionalMat(objective, comm=start.comm)
        tao.setHessian(lambda _, x, *__: value(_, x), hessian, hessian)
    reason = solve(tao, optimiser.prefix, _options(optimiser, kind, step))
    slopes = slope, tao.getSolutionStatus()[2] / scale
    tao.destroy()
    solution.destroy()
    PETSc.garbage_cleanup(start.comm)
    return Outcome(best.array, [*values[:-1], least], _why(reason), slopes)


def projected(gradient: NDArray, control: NDArray, bounds: tuple[NDArray, NDArray]) -> NDArray:
    """A gradient, less the components that push the control against a bound."""
    return gradient * np.where(gradient > 0, control > bounds[0], control < bounds[1])


def _first_step(
    objective: Objective,
    start: Field,
    size: Callable[[NDArray], float],
    bounds: tuple[NDArray, NDArray] | None,
) -> tuple[float, float]:
    """The norms of the projected gradient, and of a step of size 1 along it."""
    gradient = objective.derivative()[0]
    if bounds is not None:
        gradient = Field(projected(gradient.array, start.array, bounds), start.comm)
    slope = math.sqrt(gradient._ad_dot(gradient))
    return slope, slope / size(gradient.array) if slope else 1.0


def _kind(optimiser: Optimiser, bounded: bool) -> str:
    """TAO's type, which PETSc's options may choose."""
    from petsc4py import PETSc

    if optimiser.method == "gauss-newton":
        # A projected Newton step need not descend, which a trust region copes with.
        ours = "bntr" if bounded else "nls"
    else:
        # Away from bounds the two take the same steps; lmvm has half the work on long vectors.
        ours = "bqnls" if bounded and not optimiser.few_bounds else "lmvm"
    name = f"{optimiser.prefix}tao_type"
    kind = PETSc.Options().getString(name, ours)  # type: ignore
    if not bounded or kind.startswith(("bn", "bq", "blmvm", "tron")):
        return kind
    if kind not in _BOUNDED:
        raise InputError(f"-{name} {kind} knows no bounds, and this solve has some; try bqnls")
    return _BOUNDED[kind]


def _options(optimiser: Optimiser, kind: str, step: float) -> dict[str, Any]:
    options: dict[str, Any] = {
        "tao_type": kind,
        "tao_max_it": optimiser.iterations,
        "tao_gatol": 1e-30,
        "tao_grtol": 0.0,
        "tao_gttol": optimiser.gradient_tolerance,
        "tao_ls_max_funcs": 8,
    }
    if kind in _NEWTON:
        inner = _NEWTON[kind]
        options |= (
            {"tao_bnk_init_type": "constant", "tao_trust0": 3 * step} if kind == "bntr" else {}
        )
        options |= {
            f"{inner}ksp_type": "cg" if kind == "nls" else "stcg",
            f"{inner}ksp_max_it": optimiser.krylov_iterations,
            f"{inner}ksp_rtol": 0.1,
            f"{inner}pc_type": "none",
        }
    return options | (pairs(kind, _PAIRS[kind]) if kind in _PAIRS else {})


def _why(reason: int) -> str:
    from petsc4py import PETSc

    reasons = PETSc.TAO.Reason  # type: ignore
    if reason == reasons.CONVERGED_USER:
        return "objective settled"
    if reason > 0:
        return "gradient tolerance"
    if reason in (reasons.DIVERGED_MAXITS, reasons.DIVERGED_MAXFCN):
        return "iteration limit"
    if reason in (reasons.DIVERGED_LS_FAILURE, reasons.DIVERGED_TR_REDUCTION):
        return "no further descent"
    raise SolverError(f"the optimiser diverged (TAO's reason {reason})")

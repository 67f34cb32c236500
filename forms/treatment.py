"""Surgery, radiotherapy by the linear-quadratic law, and chemotherapy, as jumps of c in time."""

from typing import Any

import ufl
from ufl.core.expr import Expr

ALPHA_OVER_BETA = 10.0
"""Gray."""


def effective_dose(dose: Any) -> Any:
    """d (1 + d / (α/β)), of one fraction. It serves arrays of vertex values as well as UFL."""
    return dose * (1 + dose / ALPHA_OVER_BETA)


def survival(
    c: Expr,
    q: Expr,
    cavity: Expr,
    alpha: Expr,
    dose: Expr,
    kappa: Expr,
    days: Expr,
    dx: ufl.Measure,
) -> ufl.Form:
    """∫ (1 − cavity) exp(−α dose − κ days) c q dx: what is left of c.

    `dose` is the sum of the fractions' `effective_dose`, and `days` are those of chemotherapy.
    """
    return (1 - cavity) * ufl.exp(-alpha * dose - kappa * days) * c * q * dx

"""Surgery, radiotherapy by the linear-quadratic law, and chemotherapy, as jumps of c in time."""

import ufl
from ufl.core.expr import Expr

ALPHA_OVER_BETA = 10.0
"""Gray."""


def effective_dose(dose: Expr) -> Expr:
    """d (1 + d / (α/β)), of one fraction of d gray."""
    return dose * (1 + dose / ALPHA_OVER_BETA)


def survival(alpha: Expr, dose: Expr, fractions: Expr, kappa: Expr, days: Expr) -> Expr:
    """The share of cells that survive `fractions` of a `dose` each, and `days` of chemotherapy."""
    return ufl.exp(-alpha * fractions * effective_dose(dose) - kappa * days)


def surviving(share: Expr, c: Expr, quiescence: Expr) -> Expr:
    """The factor on c of a dose that the `share` of sparse cells survive.

    A dose kills the cells that divide, at a rate in proportion to c(1 − qc), as in Rockne et al.
    (2010) for q = 1. This is that equation's solution. So a dense tumor retreats from its edge.
    """
    return share / (1 - (1 - share) * quiescence * ufl.min_value(ufl.max_value(c, 0), 1 - 1e-6))


def resection(c: Expr, cavity: Expr) -> Expr:
    """What surgery leaves of c."""
    return (1 - cavity) * c

"""The concentration that the model goes on from, once a scan has shown the tumor's outline."""

import ufl
from ufl.core.expr import Expr


def inverse_length(rho: Expr, k: Expr) -> Expr:
    """√(ρ/k), which turns millimetres into the coordinate of the law's travelling wave."""
    return ufl.sqrt(rho / k)


def restart(c: Expr, front: Expr, flat: Expr, hidden: Expr, floor: Expr) -> Expr:
    """The law's `front` along the outline, and at least `floor`.

    With `hidden` above zero, a treatment may have flattened the front. The simulated c then stays
    as far as it lies between that front and a `flat` one, or below `hidden`.
    """
    low, high = ufl.min_value(front, flat), ufl.max_value(ufl.max_value(front, flat), hidden)
    kept = ufl.min_value(ufl.max_value(c, low), high)
    return ufl.max_value(ufl.conditional(ufl.gt(hidden, 0), kept, front), floor)

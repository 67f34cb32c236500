"""What a scan shows of a concentration, and its misfit: D_c of Scheufele et al., at each level."""

import ufl
from fem_sibia.forms.misfit import squared
from ufl.core.expr import Expr


def visibility(c: Expr, threshold: float, sharpness: int) -> Expr:
    """A smooth step from 0 to 1 at `threshold`.

    The odds of being seen are those of c, over those of the threshold, to the power `sharpness`.
    """
    above, below = (c / threshold) ** sharpness, ((1 - c) / (1 - threshold)) ** sharpness
    return above / (above + below)


def misfit(
    c: Expr, seen: Expr, weight: Expr, threshold: float | None, sharpness: int, dx: ufl.Measure
) -> ufl.Form:
    """½ ∫ w (O(c) − seen)² dx. O is the `visibility`, or with no threshold the identity."""
    return (
        weight * squared(c if threshold is None else visibility(c, threshold, sharpness), seen) * dx
    )


def uptake(c: Expr, mean: Expr, deviation: Expr, seen: Expr, w: Expr, dx: ufl.Measure) -> ufl.Form:
    """½ ∫ w (ĉ − seen)² dx, where ĉ and a PET both have the mean 0 and the deviation 1 under w.

    That is (1 − their correlation) ∫ w dx, so neither the tracer's scale nor its background counts.
    """
    return w * squared((c - mean) / deviation, seen) * dx

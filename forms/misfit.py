"""How far two images are apart."""

import ufl
from ufl.core.expr import Expr


def squared(a: Expr, b: Expr, weight: Expr, dx: ufl.Measure) -> ufl.Form:
    """½ ∫ w (a − b)² dx: D_c and D_m of Scheufele et al., one channel at a time."""
    return weight * (a - b) ** 2 / 2 * dx


def huber(a: Expr, b: Expr, weight: Expr, delta: Expr | float, dx: ufl.Measure) -> ufl.Form:
    """∫ w f(a − b) dx, with f quadratic up to δ and linear beyond: (3) and (4) of Zapf et al."""
    r = a - b
    f = ufl.conditional(ufl.le(abs(r), delta), r**2 / 2, delta * (abs(r) - delta / 2))
    return weight * f * dx


def moments(a: Expr, b: Expr, q: Expr, dx: ufl.Measure) -> list[ufl.Form]:
    """∫ a, b, a², b² and ab against a window q: what local correlation is made of."""
    return [product * q * dx for product in (a, b, a * a, b * b, a * b)]

"""What keeps a velocity smooth: (13b) of Scheufele et al., and (23) of Zapf et al."""

import ufl
from ufl.core.expr import Expr


def l2_norm(v: Expr) -> Expr:
    """½ |v|²: the density that damps a velocity's control ṽ, or a tumor's seed."""
    return ufl.inner(v, v) / 2


def h1_seminorm(v: Expr, dx: ufl.Measure) -> ufl.Form:
    """S_v = ½ ∫ |∇v|² dx."""
    return ufl.inner(ufl.grad(v), ufl.grad(v)) / 2 * dx


def divergence(v: Expr, q: Expr, dx: ufl.Measure) -> ufl.Form:
    """∫ q div v dx: for a cellwise constant q, the mass source w = div v of each cell."""
    return q * ufl.div(v) * dx


def h1_norm(
    w: Expr, centre: Expr, length: Expr | float, dx: ufl.Measure, dS: ufl.Measure
) -> ufl.Form:
    """S_w = ½ ∫ w² + ℓ²|∇w|² dx, for a cellwise constant w.

    Its gradient is the jump across a facet over the distance between the cells' centres.
    """
    distance = ufl.sqrt(ufl.dot(ufl.jump(centre), ufl.jump(centre)))
    return w**2 / 2 * dx + length**2 * ufl.jump(w) ** 2 / (2 * distance) * dS


def incompressibility(w: Expr, stiffness: Expr) -> Expr:
    """½ m w²: the density that keeps a map from changing volumes where m is large."""
    return stiffness * w**2 / 2


def smoothing(v: Expr, u: Expr, alpha: float, beta: float, dx: ufl.Measure) -> ufl.Form:
    """The left side of αv − βΔv = ṽ, with v = 0 on the boundary."""
    return (alpha * ufl.inner(v, u) + beta * ufl.inner(ufl.grad(v), ufl.grad(u))) * dx

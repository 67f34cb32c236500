"""Mass effect, −div σ(v) = −∇(Mg) + f: the velocity of elastic tissue in which a tumor swells.

g is the rate of swelling and M = λ + 2μ, so that div v = g in a uniform medium. The force is that
of Hogea et al., −γ∇g(c), with the strength γ taken into g. The force f is that of subfalcine
herniation: the pressure rises more in the hemisphere that holds the tumor than in the other.
"""

from collections.abc import Callable

import ufl
from ufl.core.expr import Expr


def stiffness(
    v: Expr, q: Expr, mu: Expr, lam: Expr, dx: ufl.Measure, centre_dx: ufl.Measure
) -> ufl.Form:
    """∫ 2μ ε(v):ε(q) + λ div v div q dx.

    The second term is taken at the cells' centres, or nearly incompressible tissue would lock.
    """
    shear = 2 * mu * ufl.inner(ufl.sym(ufl.grad(v)), ufl.sym(ufl.grad(q)))
    return shear * dx + lam * ufl.div(v) * ufl.div(q) * centre_dx


def own_stiffness(v: Expr, q: Expr, stress: Callable[[Expr], Expr], dx: ufl.Measure) -> ufl.Form:
    """∫ σ(ε(v)):ε(q) dx, for another law."""
    return ufl.inner(stress(ufl.sym(ufl.grad(v))), ufl.sym(ufl.grad(q))) * dx


def swelling(g: Expr, q: Expr, mu: Expr, lam: Expr, dx: ufl.Measure) -> ufl.Form:
    """∫ (λ + 2μ) g div q dx: the force, integrated by parts."""
    return (lam + 2 * mu) * g * ufl.div(q) * dx


def herniation(opening: Expr, ventricles: Expr, q: Expr, dx: ufl.Measure) -> ufl.Form:
    """−∫ a·q + b div q dx: the force of a unit of excess pressure in the right hemisphere.

    The falx bears that pressure where it lies, and the tissue below its free edge bears the rest.
    The vector a, `opening`, is the midplane's normal times the area of that tissue in a unit of
    volume. The ventricles communicate, so the excess also squeezes the right one and relieves the
    left one: b, `ventricles`, is the share of ventricular CSF, and negative on the left.
    """
    return -(ufl.dot(opening, q) + ventricles * ufl.div(q)) * dx

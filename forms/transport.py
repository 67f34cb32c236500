"""Transport of an image, ∂φ/∂t + v·∇φ = 0, by discontinuous Galerkin with a smoothed upwind flux.

Equations (9) and (21) of Zapf et al. The velocity is continuous and zero on the boundary.
"""

from collections.abc import Callable

import ufl
from ufl.core.expr import Expr


def smoothed_maximum(x: Expr, epsilon: Expr | float) -> Expr:
    """max_ε(0, x) = x / (1 + exp(−x/ε)), written with tanh so that nothing overflows.

    The sweeps rely on three properties, which any function m in this one's place must have too:
    m(x) − m(−x) = x, m(0) = 0, and m scales as x and ε do together.
    """
    return x * (1 + ufl.tanh(x / (2 * epsilon))) / 2


def upwind_flux(phi: Expr, v: Expr, n: Expr, epsilon: Expr | float) -> Expr:
    """f_ε = φ⁺ max_ε(0, v·n⁺) − φ⁻ max_ε(0, −v·n⁺)."""
    speed = ufl.dot(v("+"), n("+"))
    return phi("+") * smoothed_maximum(speed, epsilon) - phi("-") * smoothed_maximum(
        -speed, epsilon
    )


def transport(
    phi: Expr, psi: Expr, v: Expr, flux: Callable[..., Expr], dx: ufl.Measure, dS: ufl.Measure
) -> ufl.Form:
    """The right side of ∫ ∂φ/∂t ψ dx = ∫ φ div(ψv) dx − ∫ [ψ] f dS, for a flux f(φ, v, n)."""
    n = ufl.FacetNormal(dx.ufl_domain())
    return phi * ufl.div(psi * v) * dx - ufl.jump(psi) * flux(phi, v, n) * dS


def mass(phi: Expr, psi: Expr, dx: ufl.Measure) -> ufl.Form:
    """∫ φ ψ dx."""
    return ufl.inner(phi, psi) * dx

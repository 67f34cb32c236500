"""The geodesic distance u from a tumor, ∇uᵀD∇u = 1: equation (9) of Mosayebi et al."""

import ufl
from ufl.core.expr import Expr


def eikonal(u: Expr, q: Expr, tensor: Expr, dx: ufl.Measure) -> ufl.Form:
    """∫ (∇uᵀD∇u − 1) q dx. Fast marching finds its viscosity solution."""
    return (ufl.dot(ufl.grad(u), tensor * ufl.grad(u)) - 1) * q * dx

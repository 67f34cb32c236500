"""Tumor growth, ∂c/∂t = div(k∇c) + ρc(1 − c), with no flux out of the tissue.

Equation (7) of Scheufele et al., for a continuous piecewise (multi)linear c. The measure is meant
to carry the vertex rule, which lumps the mass and makes the reaction an ODE at each vertex.
"""

from typing import Any

import ufl
from ufl.core.expr import Expr


def by_tissue(wm: Any, gm: Any, grey_ratio: float) -> Any:
    """The pattern of ρ and of k₀: 1 in white matter, `grey_ratio` in grey, and 0 elsewhere.

    It serves arrays of vertex values as well as UFL.
    """
    return wm + grey_ratio * gm


def diffusivity(k0: Any, identity: Any, ka: float, tensor: Any) -> Any:
    """k = k₀I + kₐT, of arrays as well."""
    return k0 * identity + ka * tensor


def gradient_in_tissue(c: Expr, inside: Expr, cell: ufl.AbstractCell) -> Expr:
    """∇c, less the differences along mesh edges that leave the tissue.

    `inside` is 1 at the vertices in the tissue and 0 at the others, so its derivative at a vertex
    shows which edges leave. A simplex has one gradient, and conducts only if it lies all inside.
    """

    def where_flat(slope: Expr, value: Expr) -> Expr:
        return ufl.conditional(ufl.lt(ufl.inner(slope, slope), 1e-12), inside * value, 0.0)

    axes = range(cell.topological_dimension)
    slopes = [ufl.grad(inside) if cell.is_simplex else inside.dx(i) for i in axes]
    return ufl.as_vector([where_flat(slopes[i], c.dx(i)) for i in axes])


def diffusion(c: Expr, q: Expr, k: Expr, inside: Expr, dx: ufl.Measure) -> ufl.Form:
    """−∫ k∇c·∇q dx over the tissue, whose natural boundary condition is k∇c·n = 0."""
    cell = dx.ufl_domain().ufl_cell()
    grad_c, grad_q = (gradient_in_tissue(u, inside, cell) for u in (c, q))
    return -ufl.dot(k * grad_c, grad_q) * dx


def reaction(c: Expr, q: Expr, rho: Expr, dx: ufl.Measure) -> ufl.Form:
    """∫ ρc(1 − c) q dx, logistic growth."""
    return rho * c * (1 - c) * q * dx

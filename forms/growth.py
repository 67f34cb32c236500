"""Tumor growth, ∂c/∂t = div(k∇c) + ρ f(c), with no flux out of the tissue.

Equation (7) of Scheufele et al., for a continuous piecewise (multi)linear c. The measure is meant
to carry the vertex rule, which lumps the mass and makes the reaction an ODE at each vertex. The
reactions, the tissues' pattern and the diffusivity are compiled from this file for every run.
"""

import ufl
from ufl.core.expr import Expr

FEW_CELLS = 0.02
"""The concentration below which Gompertz's rate of growth levels off."""
CROWDING = 12
"""The power of the concentration with which crowded cells die."""


def logistic(c: Expr) -> Expr:
    """f = c(1 − c), the law of Fisher and Kolmogorov, and the default."""
    return c * (1 - c)


def gompertz(c: Expr) -> Expr:
    """f = c ln((1 + ε)/(c + ε)). Without ε, the faintest tail would fill the brain at once."""
    return c * ufl.ln((1 + FEW_CELLS) / (c + FEW_CELLS))


def allee(c: Expr, theta: Expr) -> Expr:
    """f = c(1 − c)(c + θ): sparse cells grow slowly, or with θ < 0 die out."""
    return c * (1 - c) * (c + theta)


def dying(living: Expr, c: Expr, death_rate: Expr) -> Expr:
    """δ p cᵐ: the rate at which living cells p become necrotic, where all cells c are crowded."""
    return death_rate * living * ufl.min_value(c, 1) ** CROWDING


def proliferating(living: Expr, c: Expr, death_rate: Expr) -> Expr:
    """f = p(1 − c) − δ p cᵐ: living cells grow into the room that all cells leave, or die."""
    return living * (1 - c) - dying(living, c, death_rate)


def crowded(tissue: Expr, c: Expr) -> Expr:
    """K = tissue (1 − c): cells move only where there is room, and so not into necrosis."""
    return tissue * ufl.max_value(1 - c, 0)


def by_tissue(wm: Expr, gm: Expr, grey_ratio: Expr) -> Expr:
    """The pattern of ρ and of k₀: 1 in white matter, `grey_ratio` in grey, and 0 elsewhere."""
    return wm + grey_ratio * gm


def diffusivity(k0: Expr, ka: Expr, tensor: Expr) -> Expr:
    """k = k₀I + kₐT, with fibre tensors T. k₀ may be a tensor itself."""
    return (k0 if k0.ufl_shape else k0 * ufl.Identity(3)) + ka * tensor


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

"""How far two images are apart."""

import ufl
from ufl.core.expr import Expr


def squared(a: Expr, b: Expr) -> Expr:
    """½ (a − b)²: the density of D_c and D_m of Scheufele et al., one channel at a time."""
    return (a - b) ** 2 / 2


def huber(a: Expr, b: Expr, weight: Expr, delta: Expr | float, dx: ufl.Measure) -> ufl.Form:
    """∫ w f(a − b) dx, with f quadratic up to δ and linear beyond: (3) and (4) of Zapf et al."""
    r = a - b
    f = ufl.conditional(ufl.le(abs(r), delta), r**2 / 2, delta * (abs(r) - delta / 2))
    return weight * f * dx


def cauchy(a: Expr, b: Expr, weight: Expr, delta: float, dx: ufl.Measure) -> ufl.Form:
    """½ ∫ w δ² log(1 + |a − b|²/δ²) dx. The affine step divides it by ∫ w dx."""
    return weight * delta**2 * ufl.ln(1 + ufl.inner(a - b, a - b) / delta**2) / 2 * dx


def moments(a: Expr, b: Expr, q: Expr, dx: ufl.Measure) -> list[ufl.Form]:
    """∫ a, b, a², b² and ab against a window q: what local correlation is made of."""
    return [product * q * dx for product in (a, b, a * a, b * b, a * b)]


def window(u: Expr, q: Expr, side: float, axis: int, dx: ufl.Measure) -> ufl.Form:
    """∫ ū q dx: a cellwise constant u, averaged along an axis with the weights (s, 1 − 2s, s)."""
    mesh = dx.ufl_domain()
    across = side * ufl.FacetNormal(mesh)[axis] ** 2 * ufl.MinCellEdgeLength(mesh)
    inner = across("+") * ufl.inner(ufl.jump(u), ufl.jump(q)) * ufl.dS
    return ufl.inner(u, q) * dx - inner - across * ufl.inner(u, q) * ufl.ds


def _covariances(means: Expr, floor: float) -> tuple[Expr, Expr]:
    """cov(a, b) and (var a + ε)(var b + ε), from the `moments` in a `window` along every axis."""
    a, b, aa, bb, ab = (means[n] for n in range(5))
    return ab - a * b, (aa - a * a + floor) * (bb - b * b + floor)


def correlation(means: Expr, weight: Expr, floor: float, dx: ufl.Measure) -> ufl.Form:
    """∫ w (1 − (cov(a, b) + ε) / √((var a + ε)(var b + ε))) dx. A variance below ε is noise."""
    covariance, variances = _covariances(means, floor)
    return weight * (1 - (covariance + floor) / ufl.sqrt(variances)) * dx


def information(means: Expr, weight: Expr, floor: float, s: float, dx: ufl.Measure) -> ufl.Form:
    """∫ w ½ log((1 − s r²) / (1 − s)) dx, with r² = cov(a, b)² / ((var a + ε)(var b + ε)).

    It is less the mutual information of two Gaussians, which does not mind which image is the
    brighter where. s keeps a perfect match from outweighing all else.
    """
    covariance, variances = _covariances(means, floor)
    return weight * ufl.ln((1 - s * covariance**2 / variances) / (1 - s)) / 2 * dx

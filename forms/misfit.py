"""How far two images are apart. A density is pointwise, and its integral is the misfit."""

from collections.abc import Sequence

import ufl
from ufl.core.expr import Expr


def squared(a: Expr, b: Expr) -> Expr:
    """½ (a − b)²: the density of D_c and D_m of Scheufele et al., one channel at a time."""
    return (a - b) ** 2 / 2


def huber(a: Expr, b: Expr, delta: Expr | float) -> Expr:
    """A density that is quadratic in a − b up to δ, and linear beyond: (4) of Zapf et al."""
    r = a - b
    clipped = ufl.min_value(ufl.max_value(r, -delta), delta)
    return clipped * (r - clipped / 2)


def cauchy(square: Expr, delta: float) -> Expr:
    """½ δ² log(1 + |a − b|²/δ²): the density of the affine step, from the `square` |a − b|²."""
    return delta**2 * ufl.ln(1 + square / delta**2) / 2


def moments(a: Expr, b: Expr) -> list[Expr]:
    """The products whose local means make up `correlation` and `information`."""
    return [a, b, a * a, b * b, a * b]


def window(u: Expr, q: Expr, side: float, axis: int, dx: ufl.Measure) -> ufl.Form:
    """∫ ū q dx: a cellwise constant u, averaged along an axis with the weights (s, 1 − 2s, s)."""
    mesh = dx.ufl_domain()
    across = side * ufl.FacetNormal(mesh)[axis] ** 2 * ufl.MinCellEdgeLength(mesh)
    inner = across("+") * ufl.inner(ufl.jump(u), ufl.jump(q)) * ufl.dS
    return ufl.inner(u, q) * dx - inner - across * ufl.inner(u, q) * ufl.ds


def _covariances(means: Sequence[Expr], floor: float) -> tuple[Expr, Expr]:
    """cov(a, b) and (var a + ε)(var b + ε), from the `moments` in a `window` along every axis."""
    a, b, aa, bb, ab = means
    return ab - a * b, (aa - a * a + floor) * (bb - b * b + floor)


def correlation(means: Sequence[Expr], floor: float) -> Expr:
    """The density 1 − (cov(a, b) + ε) / √((var a + ε)(var b + ε)). A variance below ε is noise."""
    covariance, variances = _covariances(means, floor)
    return 1 - (covariance + floor) / ufl.sqrt(variances)


def information(means: Sequence[Expr], floor: float, s: float = 0.9) -> Expr:
    """The density ½ log((1 − s r²) / (1 − s)), with r² = cov(a, b)² / ((var a + ε)(var b + ε)).

    This is the negative mutual information of two jointly Gaussian images, so it does not matter
    which image is the brighter where. s keeps a perfect match from outweighing all else.
    """
    covariance, variances = _covariances(means, floor)
    return ufl.ln((1 - s * covariance**2 / variances) / (1 - s)) / 2


def thinning(tissues: Sequence[Expr], room: Expr, c: Expr) -> list[Expr]:
    """What is compared with a patient's tissues and tumor c: the atlas's m (1 − c), and room · c.

    Both images then have the same outline of the tumor, which therefore cannot shape the map. The
    tumor only has to lie where the atlas has `room` for one.
    """
    return [*(m * (1 - c) for m in tissues), room * c]

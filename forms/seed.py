"""The weights of a seed's Gaussians, and the priors on their places."""

import ufl
from ufl.core.expr import Expr

SLACK = 2.0
"""Millimetres, within which the clustering penalty is quadratic."""


def basis_weight(control: Expr, scale: Expr) -> Expr:
    """p = scale (exp(q) − 1) for a control q ≥ 0, written to be exact at q = 0."""
    return scale * 2 * ufl.exp(control / 2) * ufl.sinh(control / 2)


def clustering(offset: Expr) -> Expr:
    """The penalty on a Gaussian's offset from the centre of its group.

    It grows as the distance and not as its square, so that it fuses Gaussians which the scan does
    not tell apart, and yet lets one go far to a lobe of its own.
    """
    return ufl.sqrt(ufl.inner(offset, offset) + SLACK**2) - SLACK


def location(origin: Expr, middle: Expr) -> Expr:
    """½ |origin − middle|²: the prior that a tumor began near the middle of its core."""
    return ufl.inner(origin - middle, origin - middle) / 2

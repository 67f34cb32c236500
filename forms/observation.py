"""What a scan shows of the tumor's cells, and the noise that it shows them with.

An observation adds ∫ w d(O, data) dx to the objective, with an observation operator O and the
density d of a noise model. That is D_c of Scheufele et al. for O = c and Gaussian noise.
"""

import ufl
from fem_sibia.forms import misfit
from ufl.core.expr import Expr


def visibility(c: Expr, threshold: Expr | float, sharpness: int) -> Expr:
    """A smooth step from 0 to 1 at `threshold`.

    The odds of being seen are those of c, over those of the threshold, to the power `sharpness`.
    """
    c = ufl.conditional(ufl.lt(c, 0), 0, ufl.min_value(c, 1))
    # Through a probability, whose powers cannot overflow.
    p = c * (1 - threshold) / (c * (1 - threshold) + threshold * (1 - c))
    return p**sharpness / (p**sharpness + (1 - p) ** sharpness)


def concentration(c: Expr) -> Expr:
    """An image of the concentration itself, or of something that is proportional to it."""
    return c


def outline(c: Expr, threshold: Expr, sharpness: int) -> Expr:
    """A segmentation of the whole tumor."""
    return visibility(c, threshold, sharpness)


def core_outline(c: Expr, core_threshold: Expr, sharpness: int) -> Expr:
    """A segmentation of its core."""
    return visibility(c, core_threshold, sharpness)


def necrosis_outline(necrotic: Expr, sharpness: int) -> Expr:
    """A segmentation of necrosis, which shows where dead cells fill half of the room."""
    return visibility(necrotic, 0.5, sharpness)


def gaussian(model: Expr, data: Expr, deviation: Expr) -> Expr:
    """½ ((model − data)/σ)²: the negative log-likelihood of Gaussian noise."""
    return misfit.squared(model, data) / deviation**2


def standardised(value: Expr, mean: Expr, mean_square: Expr, floor: Expr) -> Expr:
    """A value less its mean, over its standard deviation, to whose square that of `floor` is added.

    Gaussian noise between two standardised images costs 1 less their correlation, so neither a
    tracer's scale nor its background counts.
    """
    return (value - mean) / ufl.sqrt(mean_square - mean**2 + floor**2)

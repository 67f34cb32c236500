"""`forms.misfit` by Gauss collocation: every unknown has an eighth of its cell's volume."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.core.expr import Expr

from fem_sibia.backends.matrix_free.layout import EDGE, Layout
from fem_sibia.backends.pointwise.binding import traced
from fem_sibia.backends.pointwise.operators import (
    Packing,
    PointwiseFunctional,
    PointwiseOperator,
    Rows,
)
from fem_sibia.backends.pointwise.symbols import names_in, symbol, symbols
from fem_sibia.errors import InputError
from fem_sibia.forms import misfit as forms


def misfit(
    layout: Layout,
    scales: Sequence[float],
    weight: NDArray | None,
    density: Callable[[Expr, Expr], Expr],
) -> PointwiseFunctional:
    """The integral of a density of two states; see `ImageSpace.misfit`."""
    first, second, factors = (_numbered(name, len(scales)) for name in ("a", "b", "scale"))
    channels = zip(symbols(first), symbols(second), symbols(factors), strict=True)
    total: Any = sum(factor * density(a, b) for a, b, factor in channels)
    given = dict(zip(factors, np.multiply(scales, layout.box.cell_volume / 8), strict=True))
    if weight is not None:
        total, given["weight"] = symbol("weight") * total, _channels(weight)[0]
    rows = _unknowns(layout, [len(scales)] * 2)
    return PointwiseFunctional(total, [first, second], given, layout.box.comm, rows)


def pointwise_density(function: Callable[..., Any]) -> Callable[[Expr, Expr], Expr]:
    """A caller's misfit, once it is known to depend on the two values at one point alone."""
    pair = symbols("a b")
    try:
        density = traced(lambda: function(*pair), "your misfit", {})
        if not set(names_in(density)) <= {"a", "b"}:
            raise InputError("your misfit depends on the place")
    except InputError as error:
        cause = str(error).partition("; ")[0]
        raise InputError(
            f"{cause}; write it as a UFL function of the two values, or set backend to hexahedra "
            "or tetrahedra, where DOLFINx assembles it"
        ) from error
    return lambda *values: ufl.replace(density, dict(zip(pair, values, strict=True)))


def pointwise(
    layout: Layout, outputs: Sequence[Expr], inputs: Sequence[Sequence[str]]
) -> PointwiseOperator:
    """See `ImageSpace.pointwise`."""
    rows = _unknowns(layout, [len(names) for names in inputs])
    result = Packing(_channels, partial(layout.zeros, len(outputs)))
    return PointwiseOperator(list(outputs), inputs, rows=rows._replace(result=result))


def moments(layout: Layout) -> PointwiseOperator:
    """See `ImageSpace.moments`. A cell is one point, whose symbols are its eight unknowns."""
    first, second = _numbered("a", 8), _numbered("b", 8)
    products = map(forms.moments, symbols(first), symbols(second))
    means: list[Any] = [sum(values) / 8 for values in zip(*products, strict=True)]
    nx, ny, nz = layout.box.cell_shape
    state = Packing(lambda u: np.moveaxis(u[0, EDGE:-EDGE], 2, 0), partial(layout.zeros, 1))
    result = Packing(lambda m: m.swapaxes(0, 1), lambda: np.zeros((nx, 5, ny, nz), layout.dtype))
    rows = Rows(layout.owned_spans, [state, state], result)
    return PointwiseOperator(means, [first, second], rows=rows)


def _unknowns(layout: Layout, channels: Sequence[int]) -> Rows:
    """This rank's active unknowns, in states with these numbers of channels."""
    states = [Packing(_channels, partial(layout.zeros, count)) for count in channels]
    return Rows(np.repeat(layout.owned_spans, 8, axis=1), states)


def _channels(state: NDArray) -> NDArray:
    """A view (C, X, 8 Y, Z), with a row for each Gauss point of a row of cells."""
    return state.reshape(*state.shape[:2], -1, state.shape[-1])[:, EDGE:-EDGE]


def _numbered(name: str, count: int) -> list[str]:
    return [f"{name}{n}" for n in range(count)]

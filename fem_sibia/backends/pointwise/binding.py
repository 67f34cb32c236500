"""A function from UFL to UFL, called with its arguments bound by name."""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import ufl
from ufl.algorithms import expand_derivatives, extract_type
from ufl.core.expr import Expr

from fem_sibia.backends.pointwise.symbols import DOMAIN, PLACE, Symbol
from fem_sibia.errors import InputError
from fem_sibia.settings.base import suggestion


def traced(
    function: Callable[..., Any],
    what: str,
    known: Mapping[str, Any],
    declared: Collection[str] = (),
    positional: Sequence[str] = (),
    shapes: Sequence[tuple[int, ...]] = ((),),
) -> Expr:
    """The pointwise expression that a function returns, or an error that calls it `what`.

    An argument with a default keeps it, unless the caller has `declared` its name. A function with
    enough arguments may call its first ones anything, which then mean the `positional` names.
    """
    arguments = [
        x
        for x in inspect.signature(function).parameters.values()
        if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)
    ]
    leading = dict(zip((x.name for x in arguments), positional, strict=False))
    by_place = leading if len(leading) == len(positional) else {}
    values: list[Any] = []
    named: dict[str, Any] = {}
    for argument in arguments:
        name = argument.name if argument.name in known else by_place.get(argument.name)
        if argument.default is not argument.empty and name not in declared:
            continue
        if name is None:
            raise InputError(
                f"{what} takes {argument.name}, which is no species, parameter or image of your "
                f"Forms; {suggestion(argument.name, known)}"
            )
        if argument.kind is argument.POSITIONAL_ONLY:
            values.append(known[name])
        else:
            named[argument.name] = known[name]
    try:
        result = function(*values, **named)
    except (TypeError, ValueError, AttributeError, NotImplementedError, IndexError) as error:
        raise InputError(
            f"{what} failed on its UFL arguments ({error}); write it with UFL's functions, such as "
            "ufl.exp and ufl.conditional, in place of NumPy's or Python's"
        ) from error
    return _checked(result, what, shapes)


def _checked(result: Any, what: str, shapes: Sequence[tuple[int, ...]]) -> Expr:
    wanted = "a number" + " or a 3 × 3 tensor" * (len(shapes) > 1)
    try:
        expression = ufl.as_ufl(result)
        shape = (*expression.ufl_shape, *expression.ufl_index_dimensions)
    except (ValueError, AttributeError):
        raise InputError(f"{what} must return {wanted} in UFL, not {result!r:.60}") from None
    if shape not in shapes:
        raise InputError(f"{what} must return {wanted}, but returns the shape {shape}")
    expression = expand_derivatives(expression)
    if extract_type(expression, ufl.classes.Grad):
        raise InputError(
            f"{what} takes a gradient, but must depend on the values at one point alone; compute "
            "that gradient beforehand, and give it as one of your images"
        )
    expression = ufl.replace(expression, {ufl.SpatialCoordinate(DOMAIN): PLACE})
    foreign = ufl.Coefficient, ufl.Constant, ufl.Argument, ufl.classes.GeometricQuantity
    if any(not isinstance(x, Symbol) for kind in foreign for x in extract_type(expression, kind)):
        raise InputError(
            f"{what} uses a function, a constant or the geometry of a mesh; give it as one of your "
            "parameters or images"
        )
    return expression

"""C code for pointwise expressions, from FFCx."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_type
from ufl.core.expr import Expr

from fem_sibia.backends.pointwise.symbols import CONSTANTS, symbols

_EVALUATE = """
static inline __attribute__((always_inline)) void evaluate(const REAL *in, REAL *out) {{
    const REAL w[] = {{{inputs}}};
    {function}(out, w, NULL, NULL, NULL, NULL, NULL);
}}
"""


def c_function(outputs: Sequence[Expr], names: Sequence[str], dtype: np.dtype) -> str:
    """The source of `evaluate(in, out)`, which adds the outputs at one point to `out`.

    `in` holds the value of each of the `names`, in their order.
    """
    import ffcx.compiler
    import ffcx.options

    constants = [ufl.Coefficient(CONSTANTS) for _ in names]
    vector = _without_overflow(expand_derivatives(ufl.as_vector(list(outputs))))
    vector = ufl.replace(vector, dict(zip(symbols(names), constants, strict=True)))
    # FFCx finds its mesh through a coefficient, and keeps only those that are used, in order.
    vector = vector if extract_type(vector, ufl.Coefficient) else _with_domain(vector)
    used = extract_type(vector, ufl.Coefficient)
    inputs = [f"in[{n}]" for n, constant in enumerate(constants) if constant in used]
    compiled: Any = ffcx.compiler.compile_ufl_objects(
        [(vector, np.zeros((1, 3)))], options=ffcx.options.get_options({"scalar_type": dtype.name})
    )
    source = compiled[0][1]
    start = source.index("void tabulate_tensor_")
    function = source[start : source.index("\nstatic double points_", start)]
    evaluate = _EVALUATE.format(
        inputs=", ".join(inputs) or "0", function=function.split()[1].partition("(")[0]
    )
    prelude = Path(__file__).with_name("functions.h").read_text()
    return f"{prelude}\nstatic inline __attribute__((always_inline)) {function}{evaluate}"


def _with_domain(vector: Expr) -> Expr:
    """The same constant vector, as an expression on a mesh."""
    either = ufl.lt(ufl.Coefficient(CONSTANTS), 1)
    return ufl.as_vector([ufl.conditional(either, vector[n], 1) for n in range(len(vector))])


def _without_overflow(expression: Expr) -> Expr:
    """UFL writes the derivative of tanh with cosh, which overflows. Write it as 1 − tanh²."""
    arguments = [node.ufl_operands[0] for node in extract_type(expression, ufl.classes.Cosh)]
    squares = {
        ((2.0 * ufl.cosh(y)) / (ufl.cosh(2.0 * y) + 1.0)) ** 2: 1 - ufl.tanh(y) ** 2
        for y in arguments
    }
    return ufl.replace(expression, squares) if squares else expression

"""The transport kernel, compiled with the element's tables from Basix."""

from functools import cache
from pathlib import Path

import basix
import numpy as np

from fem_sibia.backends.pointwise.kernel import Kernel
from fem_sibia.backends.pointwise.symbols import symbol
from fem_sibia.forms import transport
from fem_sibia.runtime.native import Library

_FLAGS = ("-fno-trapping-math", "-fno-signed-zeros", "-fassociative-math", "-ffinite-math-only")
"""These let the compiler vectorise the flux weight. No sweep tests for NaN; each passes it on."""
_DECLARATIONS = """
typedef struct {
    int nx, ny, nz, channels, strip;
    double dt, epsilon;
    const void *velocity, *spans;
} problem;
int step(const problem *, const void *, void *, int);
int step_tangent(const problem *, const void *, const void *, const void *, void *, int);
int step_adjoint(const problem *, const void *, const void *, void *, void *, void *, int);
"""


@cache
def reference_tables() -> dict[str, float]:
    """The linear element on [0, 1] with its unknowns at the two Gauss points."""
    element = basix.create_element(
        basix.ElementFamily.P,
        basix.CellType.interval,
        1,
        basix.LagrangeVariant.gl_warped,
        discontinuous=True,
    )
    points, weights = basix.make_quadrature(basix.CellType.interval, 3)
    values = np.asarray(element.tabulate(0, np.zeros((1, 1))))[0, 0, :, 0]
    return {
        "POINT": float(np.min(points)),
        "NEAR": float(values[0]),
        "FAR": float(values[1]),
        "LIFT": float(1 / np.asarray(weights)[0]),
    }


def transport_library() -> Library:
    """The sweeps, with the present `forms.transport.smoothed_maximum` compiled into them."""
    return _library(Kernel.of(transport.smoothed_maximum(symbol("speed"), 0.5)))


@cache
def _library(inflow: Kernel) -> Library:
    tables = [f"-D{name}={value!r}" for name, value in reference_tables().items()]
    generated = inflow.gradient("speed").generated(["speed"])
    source = Path(__file__).with_name("transport.c")
    return Library(source, _DECLARATIONS, [*_FLAGS, *tables], generated)

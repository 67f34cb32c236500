"""The transport kernel, compiled with the element's tables from Basix."""

from functools import cache
from pathlib import Path

import basix
import numpy as np

from fem_sibia.runtime.native import Library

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


@cache
def transport_library() -> Library:
    flags = [f"-D{name}={value!r}" for name, value in reference_tables().items()]
    return Library(Path(__file__).with_name("transport.c"), _DECLARATIONS, flags)

"""The error of transport against the cells' degree, at one unknown a voxel, on a slice of a brain.

python benchmarks/order.py SCAN
"""

import argparse
import math
from functools import partial
from pathlib import Path
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from fem_sibia.forms.transport import transport, upwind_flux
from measure import table
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import integrate, ndimage

# isort: split
from dolfinx import fem, mesh

from fem_sibia.backends.assembled.lattice import compiled
from fem_sibia.io.images.volumes import read_image

WIDTH = 192
WAVELENGTH = 24
"""Both in voxels."""


def velocity(points: NDArray, speed: float) -> NDArray:
    """At points (2, N): swirls and compressions that vanish on the boundary."""
    x, y = 2 * np.pi * points / WAVELENGTH
    fade = np.prod(np.sin(np.pi * points / WIDTH), axis=0) ** 2
    return speed * fade * np.stack([np.sin(y + 0.5 * x), np.cos(x - 0.5 * y)])


def measure(picture: NDArray, degree: int, voxels: int, speed: float) -> dict[str, Any]:
    def image(points: NDArray) -> NDArray:
        return ndimage.map_coordinates(picture, points - 0.5, order=1)

    cells = [WIDTH // voxels] * 2
    square = mesh.create_rectangle(
        MPI.COMM_SELF, [(0, 0), (WIDTH, WIDTH)], cells, mesh.CellType.quadrilateral
    )
    element = basix.ufl.element(
        "P", "quadrilateral", degree, basix.LagrangeVariant.gl_warped, discontinuous=True
    )
    space = fem.functionspace(square, element)
    v = fem.Function(fem.functionspace(square, ("P", degree, (2,))))
    v.interpolate(lambda x: velocity(np.clip(x[:2], 0, WIDTH), speed))
    dx, dS = (
        ufl.Measure(n, square, metadata={"quadrature_degree": 2 * degree + 1}) for n in ("dx", "dS")
    )
    phi, psi = ufl.TrialFunction(space), ufl.TestFunction(space)
    flux = partial(upwind_flux, epsilon=1.0)
    matrix = fem.assemble_matrix(compiled(transport(phi, psi, v, flux, dx, dS))).to_scipy()
    mass = fem.assemble_vector(compiled(psi * dx)).array  # diagonal at the Gauss points

    points = space.tabulate_dof_coordinates()[:, :2].T
    steps = math.ceil((2 * degree + 1) * abs(velocity(points, speed)).sum(axis=0).max() / voxels)
    first = state = image(points)
    for _ in range(steps):
        middle = state + matrix @ state / mass / (2 * steps)
        state = state + matrix @ middle / mass / steps
    feet = integrate.solve_ivp(
        lambda _, x: -velocity(x.reshape(2, -1).clip(0, WIDTH), speed).ravel(),
        (0, 1),
        points.ravel(),
        rtol=1e-7,
    ).y[:, -1]
    exact = image(feet.reshape(2, -1))
    error = math.sqrt(mass @ (state - exact) ** 2 / (mass @ (first - exact) ** 2))
    cell = {"degree": degree, "voxels a side": voxels}
    return {"speed, voxels": speed} | cell | {"steps": steps, "error / change": round(error, 3)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scan", type=Path)
    brain = read_image(parser.parse_args().scan).cropped().canonical().data
    plane = brain[:WIDTH, :WIDTH, brain.shape[2] * 3 // 5].astype(float)
    picture = np.pad(plane, [((WIDTH - n) // 2, (WIDTH - n + 1) // 2) for n in plane.shape])
    cells = (1, 2), (2, 3), (3, 4), (1, 1)
    table(measure(picture, *cell, speed) for speed in (0.5, 2.0) for cell in cells)


if __name__ == "__main__":
    main()

"""Registration by DG transport, in two dimensions: the whole method on one page.

    python demos/registration_2d.py -o registration

Open OUT/registration.xdmf in ParaView, and play it.

An image φ that flows with a velocity v obeys

    ∂φ/∂t + v·∇φ = 0.

To register it to a target, we look for the v that brings φ(1) closest to that target. So that v is
smooth, the unknown is not v but a source ṽ, with

    αv − βΔv = ṽ,    v = 0 on the boundary,

and we minimise ½‖φ(1) − target‖² + ½γ‖ṽ‖². One stationary velocity cannot do everything, so the
result is registered again, a few times. DOLFINx assembles the forms of `forms/` on triangles,
pyadjoint takes the gradient, and TAO minimises.

This uses the modules behind the public functions, which may change between releases.
"""

import argparse
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

# isort: split
from dolfinx import fem
from dolfinx.io import XDMFFile

from fem_sibia.backends.assembled.lattice import set_owned
from fem_sibia.backends.assembled.space import AssembledSpace
from fem_sibia.backends.smoothing import Smoothing
from fem_sibia.backends.transport import Transport
from fem_sibia.inverse.minimise import Optimiser, minimise
from fem_sibia.inverse.tape import Field, Objective, Term, apply
from fem_sibia.inverse.terms import Squares
from fem_sibia.parallel.box import Box

ALPHA, BETA, GAMMA = 1.0, 16.0, 1e-4


def blob(points: NDArray, lobes: float) -> NDArray:
    """A disc in a box of 64 mm, with three lobes of a relative size."""
    x, y = (points - 32).T
    radius = 16 * (1 + lobes * np.cos(3 * np.arctan2(y, x)))
    return 1 / (1 + np.exp(np.hypot(x, y) - radius))[:, None]


def register(out: Path, cells: int = 48, velocities: int = 3) -> list[float]:
    """Returns the L2 distance to the target, relative to the first, after each velocity."""
    comm = MPI.COMM_WORLD

    # 1. A mesh of triangles, and both images as discontinuous linear functions on it.
    box = Box(comm, (cells, cells), 64 / cells)
    space = AssembledSpace(box, simplices=True)
    image, target = (Field(space.state(blob(space.points, lobes)), comm) for lobes in (0, 0.4))

    # 2. The operators: ṽ → v, then (φ(0), v) → φ(1), then the distance to the target.
    smoothing = Smoothing(box, lambda eigenvalue: 1 / (ALPHA + BETA * eigenvalue), np.float64)
    transport = Transport(space, channels=1, epsilon=box.spacing)
    misfit = space.misfit([1.0])

    # 3. The objective. Each `apply` is a block on pyadjoint's tape.
    def terms(control: Field) -> list[Term]:
        moved = apply(transport, image, apply(smoothing, control))
        return [(misfit, [moved, target]), (Squares(comm, GAMMA), [control])]

    # 4. One velocity after another, each starting from the image that the last one left.
    first, distances = misfit([image.array, target.array]), []
    with XDMFFile(comm, out / "registration.xdmf", "w") as file:
        file.write_mesh(space.mesh.mesh)
        write(file, space, 0, image, target, np.zeros(box.velocity_shape))
        for n in range(1, velocities + 1):
            objective = Objective(terms, Field(smoothing.zeros(), comm))
            outcome = minimise(objective, Optimiser(iterations=15), size=smoothing.reach)
            objective.close()
            velocity = smoothing([outcome.control])
            image = Field(transport([image.array, velocity]).copy(), comm)
            distances.append((misfit([image.array, target.array]) / first) ** 0.5)
            write(file, space, n, image, target, velocity)
    return distances


def write(
    file: XDMFFile, space: AssembledSpace, time: int, image: Field, target: Field, velocity: NDArray
) -> None:
    """XDMF takes no discontinuous linear function, so the images go in by cell."""
    for name, field in (("image", image), ("target", target)):
        source = fem.Function(space.images)
        set_owned(source, field.array)
        by_cell = fem.Function(space.mesh.cubes().space, name=name)
        by_cell.interpolate(source)
        file.write_function(by_cell, time)
    arrows = space.velocities.function(velocity)
    arrows.name = "velocity"
    file.write_function(arrows, time)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-o", "--out", type=Path, required=True)
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    for n, distance in enumerate(register(out), 1):
        if MPI.COMM_WORLD.rank == 0:
            print(f"after velocity {n}, the L2 distance is {distance:.1%} of the first")


if __name__ == "__main__":
    main()

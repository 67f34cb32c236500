"""Registration by DG transport, in two dimensions: the whole method on one page.

    python demos/registration_2d.py -o registration

Open OUT/registration.xdmf in ParaView, and play it.

An image φ that flows with a velocity v obeys

    ∂φ/∂t + v·∇φ = 0.

To register it to a target, we look for the v that brings φ(1) closest to that target. So that v is
smooth, the unknown is not v but a source ṽ, with

    v − βΔv = ṽ,    v = 0 on the boundary,

and we minimise ½‖φ(1) − target‖² + ½γ‖ṽ‖². One stationary velocity cannot do everything, so the
result is registered again, a few times. DOLFINx assembles the forms on triangles, UFL derives the
adjoint's, and TAO minimises. `fem_sibia.TransportProblem` does all this for any two images, in
2D or 3D.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

# isort: split
import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

BETA, GAMMA, EPSILON, STEPS = 16.0, 1e-4, 1.0, 16
STEP = 1 / STEPS


def blob(x: NDArray, lobes: float) -> NDArray:
    """A disc in a box of 64 mm, with three lobes of a relative size."""
    radius = 16 * (1 + lobes * np.cos(3 * np.arctan2(x[1] - 32, x[0] - 32)))
    return 1 / (1 + np.exp(np.hypot(x[0] - 32, x[1] - 32) - radius))


def transport(phi: Any, psi: Any, v: Any) -> ufl.Form:
    """The right side of ∫ ∂φ/∂t ψ dx, with an upwind flux that is smooth in v."""
    speed = ufl.dot(v, ufl.FacetNormal(v.function_space.mesh))("+")
    flux = speed * (ufl.avg(phi) + ufl.tanh(speed / (2 * EPSILON)) * ufl.jump(phi) / 2)
    return phi * ufl.div(psi * v) * ufl.dx - ufl.jump(psi) * flux * ufl.dS(degree=3)


def matrix(form: Any, bcs: Any = ()) -> Any:
    assembled = petsc.assemble_matrix(fem.form(form), list(bcs))
    assembled.assemble()
    return assembled


def solver(operator: Any) -> Any:
    """The function b → A⁻¹b."""
    ksp = PETSc.KSP().create(operator.comm)
    ksp.setOperators(operator)
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-10)

    def solve(b: Any) -> Any:
        ksp.solve(b, x := b.duplicate())
        return x

    return solve


def assign(function: fem.Function, values: Any) -> None:
    values.copy(function.x.petsc_vec)
    function.x.scatter_forward()


def register(out: Path, cells: int = 32, velocities: int = 3) -> list[float]:
    """Returns the L2 distance to the target, relative to the first, after each velocity."""
    # 1. Both images as discontinuous linear functions, and a continuous velocity.
    square = mesh.create_rectangle(
        MPI.COMM_WORLD, [(0, 0), (64, 64)], (cells, cells), ghost_mode=mesh.GhostMode.shared_facet
    )
    images, vectors = (fem.functionspace(square, e) for e in (("DG", 1), ("Lagrange", 1, (2,))))
    image, target, state, adjoint = (fem.Function(images) for _ in range(4))
    image.interpolate(lambda x: blob(x, 0))
    target.interpolate(lambda x: blob(x, 0.4))
    v = fem.Function(vectors, name="velocity")

    # 2. The operators.
    phi, psi = ufl.TrialFunction(images), ufl.TestFunction(images)
    u, w = ufl.TrialFunction(vectors), ufl.TestFunction(vectors)
    edge = fem.locate_dofs_geometrical(vectors, lambda x: abs(x[:2] - 32).max(axis=0) > 31.99)
    still = [fem.dirichletbc(np.zeros(2), edge, vectors)]
    mass, weigh = matrix(phi * psi * ufl.dx), matrix(ufl.inner(u, w) * ufl.dx)
    helmholtz = ufl.inner(u, w) + BETA * ufl.inner(ufl.grad(u), ufl.grad(w))
    unweigh, invert = solver(mass), solver(matrix(helmholtz * ufl.dx, still))
    flow = fem.form(transport(phi, psi, v))
    slope = fem.form(ufl.derivative(transport(state, adjoint, v), v))

    def smooth(load: Any) -> Any:
        petsc.set_bc(load, still)
        return invert(load)

    def forward(source: Any) -> tuple[Any, list[tuple[Any, Any]], Any]:
        """The midpoint rule: the matrix, each step's two stages, and φ(1)."""
        assign(v, smooth(weigh @ source))
        a, stages, x = matrix(flow), [], image.x.petsc_vec
        for _ in range(STEPS):
            stages.append((x, x + STEP / 2 * unweigh(a @ x)))
            x = x + STEP * unweigh(a @ stages[-1][1])
        return a, stages, x

    # 3. The objective, and its gradient by the same steps transposed and in reverse.
    def objective(_tao: Any, source: Any, gradient: Any) -> float:
        a, stages, x = forward(source)
        difference = x - target.x.petsc_vec
        dual = mass @ difference
        by_velocity: Any = petsc.create_vector(vectors)
        value = (difference.dot(dual) + GAMMA * source.dot(weigh @ source)) / 2
        for start, middle in reversed(stages):
            back = dual
            for stage, length in ((middle, STEP), (start, STEP / 2)):
                assign(state, stage)
                assign(adjoint, length * unweigh(back))
                petsc.assemble_vector(by_velocity, slope)
                a.multTranspose(adjoint.x.petsc_vec, back := dual.duplicate())
                dual = dual + back
        by_velocity.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        weigh.mult(smooth(by_velocity) + GAMMA * source, gradient)
        return value

    def distance() -> float:
        difference = image.x.petsc_vec - target.x.petsc_vec
        return difference.dot(mass @ difference) ** 0.5

    # 4. One velocity after another, each starting from the image that the last one left.
    first, distances = distance(), []
    with io.XDMFFile(square.comm, out / "registration.xdmf", "w") as file:
        file.write_mesh(square)
        write(file, 0, v, image=image, target=target)
        for n in range(1, velocities + 1):
            tao, source = PETSc.TAO().create(square.comm), weigh.createVecRight()
            tao.setType("lmvm")
            tao.setObjectiveGradient(objective, source.duplicate())
            tao.setMaximumIterations(15)
            tao.solve(source)
            assign(image, forward(source)[2])
            distances.append(distance() / first)
            write(file, n, v, image=image, target=target)
    return distances


def write(file: io.XDMFFile, time: int, velocity: fem.Function, **images: fem.Function) -> None:
    """XDMF takes no discontinuous linear function, so the images go in by cell."""
    for name, image in images.items():
        by_cell = fem.Function(fem.functionspace(image.function_space.mesh, ("DG", 0)), name=name)
        by_cell.interpolate(image)
        file.write_function(by_cell, time)
    file.write_function(velocity, time)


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

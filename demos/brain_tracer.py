"""From one T1 to a simulation in that whole brain.

    python demos/brain_tracer.py t1.nii.gz -o tracer

With template:mni152 as the scan it needs no data. Open OUT/tracer.xdmf in ParaView.

A tracer is held at concentration 1 in the cerebrospinal fluid, and spreads into the tissue:

    dc/dt = div(D grad c),    with a diffusivity D for each tissue, and c = 0 there at first.

A backward Euler step of length dt finds the c for which, with any v that is zero in the fluid,

    (c - c_old, v) + dt (D grad c, grad v) = 0.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

# isort: split
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.io import XDMFFile

import fem_sibia

TISSUES = {"cortex": 1, "white matter": 2, "cerebellum": 4, "brainstem": 5, "deep grey matter": 6}
DIFFUSIVITY = {1: 0.7, 2: 0.4, 4: 0.6, 5: 0.4, 6: 0.6}  # mm^2/h, by tag; for illustration
FLUID = (3, 7)
STEP, STEPS = 4.0, 12  # h


def simulate(brain: fem_sibia.Result, path: Path) -> dict[str, float]:
    """The mean concentration in each tissue, after two days."""
    comm = MPI.COMM_WORLD

    # 1. Take the mesh, shared among the ranks, with the tags of its cells.
    mesh, tags = brain.mesh(comm)
    cells = tags["tags"]
    dx = ufl.Measure("dx", mesh, subdomain_data=cells)

    # 2. State the step. Quadrature at the vertices lumps the mass, which damps undershoots.
    space = fem.functionspace(mesh, ("Lagrange", 1))
    c, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    old, tracer = fem.Function(space), fem.Function(space, name="tracer")
    lumped = ufl.dx(mesh, metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    residual = (c - old) * v * lumped
    for tag, diffusivity in DIFFUSIVITY.items():
        residual += STEP * diffusivity * ufl.dot(ufl.grad(c), ufl.grad(v)) * dx(tag)
    mesh.topology.create_connectivity(3, 3)
    fluid = fem.locate_dofs_topological(space, 3, cells.indices[np.isin(cells.values, FLUID)])
    problem = LinearProblem(
        *ufl.system(residual),
        u=tracer,
        bcs=[fem.dirichletbc(1.0, fluid, space)],
        petsc_options_prefix="tracer_",
        petsc_options={
            "ksp_type": "cg",
            "pc_type": "jacobi",
            "ksp_rtol": 1e-8,
            "ksp_error_if_not_converged": True,
        },
    )

    # 3. March in time.
    with XDMFFile(comm, path, "w") as file:
        file.write_mesh(mesh)
        for step in range(1, STEPS + 1):
            problem.solve()
            old.x.array[:] = tracer.x.array
            file.write_function(tracer, step * STEP)

    def integral(form: ufl.Form) -> float:
        return comm.allreduce(fem.assemble_scalar(fem.form(form)))

    return {
        name: integral(tracer * dx(tag)) / integral(1 * dx(tag)) for name, tag in TISSUES.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("scan", metavar="SCAN")
    parser.add_argument("-o", "--out", type=Path, required=True, help="folder for the results")
    given, speaking = parser.parse_args(), MPI.COMM_WORLD.rank == 0
    try:
        means = simulate(fem_sibia.mesh(given.scan, given.out / "mesh"), given.out / "tracer.xdmf")
    except fem_sibia.SibiaError as error:
        raise SystemExit(f"error: {error}" if speaking else 1) from None
    if speaking:
        print("\n".join(f"{name}: {mean:.3f}" for name, mean in means.items()))


if __name__ == "__main__":
    main()

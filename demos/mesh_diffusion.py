"""From an atlas mesh to a simulation in a patient's brain.

    fem-sibia demo -o run
    python demos/mesh_diffusion.py run -o diffusion

RUN is any run whose moving image is the default atlas. Open OUT/tracer.xdmf in ParaView.

A tracer in the cerebrospinal fluid, at concentration 1, enters the left hemisphere through the pia
and spreads by diffusion, faster in grey matter than in white:

    dc/dt = div(D grad c)      in the hemisphere, with c = 0 at first,
    D dc/dn = P (1 - c)        on the pia, and 0 on the rest of the boundary.

A backward Euler step of length dt finds the c for which, with any test function v,

    (c - c_old, v) + dt (D grad c, grad v) = dt (P (1 - c), v) on the pia.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

# isort: split
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.io import XDMFFile

import fem_sibia

GREY, WHITE, PIA = 1, 2, 1  # the template's tags, of cells and of facets
DIFFUSIVITY = {GREY: 0.7, WHITE: 0.4}  # mm^2/h; for illustration, as is the next
PERMEABILITY = 0.2  # mm/h
STEP, STEPS = 2.0, 24  # h


def simulate(run: Path, out: Path, *, force: bool = False) -> dict[str, float]:
    comm = MPI.COMM_WORLD

    # 1. Carry the atlas's mesh to the patient. Cells and tags stay; only the vertices move.
    path = out / "hemisphere.xdmf"
    carried = fem_sibia.transfer(run, "template:hemisphere", path, force=force, comm=comm)

    # 2. Take it as a DOLFINx mesh, with the tags of its cells and of its facets.
    mesh, tags = carried.mesh(comm)
    tissues, surfaces = tags.values()
    dx = ufl.Measure("dx", mesh, subdomain_data=tissues)
    pia = ufl.Measure("ds", mesh, subdomain_data=surfaces)(PIA)

    # 3. State the step. Quadrature at the vertices lumps the mass, which damps undershoots.
    space = fem.functionspace(mesh, ("Lagrange", 1))
    c, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    old, tracer = fem.Function(space), fem.Function(space, name="tracer")
    lumped = ufl.dx(mesh, metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    residual = (c - old) * v * lumped - STEP * PERMEABILITY * (1 - c) * v * pia
    for tissue, diffusivity in DIFFUSIVITY.items():
        residual += STEP * diffusivity * ufl.dot(ufl.grad(c), ufl.grad(v)) * dx(tissue)
    problem = LinearProblem(
        *ufl.system(residual),
        u=tracer,
        petsc_options_prefix="tracer_",
        petsc_options={
            "ksp_type": "cg",
            "pc_type": "jacobi",
            "ksp_rtol": 1e-10,
            "ksp_error_if_not_converged": True,
        },
    )

    def integral(form: ufl.Form) -> float:
        return comm.allreduce(fem.assemble_scalar(fem.form(form)))

    # 4. March in time, and keep account of the tracer that enters.
    entered = 0.0
    with XDMFFile(comm, out / "tracer.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_function(tracer, 0.0)
        for step in range(1, STEPS + 1):
            problem.solve()
            entered += STEP * integral(PERMEABILITY * (1 - tracer) * pia)
            old.x.array[:] = tracer.x.array
            file.write_function(tracer, step * STEP)

    # 5. What entered must be there, and more of it near the surface.
    grey, white = (integral(tracer * dx(tissue)) for tissue in (GREY, WHITE))
    grey_volume, white_volume = (integral(1 * dx(tissue)) for tissue in (GREY, WHITE))
    return {
        "volume_ml": (grey_volume + white_volume) / 1000,
        "mean_in_grey_matter": grey / grey_volume,
        "mean_in_white_matter": white / white_volume,
        "found_over_entered": (grey + white) / entered,
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("run", type=Path, metavar="RUN")
    parser.add_argument("-o", "--out", type=Path, required=True, help="folder for the results")
    parser.add_argument("--force", action="store_true", help="replace earlier results")
    arguments = parser.parse_args()
    speaking = MPI.COMM_WORLD.rank == 0
    try:
        figures = simulate(arguments.run, arguments.out, force=arguments.force)
    except fem_sibia.SibiaError as error:
        raise SystemExit(f"error: {error}" if speaking else 1) from None
    if speaking:
        print("\n".join(f"{name}: {value:.6g}" for name, value in figures.items()))


if __name__ == "__main__":
    main()

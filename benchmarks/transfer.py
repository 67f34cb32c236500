"""Measure `transfer` on real meshes: `python benchmarks/transfer.py DATA SCORER -o FOLDER`.

DATA holds `abby` and `ernie` (see docs/transfer.md). SCORER is a script whose `mesh` command prints
the figures of a mesh as JSON. The two registrations go to FOLDER, and are reused if they are there.
"""

import argparse
import json
from pathlib import Path

from measure import FEM_SIBIA, run, score
from mpi4py import MPI

# isort: split
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from dolfinx.io import XDMFFile

VENTRICLES = "4,5,14,15,31,43,44,63"
CASES = [  # the mesh, the scan that is registered to Ernie's, the target subject, its labels
    ("abby/ventricles_rigid.xml", "brain_rigid", "ernie", VENTRICLES),
    ("ernie/ventricles.xml", "brain", "abby", VENTRICLES),
    ("ernie/ernie.xdmf", "brain", "abby", None),
    ("ernie/lh.xdmf", "brain", "abby", None),
]


def patch_test(path: Path) -> float:
    """Solve Laplace's equation with the boundary values x; the error of a valid mesh is zero."""
    with XDMFFile(MPI.COMM_SELF, path, "r") as file:
        domain = file.read_mesh()
    space = fem.functionspace(domain, ("Lagrange", 1))
    exact = fem.Function(space)
    exact.interpolate(lambda x: x[0])
    domain.topology.create_connectivity(2, 3)
    boundary = fem.locate_dofs_topological(space, 2, mesh.exterior_facet_indices(domain.topology))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    solution = fem.Function(space)
    LinearProblem(
        ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        fem.Constant(domain, 0.0) * v * ufl.dx,
        u=solution,
        bcs=[fem.dirichletbc(exact, boundary)],
        petsc_options_prefix="patch_",
        petsc_options={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12},
    ).solve()
    return float(f"{abs(solution.x.array - exact.x.array).max():.1e}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("scorer", type=Path, metavar="SCORER")
    parser.add_argument("-o", "--out", type=Path, required=True, metavar="FOLDER")
    arguments = parser.parse_args()
    data, out = arguments.data, arguments.out
    for name, scan, target, labels in CASES:
        folder, result = out / scan, out / f"{Path(name).stem}_to_{target}.xdmf"
        if not (folder / "result.json").exists():
            run(
                *FEM_SIBIA,
                "register",
                data / f"abby/{scan}.mgz",
                data / "ernie/brain.mgz",
                "-o",
                folder,
            )
        flags = ["--frame", "tkr", "--force", *(["--inverse"] if target == "abby" else [])]
        cost = run(*FEM_SIBIA, "transfer", folder, data / name, *flags, "-o", result)
        words = ["mesh", result, data / name, data / target / "wmparc.mgz"]
        words += ["--labels", labels or VENTRICLES, "--frame", "tkr"]
        figures = score(arguments.scorer, *words)
        if labels is None:
            figures = {key: value for key, value in figures.items() if "surface" not in key}
        figures["patch_test_error_mm"] = patch_test(result)
        print(json.dumps({"mesh": name, "to": target} | figures | cost), flush=True)


if __name__ == "__main__":
    main()

"""`forms.elasticity`, assembled by DOLFINx and factorised once by PETSc."""

from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
import petsctools
import ufl
from mpi4py import MPI
from numpy.typing import NDArray
from ufl.algorithms.check_arities import ArityMismatch

# isort: split
from dolfinx import fem, mesh

from fem_sibia.backends.assembled.lattice import compiled, owned_vector
from fem_sibia.errors import InputError, SolverError
from fem_sibia.forms import elasticity

_CORNERS = np.indices((2, 2, 2)).reshape(3, -1).T[:, ::-1]
"""Of a hexahedron, in DOLFINx's order."""


class Elasticity:
    """A body made of some cubes of a lattice, and held fixed all round. Collective.

    `inside`, `mu` and `lam` have a value for each cube. DOLFINx partitions the body, which is
    coarse enough for the arrays that go in and out to be whole on every rank.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        spacing: float,
        inside: NDArray,
        mu: NDArray,
        lam: NDArray,
        law: Callable[..., Any] | None = None,
    ) -> None:
        self._comm, self._shape = comm, (*np.add(inside.shape, 1), 3)
        body = _cubes(comm, spacing, inside)
        velocities = fem.functionspace(body, ("Lagrange", 1, (3,)))
        cubes = fem.functionspace(body, ("DG", 0))
        owned = velocities.tabulate_dof_coordinates()[: velocities.dofmap.index_map.size_local]
        self._vertices = tuple(np.rint(owned / spacing).astype(np.intp).T)
        self._cubes = tuple(np.floor(cubes.tabulate_dof_coordinates() / spacing).astype(np.intp).T)
        self._g, shear, dilation = (fem.Function(cubes) for _ in range(3))
        shear.x.array[:], dilation.x.array[:] = mu[self._cubes], lam[self._cubes]

        dx, centre_dx = (ufl.Measure("dx", body, metadata={"quadrature_degree": n}) for n in (3, 1))
        v, q = ufl.TrialFunction(velocities), ufl.TestFunction(velocities)
        body.topology.create_connectivity(2, 3)
        surface = mesh.exterior_facet_indices(body.topology)
        held = fem.locate_dofs_topological(velocities, 2, surface)
        self._skull = fem.dirichletbc(np.zeros(3), held, velocities)
        self._force = compiled(elasticity.swelling(self._g, q, shear, dilation, centre_dx))
        self._opening = fem.Function(fem.functionspace(body, ("DG", 0, (3,))))
        self._ventricles = fem.Function(cubes)
        self._pressure = elasticity.herniation(self._opening, self._ventricles, q, centre_dx)
        form = elasticity.stiffness(v, q, shear, dilation, dx, centre_dx)
        if law:
            form = elasticity.own_stiffness(v, q, lambda strain: law(strain, shear, dilation), dx)
        try:
            self._solver = _factorised(compiled(form), self._skull)
        except ArityMismatch:
            raise InputError("your elasticity must be linear in the strain") from None
        self._solution, self._load = self._solver.getOperators()[0].createVecs()

    def velocity(self, swelling: NDArray) -> NDArray:
        """(X, Y, Z, 3) at the lattice's vertices, for a rate of swelling in each cube."""
        self._g.x.array[:] = swelling[self._cubes]
        return self._solve(self._force)

    def herniation(self, opening: NDArray, ventricles: NDArray) -> NDArray:
        """The same for `forms.elasticity.herniation`, with its two coefficients in each cube."""
        self._opening.x.array[:] = opening[self._cubes].ravel()
        self._ventricles.x.array[:] = ventricles[self._cubes]
        return self._solve(compiled(self._pressure))

    def _solve(self, force: fem.Form) -> NDArray:
        load = owned_vector(force)
        held, owned = self._skull.dof_indices()
        load[held[:owned]] = 0
        self._load.array_w[:] = load
        with petsctools.inserted_options(self._solver):
            self._solver.solve(self._load, self._solution)
        if (reason := self._solver.getConvergedReason()) < 0:
            raise SolverError(f"the elastic solve failed (KSP's reason {reason})")
        whole = np.zeros(self._shape, np.float32)
        whole[self._vertices] = self._solution.array_r.reshape(-1, 3)
        self._comm.Allreduce(MPI.IN_PLACE, whole)
        return whole

    def close(self) -> None:
        """Free the factors now. PETSc would wait until every rank has collected its garbage."""
        for item in (self._solver, self._solution, self._load):
            item.destroy()


def _cubes(comm: MPI.Comm, spacing: float, inside: NDArray) -> mesh.Mesh:
    shape = np.add(inside.shape, 1)
    corners = np.argwhere(inside)[: None if comm.rank == 0 else 0, None] + _CORNERS
    used, cells = np.unique(np.ravel_multi_index(corners.T, shape).T, return_inverse=True)
    points = spacing * np.column_stack(np.unravel_index(used, shape)).astype(float)
    element: Any = basix.ufl.element("Lagrange", "hexahedron", 1, shape=(3,))
    return mesh.create_mesh(comm, cells.reshape(-1, 8).astype(np.int64), element, points)


def _factorised(form: fem.Form, held: fem.DirichletBC) -> Any:
    from dolfinx.fem.petsc import assemble_matrix
    from petsc4py import PETSc

    matrix = assemble_matrix(form, bcs=[held])
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SPD, True)  # type: ignore
    solver = PETSc.KSP().create(matrix.comm)  # type: ignore
    solver.setOperators(matrix)
    options: dict[str, Any] = {"ksp_type": "cg", "ksp_rtol": 1e-7, "pc_type": "bjacobi"}
    if PETSc.Sys.hasExternalPackage("mumps"):
        # MUMPS's Cholesky takes twice as long as its LU: it rests on OpenBLAS's slow gemmt.
        options = {"ksp_type": "preonly", "pc_type": "lu"}
        options |= {"pc_precision": "single"} if PETSc.Sys.getVersion() >= (3, 25) else {}
        options |= {"pc_factor_mat_solver_type": "mumps"}
    petsctools.set_from_options(solver, parameters=options, options_prefix="push_")
    matrix.destroy()  # the solver keeps its own reference
    return solver

"""A box's DOLFINx mesh, and the way between its functions and arrays on the box's lattices."""

from collections.abc import Sequence
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from numpy.typing import NDArray

from fem_sibia.parallel.box import Box
from fem_sibia.parallel.columns import Columns
from fem_sibia.runtime import caches


class Lattice:
    """The unknowns of a space, each tied to the vertex or the cube that it lies in."""

    def __init__(self, space: Any, columns: Columns, shape: Sequence[int], index: NDArray) -> None:
        self.space, self._columns, self._shape = space, columns, shape
        index[:, :2] -= columns.low
        self._index = tuple(index.T)
        self._size = space.dofmap.index_map_bs

    def assign(self, function: fem.Function, values: NDArray) -> fem.Function:
        """From an array on this rank's patch, with any components on its last axes."""
        function.x.array[:] = self._columns.fill(np.array(values))[self._index].ravel()
        return function

    def function(self, values: NDArray) -> fem.Function:
        return self.assign(fem.Function(self.space), values)

    def assemble(self, form: fem.Form) -> NDArray:
        """A linear form as an array (..., components) on this rank's patch."""
        values = np.zeros((*self._shape, self._size))
        np.add.at(values, self._index, fem.assemble_vector(form).array.reshape(-1, self._size))
        return self._columns.add_up(values)


class BoxMesh:
    """The mesh, with the quadrature that the matrix-free back end also uses."""

    def __init__(self, box: Box, simplices: bool) -> None:
        self.box, self.simplices = box, simplices
        self.mesh = box.create_mesh(simplices)
        # On cubes, two Gauss points an axis; on both shapes, exact but for the flux's sigmoid.
        self.dx = ufl.Measure(
            "dx", self.mesh, metadata={"quadrature_degree": 2 if simplices else 3}
        )
        self.dS = ufl.Measure("dS", self.mesh, metadata={"quadrature_degree": 3})
        lumped = {"quadrature_rule": "vertex", "quadrature_degree": 1}
        self.vertex_dx = ufl.Measure("dx", self.mesh, metadata=lumped)

    def coordinates(self, space: Any) -> NDArray:
        return space.tabulate_dof_coordinates()[:, : self.box.dimension]

    def vertices(self, shape: tuple[int, ...] = ()) -> Lattice:
        """Continuous linear functions."""
        box, space = self.box, fem.functionspace(self.mesh, ("Lagrange", 1, shape))
        index = np.rint(self.coordinates(space) / box.spacing).astype(np.intp)
        return Lattice(space, box.vertex_columns, box.vertex_shape, index)

    def cubes(self, shape: tuple[int, ...] = ()) -> Lattice:
        """Cellwise constant functions."""
        box, space = self.box, fem.functionspace(self.mesh, ("DG", 0, shape))
        index = np.floor(self.coordinates(space) / box.spacing).astype(np.intp)
        return Lattice(space, box.cell_columns, box.cell_shape, index)

    def images(self, shape: tuple[int, ...] | None = None) -> Any:
        """Discontinuous linear functions: by vertex on simplices, and by Gauss point on cubes."""
        variants = basix.LagrangeVariant
        variant = variants.equispaced if self.simplices else variants.gl_warped
        element = basix.ufl.element(
            "DG", self.mesh.basix_cell(), 1, lagrange_variant=variant, shape=shape
        )
        return fem.functionspace(self.mesh, element)

    def total(self, form: fem.Form) -> float:
        return self.box.cell_columns.sum(fem.assemble_scalar(form).real)


def owned_vector(form: fem.Form) -> NDArray:
    """The entries of a linear form that this rank owns."""
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local * vector.block_size]


def set_owned(function: fem.Function, values: NDArray) -> None:
    """Set the entries that this rank owns, and its ghosts from their owners."""
    function.x.array[: values.size] = values.ravel()
    function.x.scatter_forward()


def compiled(form: ufl.Form) -> fem.Form:
    return fem.form(form, jit_options=caches.form_options())

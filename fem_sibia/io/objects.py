"""Images and meshes as DOLFINx's objects, for callers in Python. Collective."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging.image import Image
from fem_sibia.io.xdmf import cover
from fem_sibia.meshing.mesh import Mesh

if TYPE_CHECKING:
    import dolfinx
    from mpi4py.MPI import Comm

_CELLS = {"triangle": "triangle", "quad": "quadrilateral", "tetra": "tetrahedron"}
_CELLS |= {"hexahedron": "hexahedron"}
_ORDERS = {"quad": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}
"""DOLFINx's vertices, among VTK's."""


def function_of(image: Image, name: str, mesh: "dolfinx.mesh.Mesh") -> "dolfinx.fem.Function":
    """The image's values at the vertices of a mesh in scanner RAS."""
    from dolfinx import fem

    function = fem.Function(
        fem.functionspace(mesh, ("Lagrange", 1, image.data.shape[3:])), name=name
    )
    function.interpolate(lambda x: image.sample(x.T).T)
    return function


def cubes_over(image: Image, spacing: float, comm: "Comm") -> "dolfinx.mesh.Mesh":
    """Wherever the image is not zero."""
    return _distributed("hexahedron", *cover([image], spacing), comm)


def fields_on_cubes(
    points: NDArray, cells: NDArray, fields: dict[str, NDArray], comm: "Comm"
) -> tuple["dolfinx.mesh.Mesh", dict[str, "dolfinx.fem.Function"]]:
    """From their values at the vertices."""
    from dolfinx import fem

    domain, functions = _distributed("hexahedron", points, cells, comm), {}
    vertices = domain.geometry.input_global_indices[domain.geometry.dofmaps[0]]
    for name, values in fields.items():
        space = fem.functionspace(domain, ("Lagrange", 1, values.shape[1:]))
        functions[name] = fem.Function(space, name=name)
        functions[name].x.array.reshape(-1, *values.shape[1:])[space.dofmap.list] = values[vertices]
    return domain, functions


def tagged_mesh(mesh: Mesh, comm: "Comm") -> tuple["dolfinx.mesh.Mesh", dict[str, Any]]:
    """The cells of the highest dimension, and MeshTags by name: theirs, and their facets'."""
    from dolfinx import graph, io
    from dolfinx.mesh import meshtags_from_entities

    cells, *others = mesh.merged()
    if cells.kind not in _CELLS or any(block.dimension == cells.dimension for block in others):
        raise InputError(f"a mesh for DOLFINx must have one of these cells: {', '.join(_CELLS)}")
    domain, tags = _distributed(cells.kind, mesh.points, cells.cells, comm), {}
    for block in [cells, *(x for x in others if x.dimension == cells.dimension - 1)]:
        domain.topology.create_connectivity(block.dimension, cells.dimension)
        for name, values in block.tags().items():
            entities, own = io.distribute_entity_data(
                domain,
                block.dimension,
                _of_root(block.cells[:, _ORDERS.get(block.kind, slice(None))], np.int64, comm),
                _of_root(values, np.int32, comm),
            )
            name = name if block is cells else f"facet_{name}"
            tags[name] = meshtags_from_entities(
                domain, block.dimension, graph.adjacencylist(entities), own
            )
    return domain, tags


def _distributed(kind: str, points: NDArray, cells: NDArray, comm: "Comm") -> "dolfinx.mesh.Mesh":
    import basix.ufl
    from dolfinx import mesh

    element: Any = basix.ufl.element("Lagrange", _CELLS[kind], 1, shape=(3,))
    cells = _of_root(cells[:, _ORDERS.get(kind, slice(None))], np.int64, comm)
    return mesh.create_mesh(comm, cells, element, _of_root(points, np.float64, comm))


def _of_root(array: NDArray, dtype: Any, comm: "Comm") -> NDArray:
    return np.ascontiguousarray(array[: None if comm.rank == 0 else 0], dtype)

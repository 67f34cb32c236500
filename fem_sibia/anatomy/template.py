"""The default atlas's whole brain in tetrahedra, at any size. See meshes/README.md."""

from enum import IntEnum
from importlib.resources import files
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_sibia.meshing import quality
from fem_sibia.meshing.mesh import Block, Mesh

FILE = "brain_half.npz"
STEP = 1 / 128
"""Millimetres: the unit of the file's coordinates."""
_LONGEST = 1.7
"""In sizes. Longer edges are halved, which leaves the mean one about a size long."""


class Part(IntEnum):
    CEREBRUM = 1
    FOSSA = 2
    VENTRICLES = 3


class Facet(IntEnum):
    OUTER_SURFACE = 1
    VENTRICLE_WALL = 2
    FALX = 3
    TENTORIUM = 4


def template(size: float) -> Mesh:
    """With the "parts" of its cells, and the "tags" of the facets of the falx and the tentorium.

    DOLFINx refines it, on this rank alone, so a size always gives the same cells.
    """
    from dolfinx import mesh as meshes

    from fem_sibia.io.objects import tagged_mesh

    domain, tags = tagged_mesh(_whole(), MPI.COMM_SELF)
    parts, walls = tags.values()
    while True:
        domain.topology.create_connectivity(1, 3)
        edges = np.arange(domain.topology.index_map(1).size_local, dtype=np.int32)
        if not len(long := edges[domain.h(1, edges) > _LONGEST * size]):
            break
        option = meshes.RefinementOption.parent_cell_and_facet
        domain, cells, facets = meshes.refine(domain, long, None, option)
        domain.topology.create_connectivity(2, 3)
        parts = meshes.transfer_meshtag(parts, domain, cells)
        walls = meshes.transfer_meshtag(walls, domain, cells, facets)

    def block(kind: str, name: str, marked: Any) -> Block:
        vertices = meshes.entities_to_geometry(domain, marked.dim, marked.indices)
        return Block(kind, vertices, {name: np.array(marked.values)})

    points, solid = np.array(domain.geometry.x), block("tetra", "parts", parts)
    solid = Block("tetra", quality.oriented(points, solid.cells), solid.data)
    return Mesh(points, [solid, block("triangle", "tags", walls)], frame="scanner")


def _whole() -> Mesh:
    """The file has the right half. The atlas is symmetric."""
    with files("fem_sibia.meshes").joinpath(FILE).open("rb") as stream, np.load(stream) as half:
        points, cells, facets = half["points"] * STEP, half["cells"], half["facets"]
        parts, tags = half["parts"], half["facet_tags"]
    shared = points[:, 0] == 0
    twin = np.where(shared, np.arange(len(points)), len(points) + np.cumsum(~shared) - 1)
    paired = ~shared[facets].all(axis=1)
    blocks = [
        Block("tetra", np.vstack([cells, twin[cells]]), {"parts": np.tile(parts, 2)}),
        Block(
            "triangle",
            np.vstack([facets, twin[facets[paired]]]),
            {"tags": np.append(tags, tags[paired])},
        ),
    ]
    return Mesh(np.vstack([points, points[~shared] * [-1, 1, 1]]), blocks)

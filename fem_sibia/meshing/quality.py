"""Volumes and shapes of cells, and the surfaces of a mesh."""

import numpy as np
from numpy.typing import NDArray

from fem_sibia.meshing.mesh import Mesh, identify

# A cell that is not a simplex is judged by the simplices at its corners.
_CORNERS = {
    "triangle": ["012"],
    "quad": ["013", "120", "231", "302"],
    "tetra": ["0123"],
    "pyramid": ["0134", "1204", "2314", "3024"],
    "wedge": ["0123", "1204", "2015", "3540", "4351", "5432"],
    "hexahedron": ["0134", "1205", "2316", "3027", "4750", "5461", "6572", "7643"],
}
_OUTWARD_FACES = [[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]]


def simplices(mesh: Mesh) -> tuple[NDArray, NDArray]:
    """The simplices that stand for the cells of highest dimension, and the cell of each."""
    parts, owners, count = [], [], 0
    for block in mesh.merged():
        if block.dimension == mesh.dimension:
            corners = [[int(vertex) for vertex in corner] for corner in _CORNERS[block.kind]]
            parts.append(block.cells[:, corners].reshape(-1, block.dimension + 1))
            owners.append(count + np.repeat(np.arange(len(block.cells)), len(corners)))
            count += len(block.cells)
    return np.concatenate(parts), np.concatenate(owners)


def volumes(points: NDArray, tetrahedra: NDArray) -> NDArray:
    """Signed."""
    edge = points[tetrahedra[:, 3]] - points[tetrahedra[:, 0]]
    return np.einsum("ij,ij->i", normals(points, tetrahedra), edge) / 3


def normals(points: NDArray, triangles: NDArray) -> NDArray:
    """With the triangle's area as their length."""
    first = points[triangles[:, 0]]
    return np.cross(points[triangles[:, 1]] - first, points[triangles[:, 2]] - first) / 2


def radius_ratios(points: NDArray, cells: NDArray) -> NDArray:
    """Inradius over circumradius of triangles or tetrahedra: 1 if regular, 0 if flat."""

    def length(i: int, j: int) -> NDArray:
        return np.linalg.norm(points[cells[:, i]] - points[cells[:, j]], axis=1)

    if cells.shape[1] == 3:
        a, b, c = length(0, 1), length(1, 2), length(2, 0)
        top, bottom = (b + c - a) * (c + a - b) * (a + b - c), a * b * c
    else:
        # The products of opposite edges are the sides of a triangle of area 6 V R (Crelle).
        a, b, c = (length(0, i) * length(j, k) for i, j, k in ((1, 2, 3), (2, 1, 3), (3, 1, 2)))
        heron = np.sqrt(np.abs((a + b + c) * (b + c - a) * (c + a - b) * (a + b - c))) / 4
        area = sum(np.linalg.norm(normals(points, cells[:, f]), axis=1) for f in _OUTWARD_FACES)
        top, bottom = 54 * volumes(points, cells) ** 2, area * heron
    return np.clip(np.divide(top, bottom, out=np.zeros(len(cells)), where=bottom > 0), 0, 1)


def oriented(points: NDArray, tetrahedra: NDArray) -> NDArray:
    """The same tetrahedra, numbered to have positive volume; files have either sign."""
    negative = volumes(points, tetrahedra) < 0
    return np.where(negative[:, None], tetrahedra[:, [1, 0, 2, 3]], tetrahedra)


def surfaces(mesh: Mesh) -> tuple[NDArray, NDArray]:
    """The triangles that bound each tagged region, facing outwards, and the region of each.

    A surface mesh is its own surface. Of other cells than tetrahedra, none are found.
    """
    if mesh.dimension == 2:
        triangles = simplices(mesh)[0]
        return triangles, np.zeros(len(triangles), np.intp)
    block, *others = (block for block in mesh.merged() if block.dimension == mesh.dimension)
    if others or block.kind != "tetra":
        return np.empty((0, 3), np.intp), np.empty(0, np.intp)
    region = np.zeros(len(block.cells), np.intp)
    for values in block.tags().values():
        distinct, tag = np.unique(values, return_inverse=True)
        # An array of cell numbers, or the like, marks no regions.
        if len(distinct) <= max(len(values) // 50, 2):
            region = np.unique(region * len(distinct) + tag, return_inverse=True)[1]
    faces = oriented(mesh.points, block.cells)[:, _OUTWARD_FACES].reshape(-1, 3)
    region = np.repeat(region, 4)
    key = identify(faces) * (region.max() + 1) + region
    _, first, count = np.unique(key, return_index=True, return_counts=True)
    return faces[first[count == 1]], region[first[count == 1]]


def neighbours(tetrahedra: NDArray) -> tuple[NDArray, NDArray]:
    """Each face once, facing out of the first of its two cells. The boundary's second is −1."""
    faces = tetrahedra[:, _OUTWARD_FACES].reshape(-1, 3)
    numbers, rows = identify(faces), np.arange(len(faces))
    first, last = np.empty((2, numbers.max() + 1), np.intp)
    first[numbers[::-1]], last[numbers] = rows[::-1], rows
    return faces[first], np.column_stack([first // 4, np.where(last == first, -1, last // 4)])

"""Smooth the surfaces of a mesh, keeping the volume of each region."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fem_sibia.meshing import quality
from fem_sibia.meshing.mesh import identify

# Taubin's filter: a step towards the neighbours, and a slightly longer one away from them.
_STEPS = (0.5, -0.53)
_SIDES = [[0, 1], [1, 2], [2, 0]]


def smooth(points: NDArray, triangles: NDArray, region: NDArray, passes: int = 10) -> NDArray:
    """Smooth the outward triangles of regions, each connected piece keeping its volume.

    A curve where regions meet is smoothed along itself, and an open border stays where it is.
    """
    distinct = triangles[np.unique(identify(triangles), return_index=True)[1]]
    edges = distinct[:, _SIDES].reshape(-1, 2)
    number = identify(edges)
    sharing = np.bincount(number)[number]
    held, on_curve = np.zeros((2, len(points)), bool)
    held[edges[sharing == 1]] = True
    on_curve[edges[sharing > 2]] = True
    links, sharing = np.concatenate([edges, edges[:, ::-1]]), np.tile(sharing, 2)
    links = links[~held[links[:, 0]] & (~on_curve[links[:, 0]] | (sharing > 2))]
    umbrella = _umbrella(links, len(points))

    result = points.copy()
    for _ in range(passes):
        # Sliding along the surface would not smooth it, and would spoil graded triangles.
        across = _normal_projections(result, distinct)
        across[on_curve] = np.eye(3)
        for step in _STEPS:
            result += step * np.einsum("nij,nj->ni", across, umbrella @ result)
    piece = _pieces(triangles, region, len(points))
    wanted = enclosed(points, triangles, piece)
    for _ in range(3):
        result += _inflation(result, triangles, piece, wanted, held)
    return result


def follow(shift: NDArray, tetrahedra: NDArray, held: NDArray) -> NDArray:
    """Spread the shift of the `held` vertices to the nearby others, which keeps cells in shape."""
    links = tetrahedra[:, [(i, j) for i in range(4) for j in range(4) if i != j]].reshape(-1, 2)
    umbrella = _umbrella(links[~held[links[:, 0]]], len(shift))
    for _ in range(10):
        shift = shift + umbrella @ shift
    return shift


def enclosed(points: NDArray, triangles: NDArray, piece: NDArray) -> NDArray:
    """The volume inside each piece's triangles, by the divergence theorem."""
    flux = np.einsum("ij,ij->i", points[triangles[:, 0]], quality.normals(points, triangles))
    return np.bincount(piece, flux) / 3


def _umbrella(links: NDArray, size: int) -> sparse.csr_array:
    """The matrix that gives each vertex's way to the mean of those it links to."""
    matrix = sparse.csr_array((np.ones(len(links)), tuple(links.T)), (size, size))
    matrix.data[:] = 1
    degree = matrix.sum(axis=1)
    return sparse.diags_array(1 / np.maximum(degree, 1)) @ (matrix - sparse.diags_array(degree))


def _normal_projections(points: NDArray, triangles: NDArray) -> NDArray:
    """The mean of n n^T around each vertex, which is the same whichever way a triangle faces."""
    normals = quality.normals(points, triangles)
    areas = np.maximum(np.linalg.norm(normals, axis=1), 1e-30)
    sums = np.zeros((len(points), 3, 3))
    np.add.at(sums, triangles, np.einsum("ni,nj,n->nij", normals, normals, 1 / areas)[:, None])
    return sums / np.maximum(np.einsum("nii->n", sums), 1e-30)[:, None, None]


def _pieces(triangles: NDArray, region: NDArray, size: int) -> NDArray:
    """Number the connected pieces of each region's surface."""
    nodes = np.unique(triangles + size * region[:, None], return_inverse=True)[1].reshape(-1, 3)
    links = nodes[:, _SIDES].reshape(-1, 2)
    return connected_components(_umbrella(links, nodes.max() + 1), directed=False)[1][nodes[:, 0]]


def _inflation(
    points: NDArray, triangles: NDArray, piece: NDArray, wanted: NDArray, held: NDArray
) -> NDArray:
    """A Newton step to the wanted volumes: an even offset along each piece's normals."""
    from scipy.sparse.linalg import lsqr

    normals = quality.normals(points, triangles)
    area = np.bincount(triangles.ravel(), np.linalg.norm(normals, axis=1).repeat(3), len(points))
    scale = np.repeat(~held / np.sqrt(np.maximum(area, 1e-12)), 3)
    columns = (3 * triangles[:, :, None] + np.arange(3)).ravel()
    slopes = np.tile(normals / 3, 3).ravel() * scale[columns]
    jacobian = sparse.csr_array((slopes, (piece.repeat(9), columns)), (len(wanted), points.size))
    missing = wanted - enclosed(points, triangles, piece)
    return (scale * lsqr(jacobian, missing, atol=1e-10, btol=1e-10)[0]).reshape(-1, 3)

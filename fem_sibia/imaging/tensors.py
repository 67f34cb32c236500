"""Diffusion tensor fields: repair, resampling, reorientation and the weightings for tumor cells.

A field is an `Image` (X, Y, Z, 6) in RAS, in the order xx, yy, zz, xy, xz, yz. Each tensor is
positive definite, or exactly zero where there is none.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from fem_sibia.imaging.anatomy import Anatomy
from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.imaging.masks import nearest_voxel
from fem_sibia.runtime.jit import serial

Weighting = Literal["linear", "square", "jbabdi", "none"]

LARGEST_RATIO = 100.0
"""Of eigenvalues, after repair. Tissue stays below about 20; more than this is noise."""
SMALLEST_FA = 0.01
"""Keeps an isotropic voxel slow, where its weight of zero would make it a barrier."""
JBABDI_RATIO = 10.0

_ROWS, _COLUMNS = (0, 1, 2, 0, 0, 1), (0, 1, 2, 1, 2, 2)
_SQUARE = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])


def to_matrices(components: NDArray) -> NDArray:
    """(..., 6) to (..., 3, 3)."""
    return components[..., _SQUARE]


def from_matrices(matrices: NDArray) -> NDArray:
    """(..., 3, 3) to (..., 6)."""
    return matrices[..., _ROWS, _COLUMNS]


def congruence(matrix: NDArray) -> NDArray:
    """The 6 x 6 matrix M with which `components @ M` is `matrix @ D @ matrix.T`."""
    return from_matrices(matrix @ to_matrices(np.eye(6)) @ matrix.T)


def valid(tensors: Image) -> NDArray:
    """Where the field holds a tensor."""
    return tensors.data[..., 0] > 0


def positive_definite(components: NDArray) -> NDArray:
    """Sylvester's criterion, for components (N, 6)."""
    xx, yy, zz, xy, xz, yz = components.T.astype(np.float64)
    minor = xx * yy - xy * xy
    determinant = zz * minor - xx * yz * yz - yy * xz * xz + 2 * xy * xz * yz
    return (xx > 0) & (minor > 0) & (determinant > 0)


def repaired(components: NDArray) -> NDArray:
    """Tensors (N, 6) with no eigenvalue below 1 / `LARGEST_RATIO` of the largest.

    Where the trace is not positive the fit has failed altogether, and the result is zero.
    """
    values, vectors = _eigensystems(components)
    usable = values.sum(axis=1, keepdims=True) > 0
    return _assemble(np.maximum(values, values[:, :1] / LARGEST_RATIO) * usable, vectors)


def fractional_anisotropy(components: NDArray) -> NDArray:
    """FA of tensors (..., 6), and zero where there is none."""
    mean = components[..., :3].mean(axis=-1, keepdims=True)
    shear = 2 * np.square(components[..., 3:]).sum(axis=-1)
    deviation = np.square(components[..., :3] - mean).sum(axis=-1) + shear
    norm = np.square(components[..., :3]).sum(axis=-1) + shear
    return np.sqrt(1.5 * deviation / np.where(norm > 0, norm, 1))


def principal_directions(components: NDArray) -> NDArray:
    """(N, 3), of tensors (N, 6)."""
    return _eigensystems(components)[1][:, 0]


def weighted(tensors: Image, weighting: Weighting) -> Image:
    """The diffusion tensors of tumor cells, from those of water, whatever their unit.

    With D the water tensor over the field's median mean diffusivity: FA D (linear), FA² D
    (square), D (none), or D with its eigenvalues times 1 + (r - 1)(cl + cp), 1 + (r - 1) cp and 1
    (jbabdi), where cl and cp are Westin's linear and planar indices and r is `JBABDI_RATIO`.
    """
    inside = valid(tensors)
    out = np.zeros(tensors.data.shape, np.float32)
    if not inside.any():
        return tensors.with_data(out)
    water = tensors.data[inside].astype(np.float32, copy=False)
    water /= np.median(water[:, :3].mean(axis=1))
    if weighting == "jbabdi":
        values, vectors = _eigensystems(water)
        trace = values.sum(axis=1)
        linear = (values[:, 0] - values[:, 1]) / trace
        planar = 2 * (values[:, 1] - values[:, 2]) / trace
        values[:, 0] *= 1 + (JBABDI_RATIO - 1) * (linear + planar)
        values[:, 1] *= 1 + (JBABDI_RATIO - 1) * planar
        water = _assemble(values, vectors)
    elif power := {"none": 0, "linear": 1, "square": 2}[weighting]:
        water *= np.maximum(fractional_anisotropy(water), SMALLEST_FA)[:, None] ** power
    out[inside] = water
    return tensors.with_data(out)


def from_tissues(anatomy: Anatomy, ratio: float) -> Image:
    """Isotropic tensors: 1 in white matter and tumor, 1 / `ratio` in grey matter, none in CSF."""
    grey, white, fluid = np.moveaxis(anatomy.tissues.data, -1, 0)
    if anatomy.tumor is not None:
        white = white + anatomy.tumor.data
    solid = grey + white
    inside = (solid > fluid) & (solid + fluid > 0.5)
    out = np.zeros((*solid.shape, 6), np.float32)
    out[inside, :3] = ((white[inside] + grey[inside] / ratio) / solid[inside])[:, None]
    return anatomy.tissues.with_data(out)


def resample(
    tensors: Image, grid: Grid, *, mapping: Callable[[NDArray], NDArray] | None = None
) -> Image:
    """The field on another grid, with a tensor wherever the nearest voxel has one.

    Each is a convex combination of valid neighbours, and so positive definite. `mapping` takes
    points (N, 3) of the grid's world to the tensors' world; the tensors then turn so that their
    principal directions follow the map, and keep their eigenvalues.
    """
    present = tensors.with_data(valid(tensors))
    if mapping is None:
        points = grid.points()
    else:
        wider = grid.part((-1, -1, -1), np.add(grid.shape, 1)).points()
        mapped = np.asarray(mapping(wider.reshape(-1, 3))).reshape(wider.shape)
        points = mapped[1:-1, 1:-1, 1:-1]
    inside = nearest_voxel(present, points)
    points = points[inside]
    values = tensors.sample(points) / present.sample(points)[:, None]
    if mapping is not None:
        index = np.argwhere(inside) + 1
        columns = [mapped[*(index + e).T] - mapped[*(index - e).T] for e in np.eye(3, dtype=int)]
        jacobians = np.stack(columns, axis=-1) @ np.linalg.inv(2 * grid.affine[:3, :3])
        values = _reoriented(values, jacobians)
    out = np.zeros((*grid.shape, 6), np.float32)
    out[inside] = values
    return Image(out, grid.affine)


def filled(tensors: Image, region: NDArray, reach: float = 5.0) -> Image:
    """The field with a tensor all over `region`.

    A gap takes the nearest tensor within `reach` millimetres. Farther out nothing is known of the
    fibres, and it takes an isotropic tensor of the field's median size.
    """
    present = valid(tensors)
    gaps = np.argwhere(region & ~present)
    if not len(gaps):
        return tensors
    from scipy import ndimage, spatial

    data = tensors.data.copy()
    data[*gaps.T, :3] = np.median(data[present, :3].mean(axis=1))
    rim = np.argwhere(present & ~ndimage.binary_erosion(present))
    tree = spatial.KDTree(transform(tensors.affine, rim))
    distance, nearest = tree.query(transform(tensors.affine, gaps), distance_upper_bound=reach)
    near = np.isfinite(distance)
    data[*gaps[near].T] = data[*rim[nearest[near]].T]
    return tensors.with_data(data)


def _reoriented(components: NDArray, jacobians: NDArray) -> NDArray:
    """Pull tensors back through a map, preserving the principal direction (Alexander et al.).

    The fibre is a tangent, and goes with the inverse Jacobian. The third eigenvector is the normal
    of the fibres' sheet, and goes with the transpose, which keeps the two orthogonal.
    """
    values, vectors = _eigensystems(components)
    rows = np.moveaxis(jacobians, 1, 0)
    # The adjugate points the same way as the inverse, and exists for every map.
    fibre = sum(np.cross(rows[i - 2], rows[i - 1]) * vectors[:, 0, i, None] for i in range(3))
    normal = np.einsum("nij,ni->nj", jacobians, vectors[:, 2])
    turned = np.stack([fibre, np.cross(normal, fibre), normal], axis=1)
    lengths = np.linalg.norm(turned, axis=2, keepdims=True)
    regular = (lengths > 1e-9).all(axis=(1, 2))
    vectors[regular] = turned[regular] / lengths[regular]
    return _assemble(values, vectors)


def _assemble(values: NDArray, vectors: NDArray) -> NDArray:
    pairs = zip(_ROWS, _COLUMNS, strict=True)
    entries = [np.einsum("nk,nk,nk->n", values, vectors[..., i], vectors[..., j]) for i, j in pairs]
    return np.stack(entries, axis=1)


def _eigensystems(components: NDArray) -> tuple[NDArray, NDArray]:
    """Falling eigenvalues (N, 3), and the eigenvectors as rows (N, 3, 3)."""
    return _jacobi(np.ascontiguousarray(components, np.float32))


@serial
def _jacobi(components: NDArray) -> tuple[NDArray, NDArray]:
    # Several times as fast as calling LAPACK on each of a million small matrices.
    values = np.empty((len(components), 3), np.float32)
    vectors = np.empty((len(components), 3, 3), np.float32)
    a, v = np.empty((3, 3)), np.empty((3, 3))
    for n in range(len(components)):
        for i in range(3):
            for j in range(3):
                a[i, j] = components[n, i if i == j else i + j + 2]
                v[i, j] = i == j
        for turn in range(18):
            p, q, r = turn % 3, (turn + 1) % 3, (turn + 2) % 3
            if abs(a[p, q]) <= 1e-9 * (abs(a[p, p]) + abs(a[q, q])):
                continue
            half = 0.5 * (a[q, q] - a[p, p]) / a[p, q]
            tangent = (1.0 if half >= 0 else -1.0) / (abs(half) + np.sqrt(half * half + 1))
            c = 1 / np.sqrt(tangent * tangent + 1)
            s = tangent * c
            a[p, p] -= tangent * a[p, q]
            a[q, q] += tangent * a[p, q]
            a[p, q] = a[q, p] = 0.0
            a[p, r], a[q, r] = c * a[p, r] - s * a[q, r], s * a[p, r] + c * a[q, r]
            a[r, p], a[r, q] = a[p, r], a[q, r]
            for j in range(3):
                v[p, j], v[q, j] = c * v[p, j] - s * v[q, j], s * v[p, j] + c * v[q, j]
        for i in range(3):
            rank = 0
            for j in range(3):
                rank += a[j, j] > a[i, i] or (a[j, j] == a[i, i] and j < i)
            values[n, rank] = a[i, i]
            for j in range(3):
                vectors[n, rank, j] = v[i, j]
    return values, vectors

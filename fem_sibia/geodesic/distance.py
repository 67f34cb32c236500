"""The distance from a set of voxels: equation (9) of Mosayebi et al., ∇uᵀ D ∇u = 1."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fem_sibia.errors import InputError
from fem_sibia.geodesic import marching, rays, stencils
from fem_sibia.imaging.image import Image
from fem_sibia.imaging.tensors import congruence
from fem_sibia.runtime.jit import serial

MOST_VOXELS = 2**28
"""In the box around the domain: a link holds a site in 28 bits."""
BYTES_PER_NODE = 260


def geodesic_distance(
    source: Image, domain: NDArray, tensors: NDArray | None = None, *, second_order: bool = True
) -> NDArray:
    """The length of the shortest path within `domain` from the voxel centres of `source`.

    `source` and `domain` are boolean, on one grid. The metric is the inverse of `tensors`
    (X, Y, Z, 6), which must be positive definite all over the domain; without them, lengths are in
    millimetres. Paths pass only between voxels that share a face, and where none leads the
    distance is infinite.
    """
    distance = np.full(domain.shape, np.inf, np.float32)
    if not (source.data & domain).any():
        return distance
    box = ndimage.find_objects(domain.view(np.uint8))[0]
    inside = np.pad(np.ascontiguousarray(domain[box]), 1)
    if inside.size > MOST_VOXELS:
        raise InputError(
            f"the brain spans {inside.size:,} voxels and the limit is {MOST_VOXELS:,}: "
            "resample the tumor to larger voxels"
        )
    seeds = np.pad(source.data[box], 1) & inside
    strides = (inside.shape[1] * inside.shape[2], inside.shape[2], 1)
    sites = np.flatnonzero(inside).astype(np.int32)
    nodes = np.full(inside.size, -1, np.int32)
    nodes[sites] = np.arange(len(sites), dtype=np.int32)

    axes = source.affine[:3, :3]
    if tensors is None:
        local = np.tile(np.array([1, 1, 1, 0, 0, 0], np.float32), (len(sites), 1))
    else:
        local = tensors[box][domain[box]].astype(np.float32, copy=False)
    local = local @ congruence(np.linalg.inv(axes)).astype(np.float32)
    metric = _inverses(local)
    if not (metric[:, :3] > 0).all():
        raise ValueError("the tensors are not positive definite all over the domain")
    weights, offsets = stencils.decompose(local)
    del local

    bounds = np.where(seeds[inside], np.float32(0), np.float32(np.inf))
    surface = _surface(seeds)
    ball = rays.ball(axes, len(surface))
    straight = rays.shoot(nodes, inside.shape, metric, surface, ball, bounds)
    clearance = ndimage.distance_transform_cdt(inside, "chessboard").ravel()
    steps = stencils.sight(nodes, sites, strides, clearance, weights, offsets)
    # First-order differences overestimate a cone, and so leave an exact ray as it is.
    steps[straight] = np.minimum(steps[straight], 1)
    starts, links = stencils.dependents(nodes, sites, strides, offsets, steps)
    del clearance, offsets, steps
    rows = _rows(weights, metric, bounds)
    del weights, metric
    # Well inside the rays, which make up for the first-order differences there.
    kink = float(np.clip(3 / source.grid.spacing.max(), 1, 3)) if second_order else np.inf
    found = marching.march(nodes, sites, strides, rows, starts, links, kink)
    distance[box] = found.reshape(inside.shape)[1:-1, 1:-1, 1:-1]
    return distance


def _surface(seeds: NDArray) -> NDArray:
    """The indices (S, 3) of the voxels that have a face to the outside."""
    box = ndimage.find_objects(seeds.view(np.uint8))[0]
    rim = np.argwhere(seeds[box] & ~ndimage.binary_erosion(seeds[box]))
    return np.ascontiguousarray(rim + [axis.start for axis in box])


def _rows(weights: NDArray, metric: NDArray, bounds: NDArray) -> NDArray:
    """What the marching keeps for each node, aligned to cache lines."""
    width = marching.COLUMNS
    memory = np.full((len(bounds) + 1) * width, np.inf, np.float32)
    skip = -(memory.ctypes.data // memory.itemsize) % width
    rows = memory[skip : skip + len(bounds) * width].reshape(-1, width)
    rows[:, marching.WEIGHT : marching.UPWIND] = weights
    np.sqrt(metric[:, :3], out=rows[:, marching.FACE : marching.TRIAL])
    rows[:, marching.TRIAL] = bounds
    return rows


@serial
def _inverses(tensors: NDArray) -> NDArray:
    """The inverses of tensors (N, 6), and zero for one that is not positive definite."""
    out = np.zeros_like(tensors)
    for n in range(len(tensors)):
        xx, yy, zz = np.float64(tensors[n, 0]), np.float64(tensors[n, 1]), np.float64(tensors[n, 2])
        xy, xz, yz = np.float64(tensors[n, 3]), np.float64(tensors[n, 4]), np.float64(tensors[n, 5])
        minors = (yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy)
        cofactors = (*minors, xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz)
        determinant = xx * cofactors[0] + xy * cofactors[3] + xz * cofactors[4]
        if xx > 0 and minors[2] > 0 and determinant > 0:
            for c in range(6):
                out[n, c] = cofactors[c] / determinant
    return out

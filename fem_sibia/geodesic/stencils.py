"""Adaptive stencils from Selling's decomposition (Mirebeau), cut at barriers.

A positive definite D, in voxel units, is a sum of six terms w e eᵀ with weights w ≥ 0 and integer
offsets e. So ∇uᵀ D ∇u = Σ w (e · ∇u)², and upwind differences along each e are monotone and causal
however anisotropic D is.

The kernels see the box as a flat array, with a layer of barrier around it. A *site* is an index
into that array; `nodes[site]` numbers the open voxels, and is -1 in a barrier.
"""

import numpy as np
from numpy.typing import NDArray

from fem_sibia.runtime.jit import Part, inline, serial, threaded

TERMS = 6
# Row t holds i, j, k, l: term t has the weight -bᵢᵀ D bⱼ and the offset bₖ × bₗ.
_PAIRS = np.array(
    [[0, 1, 2, 3], [0, 2, 1, 3], [0, 3, 1, 2], [1, 2, 0, 3], [1, 3, 0, 2], [2, 3, 0, 1]]
)
_BLOCK = 4096


@inline
def product(d: NDArray, n: int, a: tuple, b: tuple) -> float:
    """aᵀ D b for the tensor in row n."""
    return (
        a[0]
        * (np.float64(d[n, 0]) * b[0] + np.float64(d[n, 3]) * b[1] + np.float64(d[n, 4]) * b[2])
        + a[1]
        * (np.float64(d[n, 3]) * b[0] + np.float64(d[n, 1]) * b[1] + np.float64(d[n, 5]) * b[2])
        + a[2]
        * (np.float64(d[n, 4]) * b[0] + np.float64(d[n, 5]) * b[1] + np.float64(d[n, 2]) * b[2])
    )


@inline
def _vector(base: NDArray, i: int) -> tuple:
    return base[i, 0], base[i, 1], base[i, 2]


def decompose(tensors: NDArray) -> tuple[NDArray, NDArray]:
    """The weights (N, 6) and offsets (N, 6, 3) of tensors (N, 6)."""
    weights = np.empty((len(tensors), TERMS), np.float32)
    offsets = np.empty((len(tensors), TERMS, 3), np.int16)
    _decompose(-(-len(tensors) // _BLOCK), tensors, weights, offsets)
    return weights, offsets


@threaded
def _decompose(part: Part, tensors: NDArray, weights: NDArray, offsets: NDArray) -> None:
    for block in range(*part):
        # Each voxel starts from its predecessor's superbase, which is usually obtuse for it too.
        base = np.zeros((4, 3), np.int64)
        for axis in range(3):
            base[axis, axis], base[3, axis] = 1, -1
        for n in range(block * _BLOCK, min((block + 1) * _BLOCK, len(tensors))):
            noise = 1e-7 * (tensors[n, 0] + tensors[n, 1] + tensors[n, 2])
            obtuse, term = 0, 0
            # The bound only ends the search on a tensor that is not positive definite.
            for _ in range(10_000):
                i, j, k, m = _PAIRS[term, 0], _PAIRS[term, 1], _PAIRS[term, 2], _PAIRS[term, 3]
                weight = -product(tensors, n, _vector(base, i), _vector(base, j))
                weights[n, term] = weight if weight > noise else 0.0
                obtuse += 1
                if weight < -noise:
                    for axis in range(3):
                        base[k, axis] += base[i, axis]
                        base[m, axis] += base[i, axis]
                        base[i, axis] = -base[i, axis]
                    obtuse = 0
                if obtuse == TERMS:
                    break
                term = (term + 1) % TERMS
            for term in range(TERMS):
                a, b = _vector(base, _PAIRS[term, 2]), _vector(base, _PAIRS[term, 3])
                offsets[n, term, 0] = a[1] * b[2] - a[2] * b[1]
                offsets[n, term, 1] = a[2] * b[0] - a[0] * b[2]
                offsets[n, term, 2] = a[0] * b[1] - a[1] * b[0]


@inline
def visible(nodes: NDArray, strides: tuple, site: int, x: int, y: int, z: int) -> bool:
    """Whether every voxel that the segment from `site` along (x, y, z) touches is open.

    Touching an edge or a corner counts: the voxels of a diagonal wall meet nowhere else.
    """
    sx = strides[0] if x > 0 else -strides[0]
    sy = strides[1] if y > 0 else -strides[1]
    sz = strides[2] if z > 0 else -strides[2]
    x, y, z = abs(x), abs(y), abs(z)
    # The times at which the segment crosses faces, scaled to integers so that ties are exact.
    dx, dy, dz = max(y, 1) * max(z, 1), max(x, 1) * max(z, 1), max(x, 1) * max(y, 1)
    end = 2 * dx * max(x, 1)
    tx = dx if x > 0 else end
    ty = dy if y > 0 else end
    tz = dz if z > 0 else end
    while min(tx, ty, tz) < end:
        time = min(tx, ty, tz)
        a, b, c = sx * (tx == time), sy * (ty == time), sz * (tz == time)
        faces = nodes[site + a] | nodes[site + b] | nodes[site + c]
        edges = nodes[site + a + b] | nodes[site + a + c] | nodes[site + b + c]
        site += a + b + c
        if (faces | edges | nodes[site]) < 0:
            return False
        tx += 2 * dx * (a != 0)
        ty += 2 * dy * (b != 0)
        tz += 2 * dz * (c != 0)
    return True


def sight(
    nodes: NDArray,
    sites: NDArray,
    strides: tuple,
    clearance: NDArray,
    weights: NDArray,
    offsets: NDArray,
) -> NDArray:
    """How many steps (0, 1 or 2) each node can take along +e and -e of each term: (N, 6, 2).

    `clearance[site]` is the chessboard distance to the nearest barrier.
    """
    steps = np.zeros((len(sites), TERMS, 2), np.uint8)
    _sight(len(sites), nodes, sites, strides, clearance, weights, offsets, steps)
    return steps


@threaded
def _sight(
    part: Part,
    nodes: NDArray,
    sites: NDArray,
    strides: tuple,
    clearance: NDArray,
    weights: NDArray,
    offsets: NDArray,
    steps: NDArray,
) -> None:
    for n in range(*part):
        site = int(sites[n])
        for term in range(TERMS):
            if weights[n, term] == 0:
                continue
            for side in range(2):
                sign = 1 - 2 * side
                e = offsets[n, term]
                x, y, z = sign * e[0], sign * e[1], sign * e[2]
                if 2 * max(abs(x), abs(y), abs(z)) < clearance[site]:
                    steps[n, term, side] = 2
                elif visible(nodes, strides, site, x, y, z):
                    beyond = site + x * strides[0] + y * strides[1] + z * strides[2]
                    steps[n, term, side] = 1 + visible(nodes, strides, beyond, x, y, z)


@serial
def dependents(
    nodes: NDArray, sites: NDArray, strides: tuple, offsets: NDArray, steps: NDArray
) -> tuple[NDArray, NDArray]:
    """For each node, the stencils that use it: `links[starts[n]:starts[n + 1]]`.

    A link is 16 × the user's site + 2 × its term + 1 if it sees a second step that way.
    """
    starts = np.zeros(len(sites) + 2, np.int64)
    links = np.empty(0, np.uint32)
    for filling in (False, True):
        for n in range(len(sites)):
            site = int(sites[n])
            for term in range(TERMS):
                e = offsets[n, term]
                shift = e[0] * strides[0] + e[1] * strides[1] + e[2] * strides[2]
                for side in range(2):
                    if steps[n, term, side]:
                        used = nodes[site + (1 - 2 * side) * shift]
                        if filling:
                            second = steps[n, term, side] - 1
                            links[starts[used + 1]] = 16 * site + 2 * term + second
                            starts[used + 1] += 1
                        else:
                            starts[used + 2] += 1
        if not filling:
            starts = np.cumsum(starts)
            links = np.empty(starts[-1], np.uint32)
    return starts[:-1], links

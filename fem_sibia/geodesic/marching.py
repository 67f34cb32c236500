"""Fast marching: accept nodes in order of distance, solving Σ w max(0, u - v)² = 1 at each.

For a term with offset e, v is the distance of the first neighbour accepted at x ± e. To second
order, v is (4 u(x ± e) - u(x ± 2e)) / 3 and w is 9/4 as large. Either way v is at least the
neighbour's distance, so no node ever ends below one accepted before it.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from fem_sibia.geodesic.stencils import TERMS
from fem_sibia.runtime.jit import inline, serial

# The columns of a node's row, which fills one cache line.
WEIGHT, UPWIND, FACE, TRIAL, COLUMNS = 0, 6, 12, 15, 16
_CHILDREN = 4


def _emit_prefetch(typing: Any, array: Any, index: Any) -> tuple:
    """Start loading the flat element `index`: the front is far too scattered to stay in cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        # For reading, into every level of the cache, as data.
        flags = [cgutils.int32_t(flag) for flag in (0, 3, 1)]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in (address, *flags)])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *flags])

    return types.void(array, index), generate


_prefetch: Any = intrinsic(_emit_prefetch)


@inline
def _solve(rows: NDArray, n: int, front: float) -> float:
    """The root u, with the terms whose v lies above it left out. Sums are taken about `front`."""
    root = np.inf
    while True:
        a, b, c, largest = 0.0, 0.0, -1.0, -np.inf
        for term in range(TERMS):
            v = rows[n, UPWIND + term] - front
            if v < root:
                w = np.float64(rows[n, WEIGHT + term])
                a, b, c, largest = a + w, b + w * v, c + w * v * v, max(largest, v)
        root = (b + np.sqrt(max(b * b - a * c, 0.0))) / a
        if root >= largest:
            return front + max(root, 0.0)
        root = largest


@inline
def _lower(
    keys: NDArray, queue: NDArray, places: NDArray, size: int, n: int, value: np.float32
) -> int:
    """Put node n in the heap, or move it up. Returns the heap's size."""
    place = np.int64(places[n])
    if place < 0:
        place, size = np.int64(size), size + 1
    while place > 0:
        parent = (place - 1) // _CHILDREN
        if keys[parent] <= value:
            break
        keys[place], queue[place] = keys[parent], queue[parent]
        places[queue[place]] = place
        place = parent
    keys[place], queue[place], places[n] = value, n, place
    return size


@inline
def _remove_first(keys: NDArray, queue: NDArray, places: NDArray, size: int) -> int:
    size -= 1
    value, n, place = keys[size], queue[size], 0
    keys[size] = np.inf
    while _CHILDREN * place + 1 < size:
        first = _CHILDREN * place + 1
        left, right = first + (keys[first + 1] < keys[first]), first + 2
        right += keys[right + 1] < keys[right]
        child = right if keys[right] < keys[left] else left
        if keys[child] >= value:
            break
        keys[place], queue[place] = keys[child], queue[child]
        places[queue[place]] = place
        place = child
    if size:
        keys[place], queue[place], places[n] = value, n, place
    return size


@serial
def march(
    nodes: NDArray,
    sites: NDArray,
    strides: tuple,
    rows: NDArray,
    starts: NDArray,
    links: NDArray,
    kink: float,
) -> NDArray:
    """The distance at every site, from the bounds in column `TRIAL`. Uses up `nodes` and `rows`.

    Differences are of first order within `kink` voxels of the source, which longer ones straddle.
    """
    distance = np.full(len(nodes), np.inf, np.float32)
    keys = np.full(len(sites) + _CHILDREN, np.inf, np.float32)
    queue = np.empty(len(sites), np.int32)
    places = np.full(len(sites), -1, np.int32)
    size = 0
    for n in range(len(sites)):
        if rows[n, TRIAL] < np.inf:
            size = _lower(keys, queue, places, size, n, rows[n, TRIAL])
    while size:
        accepted, front = queue[0], np.float64(keys[0])
        site = np.int64(sites[accepted])
        for position in range(starts[accepted], starts[accepted + 1]):
            _prefetch(nodes, links[position] >> 4)
        size = _remove_first(keys, queue, places, size)
        if size:
            _prefetch(links, starts[queue[0]])
            _prefetch(sites, queue[0])
        for position in range(starts[accepted], starts[accepted + 1]):
            user = np.int64(links[position]) >> 4
            n = max(nodes[user], 0)
            _prefetch(rows, COLUMNS * n)
            _prefetch(places, n)
            _prefetch(distance, 2 * site - user)
        distance[site], nodes[site] = front, -1
        smooth = kink * max(
            rows[accepted, FACE], rows[accepted, FACE + 1], rows[accepted, FACE + 2]
        )
        for position in range(starts[accepted], starts[accepted + 1]):
            link = np.int64(links[position])
            user, term = link >> 4, (link >> 1) & 7
            n = nodes[user]
            if n < 0 or rows[n, UPWIND + term] < np.inf:
                continue
            upwind = front
            if link & 1:
                behind = distance[2 * site - user]
                if smooth < behind < front:
                    upwind += (front - behind) / 3
                    rows[n, WEIGHT + term] *= 2.25
            rows[n, UPWIND + term] = upwind
            value = np.float32(_solve(rows, n, front))
            if value < rows[n, TRIAL]:
                rows[n, TRIAL] = value
                size = _lower(keys, queue, places, size, n, value)
        # Steps across faces reach into the gaps where barriers have cut a whole stencil away.
        for axis in range(3):
            for user in (site - strides[axis], site + strides[axis]):
                n = nodes[user]
                if n >= 0:
                    step = 0.5 * (rows[accepted, FACE + axis] + rows[n, FACE + axis])
                    value = np.float32(front + step)
                    if value < rows[n, TRIAL]:
                        rows[n, TRIAL] = value
                        size = _lower(keys, queue, places, size, n, value)
    return distance

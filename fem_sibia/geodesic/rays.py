"""Lengths of straight paths near the source, where finite differences cannot follow the cone.

Each is the length of a real path, and so a bound from above that the marching may still lower.
Where the tensor is constant it is exact.
"""

import numpy as np
from numpy.typing import NDArray

from fem_sibia.geodesic.stencils import product, visible
from fem_sibia.runtime.jit import serial

_RADIUS = 12.0
"""In millimetres, so that the marching beyond it converges under refinement."""
_FEWEST_STEPS = 4
_UNIFORM = 1e-3
"""The relative change of speed along a ray, below which it is taken for a geodesic."""
_PAIRS = 3e7
"""Of source and target that are tried. A source with a large surface has no sharp cone."""


def ball(axes: NDArray, sources: int) -> NDArray:
    """The voxel offsets (M, 3) within reach of a source, on a grid with these 3 x 3 axes."""
    radius = max(_RADIUS, _FEWEST_STEPS * np.linalg.norm(axes, axis=0).max())
    affordable = (_PAIRS / sources * abs(np.linalg.det(axes)) * 3 / (4 * np.pi)) ** (1 / 3)
    radius = min(radius, affordable) * (1 + 1e-4)
    half = (radius * np.linalg.norm(np.linalg.inv(axes), axis=1)).astype(int)
    offsets = np.indices(tuple(2 * half + 1)).reshape(3, -1).T - half
    return np.ascontiguousarray(offsets[np.linalg.norm(offsets @ axes.T, axis=1) <= radius])


@serial
def shoot(
    nodes: NDArray,
    shape: tuple,
    metric: NDArray,
    sources: NDArray,
    offsets: NDArray,
    bounds: NDArray,
) -> NDArray:
    """Lower `bounds` (N,) to the length of a straight path from one of the `sources` (S, 3).

    Returns the nodes whose path runs through a uniform medium.
    """
    uniform = np.zeros(len(bounds), np.bool_)
    strides = (shape[1] * shape[2], shape[2], 1)
    guess = np.full(len(bounds), np.inf, np.float32)
    best = np.zeros(len(bounds), np.int32)
    origin = np.full(len(bounds), -1, np.int64)
    for s in range(len(sources)):
        i, j, k = sources[s, 0], sources[s, 1], sources[s, 2]
        site = i * strides[0] + j * strides[1] + k
        for o in range(len(offsets)):
            x, y, z = offsets[o, 0], offsets[o, 1], offsets[o, 2]
            if 0 <= i + x < shape[0] and 0 <= j + y < shape[1] and 0 <= k + z < shape[2]:
                n = nodes[site + x * strides[0] + y * strides[1] + z]
                if n >= 0 and bounds[n] > 0:
                    squared = product(metric, n, (x, y, z), (x, y, z))
                    if squared < guess[n]:
                        guess[n], best[n], origin[n] = squared, o, site
    for n in range(len(bounds)):
        if origin[n] < 0:
            continue
        x, y, z = offsets[best[n], 0], offsets[best[n], 1], offsets[best[n], 2]
        if visible(nodes, strides, origin[n], x, y, z):
            samples = 2 * max(abs(x), abs(y), abs(z))
            length, local, change = 0.0, np.sqrt(guess[n]), 0.0
            for sample in range(samples):
                t = (sample + 0.5) / samples
                site = origin[n] + round(t * x) * strides[0] + round(t * y) * strides[1]
                pace = np.sqrt(product(metric, nodes[site + round(t * z)], (x, y, z), (x, y, z)))
                length, change = length + pace, max(change, abs(pace - local))
            bounds[n], uniform[n] = length / samples, change < _UNIFORM * local
    return uniform

"""The figures of a result, from its files alone, and so the same for a peer's."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage


def dice(first: NDArray, second: NDArray) -> float:
    total = int(np.count_nonzero(first) + np.count_nonzero(second))
    return 2 * int(np.count_nonzero(first & second)) / max(total, 1)


def distance_to(mask: NDArray, spacing: NDArray | None = None) -> NDArray:
    return ndimage.distance_transform_edt(~mask, spacing)


def least(costs: NDArray, count: int) -> NDArray:
    """A mask of so many entries of the lowest cost, with ties broken by chance."""
    shuffled = np.random.default_rng(0).permutation(costs.size)
    chosen = np.zeros(costs.size, bool)
    chosen[shuffled[np.argsort(costs.ravel()[shuffled], kind="stable")[:count]]] = True
    return chosen.reshape(costs.shape)

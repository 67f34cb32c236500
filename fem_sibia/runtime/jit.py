"""Numba, set up once: kernels that are cached in our own folder."""

from collections.abc import Callable
from typing import Any, Concatenate, cast

import numba
import numpy as np

from fem_sibia.runtime import caches, pool

# Every fast-math flag except the two that assume away NaN and infinity, which must stay visible.
_FAST = {"nsz", "arcp", "contract", "afn", "reassoc"}
_OPTIONS: dict[str, Any] = {"fastmath": _FAST, "error_model": "numpy", "no_cfunc_wrapper": True}

Part = tuple[int, int]


def serial[Kernel: Callable[..., Any]](function: Kernel) -> Kernel:
    """Compile a kernel that runs on one thread."""
    return cast(Kernel, caches.shared(numba.njit(nogil=True, **_OPTIONS)(function)))


def inline[Kernel: Callable[..., Any]](function: Kernel) -> Kernel:
    """Compile a small function into the kernels that call it."""
    return cast(Kernel, caches.shared(numba.njit(forceinline=True, **_OPTIONS)(function)))


def threaded[**P, T](
    function: Callable[Concatenate[Part, P], T],
) -> Callable[Concatenate[int, P], list[T]]:
    """Compile a kernel that loops over a part of a range.

    Call it with the range's length in place of the part, and get the value of each part. Numba's
    own parallel loops take three times as long to compile.
    """
    kernel = serial(function)

    def run(length: int, /, *arguments: P.args, **names: P.kwargs) -> list[T]:
        size = sum(x.size for x in arguments if isinstance(x, np.ndarray))
        return pool.spread(lambda part: kernel(part, *arguments, **names), length, size)

    return run

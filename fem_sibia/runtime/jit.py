"""Numba, set up once: kernels that are cached in our own folder."""

from collections.abc import Callable
from typing import Any, cast

import numba

from fem_sibia.runtime import caches

# Every fast-math flag except the two that assume away NaN and infinity, which must stay visible.
_FAST = {"nsz", "arcp", "contract", "afn", "reassoc"}
_OPTIONS: dict[str, Any] = {"fastmath": _FAST, "error_model": "numpy", "nogil": True}

prange = numba.prange
signed: Any = numba.int64
"""For the index of a `prange`, which is unsigned and would make a float of `i - 1`."""


def serial[Kernel: Callable[..., Any]](function: Kernel) -> Kernel:
    """Compile a kernel that runs on one thread."""
    return cast(Kernel, caches.shared(numba.njit(**_OPTIONS)(function)))


def inline[Kernel: Callable[..., Any]](function: Kernel) -> Kernel:
    """Compile a small function into the kernels that call it."""
    return cast(Kernel, caches.shared(numba.njit(forceinline=True, **_OPTIONS)(function)))


def threaded[Kernel: Callable[..., Any]](function: Kernel) -> Kernel:
    """Compile a kernel whose `prange` loops are spread over this rank's threads."""
    return cast(Kernel, caches.shared(numba.njit(parallel=True, **_OPTIONS)(function)))

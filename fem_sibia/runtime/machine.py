"""What this process may use of the machine: cores and memory, within a container's limits.

Only the standard library is imported here, since NumPy and BLAS read their settings from the
environment as they load. Only the command line changes the environment.
"""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from fem_sibia.errors import InputError

_ROOT = Path("/")
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8  # from glibc's malloc.h
_THREAD_VARIABLES = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS")


def threads() -> int:
    """Threads for this rank: the user's choice, or else its share of the available cores."""
    if chosen := _first_number(*_THREAD_VARIABLES):
        return chosen
    cores, ranks = len(_affinity()), local_ranks()
    # A launcher that binds ranks to cores has done the dividing already.
    bound = ranks > 1 and cores * ranks <= len(_affinity(os.getppid()))
    share = cores if bound else cores // ranks
    return max(1, int(min(share, _cpu_quota() / ranks)))


def use_threads(count: int | None) -> None:
    """For a process of our own, before NumPy loads: `count` threads, and one for BLAS."""
    if count:
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(count or threads())))
    # Our own threads share a matrix product, and BLAS's idle ones would spin beside them.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"):
        os.environ.setdefault(name, "1")


def tune_allocation() -> None:
    """For a process of our own, before NumPy loads: take as few fresh pages as can be."""
    import ctypes

    # Huge pages fill in the empty parts of a state, and virtual machines are slow to give them.
    os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")
    # glibc would map each large array afresh. From one heap, they reuse the pages of the last ones.
    with suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, -1)
        mallopt(_M_ARENA_MAX, 1)


def local_ranks() -> int:
    """How many ranks the launcher started on this node, known without starting MPI."""
    if count := _first_number(
        "MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "MV2_COMM_WORLD_LOCAL_SIZE"
    ):
        return count
    return _first_number("SLURM_STEP_TASKS_PER_NODE") or 1


def available_memory() -> int:
    """Bytes that this node can still give, within the limits of a container or a batch job."""
    try:
        free = _table(_ROOT / "proc/meminfo")["MemAvailable:"] * 1024
    except (OSError, KeyError):
        free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for group in _control_groups("memory"):
        for limit, usage, prefix in (
            ("memory.max", "memory.current", ""),
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
        ):
            with suppress(OSError, ValueError):  # no such file, or "max"
                room = int((group / limit).read_text()) - int((group / usage).read_text())
                # Cached files count as used, but the kernel gives them up on demand.
                held = _table(group / "memory.stat")
                room += sum(held.get(prefix + key, 0) for key in ("inactive_file", "active_file"))
                free = min(free, room)
    return max(free, 0)


def require_memory(bytes_needed: float, what: str, remedy: str) -> None:
    """Refuse work for which each rank of this node needs `bytes_needed` more than it has now."""
    needed, free = bytes_needed * local_ranks(), available_memory()
    if needed > free:
        raise InputError(
            f"{what} needs about {readable_size(needed)} of memory, "
            f"but {readable_size(free)} is available; {remedy}"
        )


def release_memory() -> None:
    """Give freed memory back to the system, which glibc's heap does not do by itself."""
    import ctypes

    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def readable_size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"


def _first_number(*variables: str) -> int | None:
    """The positive number that a variable starts with, as in "4", "4,2" or "4(x2)"."""
    for name in variables:
        text = os.environ.get(name, "").replace("(", ",").split(",")[0].strip()
        if text.isdecimal() and int(text) > 0:
            return int(text)
    return None


def _affinity(process: int = 0) -> set[int]:
    try:
        return os.sched_getaffinity(process)
    except (AttributeError, OSError):
        return set(range(os.cpu_count() or 1))


def _cpu_quota() -> float:
    """Cores' worth of time that a container allows."""
    cores = math.inf
    for group in _control_groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # no such file, or "max"
                quota, period = " ".join((group / name).read_text() for name in names).split()
                if int(quota) > 0:
                    cores = min(cores, math.ceil(int(quota) / int(period)))
    return cores


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's cgroup folders (version 1 or 2), and their parents, whose limits bind too."""
    try:
        lines = (_ROOT / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            top = _ROOT / "sys/fs/cgroup" / (controller if controllers else "")
            group = Path(path.lstrip("/"))
            yield from (top / part for part in (group, *group.parents))


def _table(path: Path) -> dict[str, int]:
    return {row[0]: int(row[1]) for row in map(str.split, path.read_text().splitlines())}

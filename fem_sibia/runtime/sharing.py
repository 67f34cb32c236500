"""A broadcast after which the ranks of a node hold one copy of each large array between them.

The arrays are mapped copy-on-write from a file in memory, so each rank may still change its own.
MPI's shared windows would have to be freed by all ranks together, and fill a container's /dev/shm.
"""

import mmap
import os
import pickle
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

_LARGE = 1 << 20
"""Bytes. A smaller array is simply sent."""


def broadcast(comm: "Comm", value: Any, root: int = 0) -> Any:
    """Collective: the `value` of rank `root`."""
    from mpi4py import MPI

    large: list[memoryview] = []

    def is_small(buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes < _LARGE:
            return True
        large.append(buffer.raw())
        return False

    rest = pickle.dumps(value, 5, buffer_callback=is_small) if comm.rank == root else None
    rest, sizes = comm.bcast((rest, [len(buffer) for buffer in large]), root)
    if not sizes:
        return value if comm.rank == root else pickle.loads(rest)
    order = int(comm.rank != root)
    node = comm.Split_type(MPI.COMM_TYPE_SHARED, order)
    leaders = comm.Split(int(node.rank > 0), order)
    buffers = []
    for n, size in enumerate(sizes):
        content = None
        if node.rank == 0:
            content = large[n] if comm.rank == root else bytearray(size)
            leaders.Bcast(content)
        buffers.append(_on_node(node, content, size))
    leaders.Free()
    node.Free()
    return pickle.loads(rest, buffers=buffers)


def _on_node(node: "Comm", content: Any, size: int) -> Any:
    """The first rank's `content`; a copy for each rank if they cannot open each other's files."""
    place = mapped = None
    with ExitStack() as files:
        with suppress(OSError, AttributeError):
            if node.rank == 0 and node.size > 1:
                file = files.enter_context(os.fdopen(os.memfd_create("fem-sibia"), "wb"))
                file.write(content)
                file.flush()
                place = f"/proc/{os.getpid()}/fd/{file.fileno()}", os.fstat(file.fileno())
        if place := node.bcast(place):
            mapped = _map(*place)
        if all(node.allgather(mapped is not None)):
            return mapped
    content = content if node.rank == 0 else bytearray(size)
    node.Bcast(content)
    return content


def _map(path: str, expected: os.stat_result) -> mmap.mmap | None:
    # In a container of its own, a rank may find another process under that number.
    with suppress(OSError):
        if os.path.samestat(Path(path).stat(), expected):
            with Path(path).open("rb") as file:
                return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
    return None

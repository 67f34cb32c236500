"""Work that one rank does for all, without starting MPI in a process that runs alone."""

import logging
import os
import sys
from collections.abc import Callable, Sequence
from logging.handlers import BufferingHandler
from typing import TYPE_CHECKING, Any

from fem_sibia.errors import SibiaError

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

_LAUNCHER_VARIABLES = ("PMI_SIZE", "PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_SIZE")


def world() -> "Comm | None":
    """For the public functions. Everywhere else, no communicator means this rank by itself."""
    if "mpi4py.MPI" not in sys.modules and not any(map(os.getenv, _LAUNCHER_VARIABLES)):
        return None
    from mpi4py import MPI

    return MPI.COMM_WORLD


def several(comm: "Comm | None") -> "Comm | None":
    """`comm` if it has more than one rank; otherwise None."""
    return comm if comm is not None and comm.size > 1 else None


def _broadcast(comm: "Comm", value: Any, root: int = 0) -> Any:
    """With pickle's protocol 5, which sends arrays of any size without copying them."""
    from mpi4py.util import pkl5

    return pkl5.Intracomm(comm).bcast(value, root)


def on_root[T](comm: "Comm | None", work: Callable[[], T]) -> T:
    """Collective: do `work` on rank 0, and give every rank its value or its error."""
    comm = several(comm)
    if comm is None:
        return work()
    if comm.rank > 0:
        value, failure = _broadcast(comm, None)
        if failure is not None:
            raise failure
        return value
    try:
        value = work()
    except (SibiaError, OSError) as error:
        _broadcast(comm, (None, error))
        raise
    except Exception as error:
        _broadcast(comm, (None, RuntimeError(f"rank 0 failed: {error!r}")))
        raise
    return _broadcast(comm, (value, None))[0]


def dealt[T](
    comm: "Comm | None", tasks: Sequence[Callable[[], T]], threads: bool = True
) -> list[T]:
    """Collective: share tasks among the ranks, and give each rank every value, or the first error.

    What a task logs on another rank is logged again on rank 0, which speaks for all. The first
    task is its own, so that is the one to write what it has heard. A single rank shares the tasks
    among its `threads`, which PETSc and the tape do not allow.
    """
    comm = several(comm)
    if comm is None:
        from fem_sibia.runtime import pool  # and NumPy, which --help does without

        return pool.together(tasks) if threads else [task() for task in tasks]
    package, outcomes = logging.getLogger("fem_sibia"), {}
    for n in range(comm.rank, len(tasks), comm.size):
        said = BufferingHandler(sys.maxsize)
        package.addHandler(said)
        try:
            value, failure = tasks[n](), None
        except (SibiaError, OSError) as error:
            value, failure = None, error
        finally:
            package.removeHandler(said)
        lines = [(r.levelno, r.getMessage()) for r in said.buffer] if comm.rank else []
        outcomes[n] = value, failure, lines
    values: list[Any] = []
    for n in range(len(tasks)):
        value, failure, lines = _broadcast(comm, outcomes.pop(n, None), n % comm.size)
        for level, line in lines if comm.rank == 0 else ():
            package.log(level, "%s", line)
        if failure is not None:
            raise failure
        values.append(value)
    return values

"""A call inside someone else's program, which leaves the process as it found it."""

import ctypes
import gc
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from fem_sibia.errors import SibiaError

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

_SIGACTION_BYTES = 256
"""More than a `struct sigaction` takes."""
_SET_BY_THREADPOOLCTL = "KMP_DUPLICATE_LIB_OK"
_first_process: int | None = None


def refuse_after_fork() -> None:
    """Neither threads nor MPI survive a fork, which would hang or end the child."""
    global _first_process
    _first_process = _first_process or os.getpid()
    if _first_process != os.getpid():
        raise SibiaError(
            "this process was forked from one that had called fem-sibia; start the workers with "
            'multiprocessing.get_context("spawn")'
        )


@contextmanager
def keeping_signal_handlers() -> Iterator[None]:
    """MPI and PETSc install theirs as they start, where Python's `signal` does not see them."""
    sigaction, saved = ctypes.CDLL(None).sigaction, {}
    for number in map(int, signal.valid_signals()):
        action = ctypes.create_string_buffer(_SIGACTION_BYTES)
        if sigaction(number, None, action) == 0:
            saved[number] = action
    try:
        yield
    finally:
        for number, action in saved.items():
            sigaction(number, action, None)


@contextmanager
def without_collection() -> Iterator[None]:
    """While libraries load, the garbage collector takes a quarter of the time and finds nothing."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def start_petsc(comm: "Comm | None") -> Any:
    """Starting it on the world is collective there, and some of its ranks may not be calling."""
    if "petsc4py.PETSc" not in sys.modules:
        with keeping_signal_handlers():
            from mpi4py import MPI

            # isort: split
            import petsc4py

            whole = MPI.COMM_WORLD.size == (1 if comm is None else comm.size)
            petsc4py.init(comm=None if whole else MPI.COMM_SELF)
    return sys.modules["petsc4py.PETSc"]


@contextmanager
def own_communicator(comm: "Comm | None") -> Iterator["Comm | None"]:
    """A duplicate, whose messages cannot be mistaken for the caller's."""
    if comm is None:
        yield None
        return
    duplicate = comm.Dup()
    yield duplicate
    # Not after an error, which the other ranks may not have met.
    if petsc := sys.modules.get("petsc4py.PETSc"):
        petsc.garbage_cleanup(duplicate)
    duplicate.Free()


@contextmanager
def own_threads() -> Iterator[None]:
    """One thread for BLAS, whose idle ones would spin beside ours."""
    unset = _SET_BY_THREADPOOLCTL not in os.environ
    from threadpoolctl import threadpool_limits

    if unset:
        os.environ.pop(_SET_BY_THREADPOOLCTL, None)
    with threadpool_limits(1, "blas"):
        yield

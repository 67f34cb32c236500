"""Ending a command that fails or is interrupted: one message, on any number of ranks."""

import os
import signal
import sys
import threading
import time
import traceback
from types import FrameType, TracebackType
from typing import Any, NoReturn, Self

from fem_sibia.cli.arguments import UsageError
from fem_sibia.errors import SibiaError
from fem_sibia.runtime.ranks import several, world

_GRACE = 1.0
"""Seconds in which ranks that fail together hear of each other, and rank 0 tidies up."""
_PETSC_OPTIONS = "PETSC_OPTIONS"


class Supervisor:
    """Context that turns whatever ends a command into a message and an exit `status`."""

    def __init__(self) -> None:
        ranks = several(world())
        # A communicator of its own, since other ranks may be inside any exchange on the world's.
        self._comm = ranks.Dup() if ranks else None
        self.rank = ranks.rank if ranks else 0
        self.status = 0
        self.verbose = False
        self._signal: int | None = None
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._handlers[number] = signal.signal(number, self._interrupt)
        # PETSc starts later, and would put a crash dump in the place of these handlers.
        self._petsc_options = os.environ.get(_PETSC_OPTIONS)
        os.environ[_PETSC_OPTIONS] = f"-no_signal_handler {self._petsc_options or ''}".strip()
        self._hook, sys.unraisablehook = sys.unraisablehook, self._unraisable
        return self

    def _interrupt(self, number: int, frame: FrameType | None) -> None:
        self._signal = number
        raise KeyboardInterrupt

    def _unraisable(self, event: Any) -> None:
        """An interrupt that lands in a destructor or a C callback is dropped: send it again."""
        if self._signal and event.exc_type is KeyboardInterrupt:
            threading.Timer(0.05, os.kill, (os.getpid(), self._signal)).start()
        else:
            self._hook(event)

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> bool:
        for number in self._handlers:
            signal.signal(number, signal.SIG_IGN)
        try:
            if isinstance(error, SystemExit) and not error.code:  # --help and --version
                return True
            if error is not None:
                self.status, message = self._explain(error)
                if self._comm:
                    self._end_all_ranks(message)
                print(message, file=sys.stderr)
            return True
        finally:
            sys.unraisablehook = self._hook
            os.environ.pop(_PETSC_OPTIONS, None)
            if self._petsc_options is not None:
                os.environ[_PETSC_OPTIONS] = self._petsc_options
            for number, handler in self._handlers.items():
                signal.signal(number, handler or signal.SIG_DFL)

    def _explain(self, error: BaseException) -> tuple[int, str]:
        details = "".join(traceback.format_exception(error)) if self.verbose else ""
        error = _cause(error)
        # Compiled code may have turned the interrupt into an error of its own.
        if self._signal or isinstance(error, KeyboardInterrupt):
            advice = "".join(f"; {note}" for note in getattr(error, "__notes__", []))
            return 128 + (self._signal or signal.SIGINT), f"{details}fem-sibia: interrupted{advice}"
        if isinstance(error, SibiaError):
            text = str(error)
        elif isinstance(error, MemoryError):
            text = "out of memory; use a coarser resolution, or a machine with more memory"
        elif isinstance(error, OSError) and error.strerror:
            text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
        elif isinstance(error, ModuleNotFoundError) and error.name in _SOLVER_STACK:
            text = f"{error.name} is missing; install fem-sibia with its extra `wheels`"
        else:
            text = (
                f"unexpected {type(error).__name__}: {error}; --verbose shows where, for a report"
            )
        line = " ".join(part.strip() for part in text.splitlines())
        return 2 if isinstance(error, UsageError) else 1, f"{details}fem-sibia: error: {line}"

    def _end_all_ranks(self, message: str) -> NoReturn:
        """The first rank to fail speaks, or the lowest of those that fail at the same moment."""
        comm = self._comm
        assert comm is not None
        speaks = not _heard(comm, range(comm.size))
        if speaks:
            notices = [comm.isend(None, rank) for rank in range(comm.size) if rank != self.rank]
            deadline = time.monotonic() + _GRACE
            while time.monotonic() < deadline:
                notices = [notice for notice in notices if not notice.Test()]
                time.sleep(0.02)
            speaks = not _heard(comm, range(self.rank))
        if not speaks:
            time.sleep(20 * _GRACE)  # the speaker ends this process long before
        print(message, file=sys.stderr, flush=True)
        time.sleep(0.2)  # a launcher drops the output that it has not yet forwarded
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add lines of its own
        world().Abort(self.status)  # type: ignore[union-attr]
        os._exit(self.status)


_SOLVER_STACK = ("dolfinx", "petsc4py", "mpi4py", "ufl", "basix", "ffcx")


def _heard(comm: Any, ranks: range) -> bool:
    # A probe may only make progress on a message that has arrived, and report it the next time.
    return any(comm.iprobe(source=rank) for _ in range(3) for rank in ranks)


def _cause(error: BaseException) -> BaseException:
    """Our own error, where PETSc has wrapped what a callback raised."""
    link: BaseException | None = error
    while link is not None:
        if isinstance(link, SibiaError | KeyboardInterrupt | MemoryError):
            return link
        link = link.__cause__
    return error

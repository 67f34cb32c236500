"""Commands of ours in processes of their own, a few at a time, so that none can stop another."""

import ctypes
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Generator, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import IO

_PROGRAM = (sys.executable, "-P", "-m", "fem_sibia")
_LAUNCHERS = ("PMI", "OMPI_", "HYDRA_", "HYDI_", "MPI_", "MV2_", "SLURM_")
"""How the variables begin that would make a process take itself for a rank."""
_SET_PARENT_DEATH_SIGNAL = 1
_PREFIX = "fem-sibia: error: "
_GRACE = 10.0
"""Seconds in which a process that is told to end may tidy up."""


def run_all(
    commands: Mapping[str, Sequence[str]],
    workers: int,
    fallbacks: Mapping[str, Sequence[str]] | None = None,
) -> Generator[tuple[str, str | None]]:
    """The name of each command as it ends, with its error if it failed. Closing it ends them.

    If a command fails and `fallbacks` has another of its name, that one runs in its place.
    """
    waiting, untried = list(commands.items()), dict(fallbacks or {})
    running: dict[str, tuple[subprocess.Popen, IO[bytes]]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                (name, words), log = waiting.pop(0), tempfile.TemporaryFile()  # noqa: SIM115
                running[name] = _start([*_PROGRAM, *words], log), log
            time.sleep(0.2)
            for name in [name for name, (x, _) in running.items() if x.poll() is not None]:
                process, output = running.pop(name)
                _signal([process], signal.SIGKILL)  # one that was killed leaves its children
                with output:
                    failure = _error(output, process.returncode) if process.returncode else None
                if failure and name in untried:
                    waiting.insert(0, (name, untried.pop(name)))
                else:
                    yield name, failure
    finally:
        _end([process for process, _ in running.values()])
        for _, output in running.values():
            output.close()


def _start(command: Sequence[str], log: IO[bytes]) -> subprocess.Popen:
    """In a process group of its own, by which its children are found."""
    prctl = ctypes.CDLL(None).prctl
    return subprocess.Popen(
        command,
        env={name: x for name, x in os.environ.items() if not name.startswith(_LAUNCHERS)},
        stdin=subprocess.DEVNULL,
        stdout=log,
        stderr=log,
        process_group=0,
        # An orphan would keep its folder locked against the next call.
        preexec_fn=lambda: prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGTERM),
    )


def _end(processes: Sequence[subprocess.Popen]) -> None:
    deadline = time.monotonic() + _GRACE
    try:
        _signal(processes, signal.SIGTERM)
        for process in processes:
            with suppress(subprocess.TimeoutExpired):
                process.wait(deadline - time.monotonic())
    finally:
        _signal(processes, signal.SIGKILL)
        for process in processes:
            process.wait()


def _signal(processes: Iterable[subprocess.Popen], number: int) -> None:
    for process in processes:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, number)


def _error(log: IO[bytes], status: int) -> str:
    log.seek(0)
    lines = log.read().decode(errors="replace").splitlines()
    if said := [line for line in lines if line.startswith(_PREFIX)]:
        return said[-1].removeprefix(_PREFIX)
    if status == -signal.SIGKILL:
        return "it was killed, most likely for want of memory"
    return f"it ended with the status {status}: {''.join(lines[-1:])}"

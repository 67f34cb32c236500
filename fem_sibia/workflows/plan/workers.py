"""Commands of ours in processes of their own, a few at a time, so that none can stop another."""

import ctypes
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import IO

_LAUNCHERS = ("PMI", "OMPI_", "HYDRA_", "HYDI_", "MPI_", "MV2_", "SLURM_")
"""How the variables begin that would make a process take itself for a rank."""
_SET_PARENT_DEATH_SIGNAL = 1
_PREFIX = "fem-sibia: error: "


def run_all(
    commands: Mapping[str, Sequence[str]], workers: int
) -> Iterator[tuple[str, str | None]]:
    """The name of each command as it ends, with its error if it failed."""
    environment = {name: x for name, x in os.environ.items() if not name.startswith(_LAUNCHERS)}
    waiting, prctl = list(commands), ctypes.CDLL(None).prctl
    running: dict[str, tuple[subprocess.Popen, IO[bytes]]] = {}
    with ExitStack() as stack:
        while waiting or running:
            while waiting and len(running) < workers:
                name = waiting.pop(0)
                log: IO[bytes] = stack.enter_context(tempfile.TemporaryFile())
                process = subprocess.Popen(
                    [sys.executable, "-P", "-m", "fem_sibia", *commands[name]],
                    env=environment,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    # An orphan would keep its folder locked against the next call.
                    preexec_fn=lambda: prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL),
                )
                running[name] = stack.enter_context(process), log
                stack.callback(process.kill)
            time.sleep(0.2)
            for name in [name for name, (x, _) in running.items() if x.poll() is not None]:
                process, log = running.pop(name)
                with log:
                    failure = _error(log, process.returncode) if process.returncode else None
                yield name, failure


def _error(log: IO[bytes], status: int) -> str:
    log.seek(0)
    lines = log.read().decode(errors="replace").splitlines()
    if said := [line for line in lines if line.startswith(_PREFIX)]:
        return said[-1].removeprefix(_PREFIX)
    if status == -signal.SIGKILL:
        return "it was killed, most likely for want of memory"
    return f"it ended with the status {status}: {''.join(lines[-1:])}"

"""A command that counts and checkpoints, and fails on request: `python toy_solver.py count ...`."""

import logging
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from fem_sibia import InputError, cli
from fem_sibia.cli.commands import Command
from fem_sibia.settings.base import Settings, option

logger = logging.getLogger("fem_sibia.count")


@dataclass(frozen=True, kw_only=True)
class CountSettings(Settings):
    steps: int = option(4, "steps to take")
    failing: tuple[int, ...] = option((), "ranks that fail at step 2")


def count(out, settings, stall, force, resume):
    from mpi4py import MPI

    from fem_sibia.io.runs.folder import RunFolder

    comm = MPI.COMM_WORLD
    flags = {"force": force, "resume": resume, "comm": comm}
    with RunFolder(out, command="count", settings=settings, inputs={}, **flags) as folder:
        state, _ = folder.load_checkpoint() or ({"ranks": []}, {})
        logger.info("counting")
        for step in range(len(state["ranks"]), settings.steps):
            if step == 2 and comm.rank in settings.failing:
                raise InputError(f"rank {comm.rank} gave up")
            if step == 2 and comm.rank == 0 and stall:
                Path("stalled").touch()
                time.sleep(200)
            state["ranks"].append(comm.allreduce(1))
            folder.save_checkpoint(state, {})
        return folder.finish(folder.record(metrics=state))


if __name__ == "__main__":
    cli.COMMANDS["count"] = Command(
        "count the ranks", {"--stall": {"action": "store_true"}}, CountSettings, resumes=True
    )
    cli.function = lambda name: count
    sys.exit(cli.main())

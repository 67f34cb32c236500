"""A command that counts and checkpoints, and fails on request: `python toy_solver.py count ...`."""

import logging
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from fem_sibia import InputError, cli
from fem_sibia.cli.arguments import add_output, add_settings, settings_from
from fem_sibia.settings.base import Settings, option

logger = logging.getLogger("fem_sibia.count")


@dataclass(frozen=True, kw_only=True)
class CountSettings(Settings):
    steps: int = option(4, "steps to take")
    failing: tuple[int, ...] = option((), "ranks that fail at step 2")


def add_arguments(parser):
    add_output(parser, resume=True)
    add_settings(parser, CountSettings)
    parser.add_argument("--stall", action="store_true")


def run(arguments):
    from mpi4py import MPI

    from fem_sibia.io.runs.folder import RunFolder

    comm, settings = MPI.COMM_WORLD, settings_from(arguments, CountSettings)
    flags = {"force": arguments.force, "resume": arguments.resume, "comm": comm}
    with RunFolder(arguments.out, command="count", settings=settings, inputs={}, **flags) as folder:
        state, _ = folder.load_checkpoint() or ({"ranks": []}, {})
        logger.info("counting")
        for step in range(len(state["ranks"]), settings.steps):
            if step == 2 and comm.rank in settings.failing:
                raise InputError(f"rank {comm.rank} gave up")
            if step == 2 and comm.rank == 0 and arguments.stall:
                Path("stalled").touch()
                time.sleep(200)
            state["ranks"].append(comm.allreduce(1))
            folder.save_checkpoint(state, {})
        return folder.finish(folder.record(metrics=state))


if __name__ == "__main__":
    cli.COMMANDS["count"] = "count the ranks"
    sys.modules["fem_sibia.cli.count"] = sys.modules[__name__]
    sys.exit(cli.main())

"""Whether a cohort's plans and forecasts are done, outdated or failed, and which to redo."""

import shlex
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from fem_sibia.errors import InputError
from fem_sibia.io.runs.folder import read_record
from fem_sibia.io.runs.staging import RECORD


def record_in(folder: Path, command: str) -> dict[str, Any] | None:
    """The metadata of the finished run in `folder`, if that is a run of `command`."""
    with suppress(InputError):
        if (record := read_record(folder / RECORD))["command"] == command:
            return record
    return None


def finished(folder: Path, command: str) -> dict[str, dict[str, Any]]:
    """The metadata of each finished run of `command` inside `folder`, by the run's name."""
    runs = sorted(path.parent for path in folder.glob(f"*/{RECORD}"))
    return {x.name: record for x in runs if (record := record_in(x, command))}


def flags(folder: Path, force: bool) -> list[str]:
    """A finished run is checked and kept. Of an unfinished one, what no longer fits is redone."""
    if force:
        return ["--force"]
    return ["--resume"] if (folder / RECORD).exists() else ["--resume", "--force"]


def chosen(redo: Collection[str], names: Iterable[str]) -> set[str]:
    """The `names` that `redo` asks for. A BIDS subject's name stands for its sessions too."""
    names, found = list(names), set()
    for wanted in redo:
        if not (own := {x for x in names if x == wanted or x.startswith(f"{wanted}_ses-")}):
            raise InputError(
                f"--redo names {wanted}, which is not among the patients; give a name from "
                "cohort.csv or forecasts.csv"
            )
        found |= own
    return found


def cells(folder: Path, is_finished: bool, failure: str | None, is_gone: bool) -> dict[str, Any]:
    """The status and the error of the run in `folder`. One that `is_gone` has lost its inputs."""
    if not (is_finished and failure):
        return {"status": "done" if is_finished else "failed", "error": failure}
    cause = failure.removesuffix("; pass --force to replace it")
    cause = cause.removeprefix(f"{folder} holds a finished run, but ")
    remedy = f"call again with --redo {shlex.quote(folder.name)} to redo it alone"
    remedy = f"remove {folder} to drop it" if is_gone else remedy
    return {"status": "outdated", "error": f"{cause}; {remedy}"}

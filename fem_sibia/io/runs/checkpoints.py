"""The checkpoint file: a solver's state, and what identifies the run that it belongs to."""

import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.io.files import replacing
from fem_sibia.io.text import plain

FORMAT_VERSION = 3
"""It keeps step with that of result.json, since both tell which defaults a run had."""

_RESTART = "start again with --force in place of --resume"


@dataclass(frozen=True, eq=False)
class Checkpoint:
    identity: dict[str, Any]
    """The run's command, settings, arguments and inputs, as in result.json."""
    state: dict[str, Any]
    arrays: dict[str, NDArray]
    warnings: list[str]
    format_version: int = FORMAT_VERSION


def write_checkpoint(path: Path, saved: Checkpoint) -> None:
    notes = {"format_version": FORMAT_VERSION, "identity": saved.identity}
    notes |= {"state": saved.state, "warnings": saved.warnings}
    members: dict[str, Any] = {f"array_{name}": array for name, array in saved.arrays.items()}
    text = json.dumps(plain(notes))
    with replacing(path, durable=True) as stream:
        np.savez(stream, notes=text, allow_pickle=False, **members)


def read_checkpoint(path: Path, out: Path) -> Checkpoint:
    """`out` is the run's folder, which errors name."""
    try:
        with path.open("rb") as stream, np.load(stream) as archive:
            notes = json.loads(archive["notes"].item())
            if (version := notes["format_version"]) in range(1, FORMAT_VERSION + 1):
                arrays = {n.removeprefix("array_"): archive[n] for n in archive if n != "notes"}
                identity, state, warnings = (notes[n] for n in ("identity", "state", "warnings"))
                return Checkpoint(identity, state, arrays, warnings, version)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise InputError(f"the checkpoint of {out} is damaged; {_RESTART}") from None
    raise InputError(
        f"the checkpoint of {out} has format_version {notes['format_version']}, and this "
        f"fem-sibia reads 1 to {FORMAT_VERSION}; upgrade fem-sibia, or {_RESTART}"
    )


def difference(then: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    """What keeps an earlier run from counting as this one. Inputs may move, but not change."""
    if then["command"] != now["command"]:
        return f"its command is {then['command']}, not {now['command']}"
    # A later release may have more settings, and one that has no effect is not recorded.
    settings = [name for name in then["settings"] if name in now["settings"]]
    for group, names in ("settings", settings), ("arguments", then["arguments"] | now["arguments"]):
        for name in names:
            before, after = then[group].get(name), now[group].get(name)
            if before != after:
                return f"{name} was {before} and is now {after}"
    # Format 1 did not read a tumor's parts.
    for role in then["inputs"] | {r: x for r, x in now["inputs"].items() if r != "parts"}:
        before, after = ([f["sha256"] for f in run["inputs"].get(role, [])] for run in (then, now))
        if before != after:
            changed = [f["path"] for f in now["inputs"].get(role, []) if f["sha256"] not in before]
            return f"the input {changed[0] if changed else role} has changed"
    return None

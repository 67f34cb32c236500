"""Settings from a TOML file, or from the result.json of an earlier run."""

from pathlib import Path
from typing import Any

from fem_sibia.errors import InputError
from fem_sibia.io.files import PathLike
from fem_sibia.io.text import read_json, read_toml
from fem_sibia.settings.base import Settings


def read_settings(path: PathLike, cls: type[Settings], command: str) -> dict[str, Any]:
    """The values that a file sets, each one checked."""
    if Path(path).suffix.lower() != ".json":
        values = read_toml(path)
        if list(values) == [command] and isinstance(values[command], dict):
            values = values[command]
    elif "format_version" in (values := read_json(path)):
        from fem_sibia.io.runs import read_record

        record = read_record(path)
        if record["command"] != command:
            raise InputError(f"{path} is from {record['command']}; give a run of {command}")
        values = record["settings"]
    try:
        return cls.validated(values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None

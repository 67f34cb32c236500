"""Settings from a TOML file, or from the result.json of an earlier run."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from fem_sibia.errors import InputError
from fem_sibia.io.files import PathLike
from fem_sibia.io.text import read_json, read_toml
from fem_sibia.settings.base import Settings


def read_settings(
    path: PathLike, cls: type[Settings], command: str, has_forms: bool = False
) -> dict[str, Any]:
    """The values that a file sets, each one checked. The new run may have forms of its own."""
    if Path(path).suffix.lower() != ".json":
        values = read_toml(path)
        if list(values) == [command] and isinstance(values[command], dict):
            values = values[command]
    elif "format_version" in (values := read_json(path)):
        from fem_sibia.io.runs.folder import read_record

        record = read_record(path)
        if record["command"] != command:
            raise InputError(f"{path} is from {record['command']}; give a run of {command}")
        if record.get("arguments", {}).get("forms") and not has_forms:
            raise InputError(
                f"{path} is from a run with a model of its caller's own, which no file of settings "
                "brings back; name its Python file with --model"
            )
        values = _recorded(record, cls)
    try:
        return cls.validated(values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _recorded(record: Mapping[str, Any], cls: type[Settings]) -> dict[str, Any]:
    """A record's settings, with those that its release did not have yet."""
    return cls.released(record["format_version"]) | record["settings"]


def resumed[S: Settings](settings: S, out: PathLike) -> S:
    """With the defaults that the run in `out` began with, where they have changed since."""
    from fem_sibia.io.runs.checkpoints import read_checkpoint
    from fem_sibia.io.runs.folder import read_record
    from fem_sibia.io.runs.staging import RECORD, Staging

    out = Path(out)
    if (path := Staging(out).checkpoint).is_file():
        saved = read_checkpoint(path, out)
        record = saved.identity | {"format_version": saved.format_version}
    elif (out / RECORD).is_file():
        record = read_record(out / RECORD)
    else:
        return settings
    then, options = _recorded(record, type(settings)), settings.options()
    changed = settings.released(record["format_version"])
    unset = [name for name in changed if getattr(settings, name) == options[name].default]
    return replace(settings, **{name: then[name] for name in unset})


def recorded_atlases(path: PathLike) -> list[str] | None:
    """The atlases of the run of `couple` that a settings file records; None if it is no record."""
    if Path(path).suffix.lower() != ".json" or "format_version" not in (record := read_json(path)):
        return None
    from fem_sibia.io.images.subjects import atlas_path, list_atlas
    from fem_sibia.io.runs.hashes import hashes_of
    from fem_sibia.io.runs.parameters import parse_atlas

    atlases = [parse_atlas(entry, Path(path).parent) for entry in record.get("atlases", [])]
    if not atlases:
        raise InputError(f"{path} does not say which atlas its run used; give --atlas")
    for atlas in atlases:
        if (place := atlas_path(atlas.path)) is None:
            continue
        if not place.exists():
            raise InputError(f"{path}: its atlas {place} is not there; give --atlas")
        if hashes_of(list_atlas(place).files) != atlas.sha256:
            raise InputError(f"{path}: its atlas {place} has changed since; give --atlas")
    return [atlas.path for atlas in atlases]

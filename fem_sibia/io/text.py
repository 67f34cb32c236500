"""Text, JSON and TOML files, as any editor saves them."""

import json
import math
import os
import tomllib
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import chardet

from fem_sibia.errors import InputError, SolverError
from fem_sibia.io.files import PathLike, open_input, replacing

_LARGEST = 64 << 20
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
"""A short table is too little evidence to tell one legacy code page from another."""


def read_text(path: PathLike) -> str:
    """The text of a file in Unicode or Windows-1252, with plain newlines."""
    with open_input(path) as stream:
        content = stream.read(_LARGEST + 1)
    if len(content) > _LARGEST:
        raise InputError(f"{path} is too large for a text input (over 64 MiB); check the path")
    found = chardet.detect(content, max_bytes=_LARGEST, include_encodings=_ENCODINGS)["encoding"]
    with suppress(UnicodeError):
        if found and "\0" not in (text := content.decode(found)):
            return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path} is not text in a known encoding; check the path, or save it as UTF-8")


def read_json(path: PathLike) -> dict[str, Any]:
    """A JSON object with no repeated key and only finite numbers."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for key, value in pairs:
            if key in values:
                raise InputError(f"{path}: the key '{key}' appears twice; keep one")
            values[key] = value
        return values

    content = _parsed(path, "JSON", partial(json.loads, object_pairs_hook=unique))
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold one JSON object, in braces")
    return content


def read_toml(path: PathLike) -> dict[str, Any]:
    """A TOML table with only finite numbers."""
    return _parsed(path, "TOML", lambda text: tomllib.loads(text + "\n"))


def _parsed(path: PathLike, language: str, parse: Callable[[str], Any]) -> Any:
    try:
        place = _first_not_finite(content := parse(read_text(path)))
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path} is not valid {language} ({error}); mend that") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply; check the path") from None
    if place:
        raise InputError(f"{path}: {place} is NaN or infinite; give a finite number")
    return content


def write_json(path: PathLike, content: Mapping[str, Any]) -> None:
    text = json.dumps(plain(content), indent=2) + "\n"
    with replacing(path, durable=True) as stream:
        stream.write(text.encode())


def plain(content: Mapping[str, Any]) -> dict[str, Any]:
    """A copy in JSON's own types. NaN and infinity are refused: they are never a result."""
    copy = json.loads(json.dumps(dict(content), default=_convert))
    if place := _first_not_finite(copy):
        raise SolverError(f"the computation gave no finite value for {place}; nothing was written")
    return copy


def _convert(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else os.fspath(value)


def _first_not_finite(value: Any, place: str = "") -> str | None:
    if isinstance(value, dict):
        items = [(f"{place}.{key}" if place else key, item) for key, item in value.items()]
    elif isinstance(value, list):
        items = [(f"{place}[{index}]", item) for index, item in enumerate(value)]
    else:
        return place if isinstance(value, float) and not math.isfinite(value) else None
    return next(filter(None, (_first_not_finite(item, name) for name, item in items)), None)

"""A record as a page may show it. Pages get passed on, and any name may be a patient's."""

import re
from collections.abc import Iterable, Mapping
from pathlib import PurePath
from typing import Any

_HIDDEN = "***"
_ANONYMOUS = re.compile(r"(gm|wm|csf|t1|t1ce|t2|flair|seg|tumor|brain|mask)\.(nii|nii\.gz|mgz)")
_ORDINARY = re.compile(r"[a-z]+|\d{1,3}")
"""A name that may as well be a word or a number of the sentence."""


def shareable(record: Mapping[str, Any]) -> dict[str, Any]:
    """Without the paths of the inputs and the names of the structures that were chosen."""
    inputs, settings = record.get("inputs") or {}, record.get("settings") or {}
    chosen = {key: names for key, names in settings.items() if key.endswith("roi") and names}
    roles = {file["path"]: role for role, files in inputs.items() for file in files}
    process = record.get("process") or {}
    typed = (re.sub(r"^--[\w-]+=", "", word) for word in process.get("command_line") or ())
    paths = [*roles, process.get("working_directory", ""), *(x for x in typed if "/" in x)]
    part = _any_of(part for path in paths for part in PurePath(path).parts if part != "/")
    alone = [part for path in roles for part in PurePath(path).parts[1:][-2:]]
    alone += [name for names in chosen.values() for name in names]
    path = rf"[./]*{part}(?:/(?:{part}(?!\w)|[^\s/:;,]+))+"
    pattern = re.compile(rf"(?<!\w)(?:{path}|{_any_of(alone)}(?!\w))")

    def mark(found: re.Match[str]) -> str:
        text, name = found[0], PurePath(found[0]).name
        if _ORDINARY.fullmatch(text) and not found.string.startswith(f"{text}:"):
            return text
        if _ANONYMOUS.fullmatch(name):
            return name
        own = {role for path, role in roles.items() if path.endswith("/" + text.lstrip("./"))}
        return f"[{own.pop()}]" if len(own) == 1 else _HIDDEN

    return {
        **record,
        "inputs": {
            role: [{key: x for key, x in file.items() if key != "path"} for file in files]
            for role, files in inputs.items()
        },
        "settings": settings | dict.fromkeys(chosen, _HIDDEN),
        "warnings": [pattern.sub(mark, text) for text in record.get("warnings") or ()],
    }


def _any_of(words: Iterable[str]) -> str:
    known = sorted(set(words) - {""}, key=len, reverse=True)
    return f"(?:{'|'.join(map(re.escape, known)) or '(?!)'})"

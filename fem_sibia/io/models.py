"""`--model FILE.py`: the one place where a user's Python file is executed."""

import runpy
import traceback
from dataclasses import replace
from pathlib import Path

from fem_sibia.errors import InputError, SibiaError
from fem_sibia.settings.forms import Forms


def read_forms(path: Path) -> Forms:
    """The `forms` that a file defines. The path must be a caller's own, and never a file's."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such model file")
    try:
        forms = runpy.run_path(str(path), run_name="model").get("forms")
    except Exception as error:
        lines = [
            x.lineno for x in traceback.extract_tb(error.__traceback__) if x.filename == str(path)
        ]
        cause = str(error) if isinstance(error, SibiaError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{path}{f', line {lines[-1]}' if lines else ''}: {cause}") from error
    if not isinstance(forms, Forms):
        raise InputError(f"{path} must define forms, as in forms = fem_sibia.Forms(reaction=...)")
    return replace(forms, source=path)

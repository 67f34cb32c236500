"""The models of a comparison, by their names."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fem_sibia.errors import InputError, SibiaError
from fem_sibia.io.files import PathLike
from fem_sibia.io.models import read_forms
from fem_sibia.settings.base import suggestion
from fem_sibia.settings.forms import LAWS, Forms
from fem_sibia.workflows.forecast.followup import chosen_model
from fem_sibia.workflows.tumor.models import ChosenModel

type Models = Sequence[PathLike] | Mapping[str, PathLike | Forms]


def read(given: Models) -> dict[str, ChosenModel]:
    """Each model as a rank solves it by itself. A file is named without its folder."""
    if isinstance(given, Mapping):
        named = [(str(name), x) for name, x in given.items()]
    else:
        listed: Sequence[Any] = given if isinstance(given, list | tuple) else [given]
        if not all(isinstance(x, str | os.PathLike) for x in listed):
            raise InputError(
                "model must be a list of laws and files, or a dict that gives each Forms a name, "
                'as in {"mine": forms, "gompertz": "gompertz"}'
            )
        named = [(Path(x).name, x) for x in listed]
    if len(named) < 2:
        raise InputError("a comparison needs two models or more, as in --model gompertz allee")
    models: dict[str, ChosenModel] = {}
    for name, model in named:
        if name in models:
            raise InputError(f"two models are called {name}; leave one out, or rename its file")
        law, forms = _law_and_forms(model)
        with blaming(name):
            models[name] = chosen_model(law, forms)
    return models


def _law_and_forms(model: PathLike | Forms) -> tuple[str, Forms | None]:
    if isinstance(model, Forms):
        return LAWS[0], model
    if (word := str(model)).lower().endswith(".py"):
        return LAWS[0], read_forms(Path(word))
    if word not in LAWS:
        raise InputError(f"a model cannot be {word!r}; {suggestion(word, [*LAWS, 'FILE.py'])}")
    return word, None


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Say which model an error is about."""
    try:
        yield
    except SibiaError as error:
        raise type(error)(f"the model {name}: {error}") from error

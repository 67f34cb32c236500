"""parameters.json: a tumor's seed and coefficients, and the brain that they belong to."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from fem_sibia.errors import InputError
from fem_sibia.growth.model import Levels, Model, Seed, Tumor
from fem_sibia.io.files import PathLike
from fem_sibia.io.text import read_json, write_json
from fem_sibia.settings.base import suggestion
from fem_sibia.settings.couple import DEFAULT_ATLAS
from fem_sibia.settings.forms import GROWTH_FORMS

FORMAT_VERSION = 2
"""Version 1 lacks sulci, mass_effect and the thresholds, whose defaults mean what it did."""

UNITS = {
    "time": "the tumor's age at the scan",
    "rho": "1/time",
    "diffusivity": "mm^2/time",
    "anisotropic_diffusivity": "mm^2/time",
    "grey_growth": "ratio to white matter",
    "grey_diffusion": "ratio to white matter",
    "sulci": "share of grey matter",
    "mass_effect": "logarithm of the core's swelling",
    "threshold": "concentration",
    "core_threshold": "concentration",
    "resolution": "mm",
    "centre": "mm, RAS of the atlas",
    "sigma": "mm",
    "weight": "concentration",
}
_LARGEST: dict[str, float] = {
    "rho": 100,
    "diffusivity": 1e4,
    "anisotropic_diffusivity": 1e4,
    "resolution": 16,
}
_LARGEST |= {"sulci": 1, "mass_effect": 12, "threshold": 1, "core_threshold": 1}
_MODEL = [item.name for item in fields(Model)]
_ABSENT = {"grey_growth": 0.2, "grey_diffusion": 0.1, "sulci": 0.0}
"""What a file without these keys has always meant."""
_LEVELS = [item.name for item in fields(Levels)]
_KEYS = ["format_version", "units", *_MODEL, *_LEVELS]
_KEYS += ["own_forms", "resolution", "atlas", "tensor", "seed"]


@dataclass(frozen=True, kw_only=True)
class AtlasReference:
    path: str = DEFAULT_ATLAS
    """A relative path starts at the folder of the file that holds it."""
    sha256: tuple[str, ...] = ()
    scheme: str | None = None
    labels: str | None = None


@dataclass(frozen=True, eq=False)
class Parameters:
    tumor: Tumor
    atlas: AtlasReference
    tensor: str | None = None
    """A file of the tensors T themselves, already weighted, in MRtrix's convention."""


def write_parameters(path: PathLike, parameters: Parameters) -> None:
    tumor, seed = parameters.tumor, parameters.tumor.seed
    gaussians = [
        {"centre": centre, "sigma": sigma, "weight": weight}
        for centre, sigma, weight in zip(seed.centres, seed.sigmas, seed.weights, strict=True)
    ]
    content = {"format_version": FORMAT_VERSION, "units": UNITS, **asdict(tumor.model)}
    content |= asdict(tumor.levels)
    content |= {"own_forms": tumor.own_forms} if tumor.own_forms else {}
    content |= {"resolution": tumor.resolution, "atlas": asdict(parameters.atlas)}
    write_json(path, content | {"tensor": parameters.tensor, "seed": gaussians})


def read_parameters(path: PathLike) -> Parameters:
    content = read_json(path)
    if "command" in content:
        raise InputError(f"{path} is the record of a run; give the parameters.json beside it")
    try:
        return _parse(content, Path(path).parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parse(content: dict[str, Any], folder: Path) -> Parameters:
    if content.get("format_version", FORMAT_VERSION) not in (1, FORMAT_VERSION):
        raise InputError(
            f"its format_version is {content['format_version']!r}, and this fem-sibia reads "
            f"the numbers 1 and {FORMAT_VERSION}; correct it, or upgrade fem-sibia"
        )
    _check_keys(content, "the file", _KEYS, ["format_version", "rho", "diffusivity", "seed"])
    units = content.get("units", {})
    _check_keys(units, "units", list(UNITS), [])
    for name, unit in units.items():
        if unit != UNITS[name]:
            raise InputError(f"the unit of {name} must be '{UNITS[name]}'; convert the value")
    model = Model(**_ABSENT | {name: _number(content, name) for name in _MODEL if name in content})
    resolution = _number(content, "resolution", 0.1) if "resolution" in content else 1.0
    levels = Levels(**{n: _number(content, n, 1e-3) for n in _LEVELS if content.get(n) is not None})
    if levels.core_threshold and levels.core_threshold <= (levels.threshold or 1):
        raise InputError("core_threshold needs a threshold below it")

    own = content.get("own_forms", [])
    if not (isinstance(own, list) and all(name in GROWTH_FORMS for name in own)):
        raise InputError(f"own_forms must be a list of some of {', '.join(GROWTH_FORMS)}")

    gaussians = content["seed"]
    if not isinstance(gaussians, list):
        raise InputError("seed must be a list of Gaussians, each with centre, sigma and weight")
    for n, gaussian in enumerate(gaussians):
        names = ["centre", "sigma", "weight"]
        _check_keys(gaussian, f"seed[{n}]", names, names)
        centre = gaussian["centre"]
        if not (isinstance(centre, list) and len(centre) == 3 and all(map(_is_number, centre))):
            raise InputError(f"the centre of seed[{n}] must be three numbers, not {centre!r}")
    seed = Seed(
        np.array([gaussian["centre"] for gaussian in gaussians], float).reshape(-1, 3),
        np.array([_number(gaussian, "sigma", 0.01) for gaussian in gaussians]),
        np.array([_number(gaussian, "weight") for gaussian in gaussians]),
    )

    reference = parse_atlas(content.get("atlas") or {}, folder)
    tensor = _located(_text(content, "tensor"), folder)
    return Parameters(Tumor(model, seed, resolution, levels, tuple(own)), reference, tensor)


def parse_atlas(atlas: Any, folder: Path) -> AtlasReference:
    """An atlas as a file in `folder` names it."""
    atlas = {"path": atlas} if isinstance(atlas, str) else atlas
    _check_keys(atlas, "atlas", [item.name for item in fields(AtlasReference)], [])
    hashes, path = atlas.get("sha256", []), _text(atlas, "path")
    if not isinstance(hashes, list):
        raise InputError("the atlas's sha256 must be a list")
    if path == "":
        raise InputError(f"the atlas's path is empty; give it, or {DEFAULT_ATLAS}")
    return AtlasReference(
        path=DEFAULT_ATLAS if path is None or path == DEFAULT_ATLAS else str(folder / path),
        sha256=tuple(hashes),
        scheme=_text(atlas, "scheme"),
        labels=_text(atlas, "labels"),
    )


def _check_keys(table: Any, name: str, known: list[str], required: list[str]) -> None:
    if not isinstance(table, dict):
        raise InputError(f"{name} must be an object with the keys {', '.join(known)}")
    for key in table:
        if key not in known:
            raise InputError(f"unknown key '{key}' in {name}; {suggestion(key, known)}")
    for key in required:
        if key not in table:
            raise InputError(f"{name} lacks the key '{key}'; add it")


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _number(table: Mapping[str, Any], name: str, least: float = 0.0) -> float:
    value, most = table[name], _LARGEST.get(name, 100)
    if not _is_number(value) or not least <= value <= most:
        raise InputError(f"{name} must be a number from {least:g} to {most:g}, not {value!r}")
    return float(value)


def _text(table: Mapping[str, Any], name: str) -> str | None:
    if not isinstance(table.get(name), str | None):
        raise InputError(f"{name} must be text or null, not {table[name]!r}")
    return table.get(name)


def _located(path: str | None, folder: Path) -> str | None:
    return path and str(folder / path)

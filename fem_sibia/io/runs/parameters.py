"""parameters.json: a tumor's seed and coefficients, and the brain that they belong to."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fem_sibia.errors import InputError
from fem_sibia.growth.model import Levels, Model, Seed, Tumor
from fem_sibia.growth.treatment import KINDS, Treatment
from fem_sibia.imaging.image import Image
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.volumes import read_image, write_image
from fem_sibia.io.text import read_json, write_json
from fem_sibia.settings.base import suggestion
from fem_sibia.settings.couple import DEFAULT_ATLAS
from fem_sibia.settings.forms import GROWTH_FORMS, LAWS

FORMAT_VERSION = 4
"""Version 1 lacks sulci, mass_effect and the thresholds, whose defaults mean what it did. Version 2
lacks days, the start and the treatments, and version 3 the model, its parameters, the herniation,
the clearance and the quiescence. A file is written in the earliest version from 2 on that can
hold its content."""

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
_IN_DAYS = {"time": "day", "radiosensitivity": "1/Gy", "kill_rate": "1/time"}
_SINCE_4 = {
    "herniation": "share of a hemisphere's excess of swelling",
    "clearance_days": "day",
    "quiescence": "share of crowded cells",
}
_LARGEST: dict[str, float] = {
    "rho": 100,
    "diffusivity": 1e4,
    "anisotropic_diffusivity": 1e4,
    "resolution": 16,
}
_LARGEST |= {"sulci": 1, "mass_effect": 12, "herniation": 1, "threshold": 1, "core_threshold": 1}
_LARGEST |= {"quiescence": 1}
_MODEL = [item.name for item in fields(Model) if item.name not in ("treatments", "parameters")]
_ABSENT = {"grey_growth": 0.2, "grey_diffusion": 0.1, "sulci": 0.0}
"""What a file without these keys has always meant."""
_LEVELS = [item.name for item in fields(Levels)]
_KEYS = ["format_version", "units", *_MODEL, *_LEVELS]
_KEYS += ["own_forms", "resolution", "atlas", "tensor", "seed", "start", "treatments"]
_KEYS += ["model", "parameters"]


@dataclass(frozen=True, kw_only=True)
class AtlasReference:
    path: str = DEFAULT_ATLAS
    """A relative path starts at the folder of the file that holds
it."""
    sha256: tuple[str, ...] = ()
    scheme: str | None = None
    labels: str | None = None


@dataclass(frozen=True, eq=False)
class Parameters:
    tumor: Tumor
    atlas: AtlasReference
    tensor: str | None = None
    """A file of the tensors T themselves, already weighted, in MRtrix's convention."""
    start: str | None = None
    """An image of the tumor at time 0, in place of the seed."""
    in_days: bool = False


def write_parameters(path: PathLike, parameters: Parameters) -> None:
    tumor, seed = parameters.tumor, parameters.tumor.seed
    gaussians = [
        {"centre": centre, "sigma": sigma, "weight": weight}
        for centre, sigma, weight in zip(seed.centres, seed.sigmas, seed.weights, strict=True)
    ]
    content: dict[str, Any] = {"format_version": 2, "units": UNITS}
    content |= {name: getattr(tumor.model, name) for name in _MODEL if name in UNITS}
    if parameters.in_days:
        content |= {"format_version": 3, "units": UNITS | _IN_DAYS}
        content |= {name: getattr(tumor.model, name) for name in _MODEL if name in _IN_DAYS}
        content |= {"start": parameters.start, "treatments": []}
    for n, course in enumerate(tumor.model.treatments, 1):
        name = course.image and f"treatment_{n}.nii.gz"
        content["treatments"].append(vars(course) | {"image": name})
        if name and course.image:
            write_image(Path(path).with_name(name), course.image)
    content |= asdict(tumor.levels)
    content |= {"own_forms": tumor.own_forms} if tumor.own_forms else {}
    if tumor.law != LAWS[0] or tumor.model.parameters or "species" in tumor.own_forms:
        content |= {"format_version": FORMAT_VERSION, "model": tumor.law, "parameters": {}}
    for name in filter(partial(getattr, tumor.model), _SINCE_4):
        content["units"] = content["units"] | {name: _SINCE_4[name]}
        content |= {"format_version": FORMAT_VERSION, name: getattr(tumor.model, name)}
    for name, value in tumor.model.parameters.items():
        content["parameters"][name] = value
        if isinstance(value, Image):
            content["parameters"][name] = f"parameter_{name}.nii.gz"
            write_image(Path(path).with_name(content["parameters"][name]), value)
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
    if content.get("format_version", FORMAT_VERSION) not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"its format_version is {content['format_version']!r}, and this fem-sibia reads "
            f"the numbers 1 to {FORMAT_VERSION}; correct it, or upgrade fem-sibia"
        )
    _check_keys(content, "the file", _KEYS, ["format_version", "rho", "diffusivity"])
    units = content.get("units", {})
    _check_keys(units, "units", list(UNITS | _IN_DAYS | _SINCE_4), [])
    in_days = units.get("time") == "day"
    known = _SINCE_4 | _IN_DAYS | UNITS | (_IN_DAYS if in_days else {})
    for name, unit in units.items():
        if unit != known[name]:
            raise InputError(f"the unit of {name} must be '{known[name]}'; convert the value")
    courses = content.get("treatments", [])
    if not isinstance(courses, list) or (courses and not in_days):
        raise InputError("treatments must be a list, and need 'day' as the unit of time")
    numbers = _ABSENT | {name: _number(content, name) for name in _MODEL if name in content}
    treatments, values = tuple(_treatment(x, folder) for x in courses), _values(content, folder)
    model = Model(treatments=treatments, parameters=values, **numbers)
    if (law := _text(content, "model") or LAWS[0]) not in LAWS:
        raise InputError(
            f"its model cannot be {law!r}; {suggestion(law, LAWS)}. A Python file is run only if "
            "--model names it"
        )
    resolution = _number(content, "resolution", 0.1) if "resolution" in content else 1.0
    levels = Levels(**{n: _number(content, n, 1e-3) for n in _LEVELS if content.get(n) is not None})
    if levels.core_threshold and levels.core_threshold <= (levels.threshold or 1):
        raise InputError("core_threshold needs a threshold below it")

    own = content.get("own_forms", [])
    if not (isinstance(own, list) and all(name in GROWTH_FORMS for name in own)):
        raise InputError(f"own_forms must be a list of some of {', '.join(GROWTH_FORMS)}")

    gaussians = content.get("seed", [])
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
    tumor, start = Tumor(model, seed, resolution, levels, tuple(own), law), _text(content, "start")
    return Parameters(tumor, reference, tensor, _located(start, folder), in_days)


def _values(content: Mapping[str, Any], folder: Path) -> dict[str, float | Image]:
    """The law's own parameters."""
    given = content.get("parameters", {})
    if not isinstance(given, dict):
        raise InputError("parameters must be an object, with a number or an image for each name")
    for name, value in given.items():
        if not (isinstance(value, str) or (_is_number(value) and abs(value) < 1e300)):
            raise InputError(f"the parameter {name} must be a number or an image, not {value!r}")
    return {n: read_image(folder / x) if isinstance(x, str) else float(x) for n, x in given.items()}


def _treatment(entry: Any, folder: Path) -> Treatment:
    _check_keys(entry, "a treatment", [x.name for x in fields(Treatment)], ["kind", "start", "end"])
    kind, start, end = (entry[name] for name in ("kind", "start", "end"))
    if kind not in KINDS or not (_is_number(start) and _is_number(end) and start <= end):
        raise InputError(f"a treatment must be one of {', '.join(KINDS)}, from a start to an end")
    if not (path := _located(_text(entry, "image"), folder)) and kind != "chemotherapy":
        raise InputError(f"{kind} needs an image, of its cavity or its dose")
    fractions = round(_number(entry, "fractions", 1)) if "fractions" in entry else 1
    return Treatment(kind, start, end, read_image(path) if path else None, fractions)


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

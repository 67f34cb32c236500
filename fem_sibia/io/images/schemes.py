"""Label schemes: what each number of a segmentation means, and how that is told."""

import logging
import re
from collections.abc import Collection, Iterable
from functools import cache
from pathlib import Path

import numpy as np

from fem_sibia.errors import InputError
from fem_sibia.imaging.anatomy import TISSUES
from fem_sibia.imaging.image import Image
from fem_sibia.imaging.lesions import CORE_ROLES, TUMOR_ROLES, enclosure
from fem_sibia.runtime.journal import note_reading

logger = logging.getLogger(__name__)

Meanings = dict[int, str]
"""The role of each label."""

_ROLES = (*TISSUES, *TUMOR_ROLES, "cavity", "background")
_EXAMPLE = "gm=2,wm=3,csf=1,tumor=4+5"
_LARGEST_LABEL = 1_000_000
_WITHIN = 0.1
"""A label lies within the tumor if its `enclosure` exceeds the outermost label's by this much.

In 24 real segmentations, oedema was always the outermost, and every label of a core exceeded it by
0.13 or more.
"""
_SPECK_ML = 0.1
"""Less oedema than this may fill a pit in the core's surface, and refutes no scheme."""

SCHEMES = {
    "brats2021": "necrosis=1,oedema=2,enhancing=4",
    "brats2023": "necrosis=1,oedema=2,enhancing=3",
    "brats2024": "necrosis=1,oedema=2,enhancing=3,cavity=4",
    "decathlon": "oedema=1,necrosis=2,enhancing=3",
    "hdglio": "oedema=1,enhancing=2",
    "proteas": "necrosis=1,enhancing=2,oedema=3",
    "deepbratumia": "enhancing=1,necrosis=2,oedema=3",
    "gliodil": "enhancing=1,oedema=2+3,necrosis=4",
    "glia": "necrosis=1,oedema=2,enhancing=4,gm=5,wm=6,csf=7+8",
    "fast": "csf=1,gm=2,wm=3",
    "freesurfer": (
        "gm=3+8-13+17-20+26+27+42+47-56+58+59+80-82+172+183+184+1000-2999+11100-12300,"
        "wm=2+7+16+25+28+34+41+46+57+60+66+77-79+85+99+173-175+178+192+250-255+267+3000-5002"
        "+13100-14175,"
        "csf=1+4-6+14+15+24+29-31+40+43-45+61-63+72+122+257+520,"
        # The rest of the head, as SAMSEG and CHARM label it.
        "background=118-121+123-135+165+258+259+262+501-517+530+902+907-916+930"
    ),
}

# The challenge's own file names tell the years in which label 4 is tumor from the later ones.
_NAMED = {
    r"brats(17|18|19|20|2021)_": ("brats2021",),
    r"brats-gli-": ("brats2023", "brats2024"),
    r"brats-(men|met|ssa)-": ("brats2023",),
    r"recurrence_preop\.": ("brats2024",),  # PredictGBM
}


def parse_labels(text: str) -> Meanings:
    """Read a mapping such as `gm=2,wm=3,csf=1,tumor=4+5,background=10-12`."""
    meanings: Meanings = {}
    for entry in text.split(","):
        role, _, numbers = (part.strip().lower() for part in entry.partition("="))
        if role not in _ROLES:
            raise InputError(
                f"labels {text!r}: {role!r} is none of {', '.join(_ROLES)}; write as in {_EXAMPLE}"
            )
        for term in numbers.split("+"):
            match = re.fullmatch(r"\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?", term)
            first, last = (int(match[1]), int(match[2] or match[1])) if match else (1, 0)
            if not first <= last <= _LARGEST_LABEL:
                raise InputError(
                    f"labels {text!r}: {term!r} is not a label or a range; write as in {_EXAMPLE}"
                )
            for label in range(first, last + 1):
                if meanings.setdefault(label, role) != role:
                    raise InputError(
                        f"labels {text!r}: {label} is both {meanings[label]} and {role}; "
                        "give each label one meaning"
                    )
    if meanings.pop(0, "background") != "background":
        raise InputError(f"labels {text!r}: 0 is always the background; leave it out")
    return meanings


def spell(meanings: Meanings, present: list[int]) -> str:
    """The meanings of the labels that are `present`, as `parse_labels` reads them."""
    own = {role: having(meanings, [role], present) for role in _ROLES}
    return ",".join(f"{role}={'+'.join(map(str, x))}" for role, x in own.items() if x)


def having(meanings: Meanings, roles: Collection[str], present: list[int]) -> list[int]:
    """Those of the labels that are `present` which have one of the `roles`."""
    return [label for label in present if meanings.get(label) in roles]


def listed(labels: list[int]) -> str:
    """The first few labels, for a message."""
    words = [str(label) for label in labels]
    return ", ".join(words if len(words) <= 8 else [*words[:8], "..."])


def stated(
    path: Path, present: list[int], scheme: str | None, labels: str | None, flags: str
) -> Meanings | None:
    """The meanings that the user gave by a `scheme` or by `labels`; None if neither was given."""
    if scheme is not None and labels is not None:
        raise InputError(f"{path}: both {flags}scheme and {flags}labels were given; keep one")
    if scheme is None:
        return None if labels is None else parse_labels(labels)
    if scheme not in SCHEMES:
        raise InputError(f"{path}: no scheme is called {scheme!r}; use {', '.join(SCHEMES)}")
    if unknown := [label for label in present if label not in _table(scheme)]:
        raise InputError(
            f"{path}: the scheme {scheme} has no label {listed(unknown)}; choose another "
            f"{flags}scheme, or give {flags}labels as in {_EXAMPLE}"
        )
    return _table(scheme)


def fits(scheme: str, present: list[int]) -> bool:
    """Whether a scheme has a meaning for every label that is `present`."""
    # FreeSurfer's table covers most small numbers, so it also has to show in what is present.
    if scheme == "freesurfer" and not (41 in present or any(n >= 1000 for n in present)):
        return False
    return _table(scheme).keys() >= set(present)


def infer_tissues(path: Path, present: list[int], flags: str) -> Meanings:
    """The scheme of an image of tissues, if the labels that are `present` leave no doubt."""
    return _noted(path, present, _candidates(path, present, "wm", flags))


def infer_tumor(path: Path, image: Image, present: list[int], flags: str, needed: str) -> Meanings:
    """The scheme of a tumor's label `image`, by its labels, its file's name and its shapes.

    `needed` is the finest part that has to be certain: "tumor", "core" or "enhancing". Finer
    parts that are in doubt are not told apart.
    """
    names = _candidates(path, present, "oedema", flags)
    whole = having(_table(names[0]), TUMOR_ROLES, present)
    if present == [1] or (len(whole) == len(present) == 1 and names[0] not in _named(path)):
        return dict.fromkeys(present, "tumor")
    depths = _depths(image, whole)
    oedema = {name: tuple(having(_table(name), ["oedema"], whole)) for name in names}
    if len(set(oedema.values())) > 1:
        # Nearly every tumor has oedema, so only the commonest schemes count for one without.
        names = [x for x in names if oedema[x] or x.startswith("brats")]
        names = [x for x in names if not _is_within(depths, oedema[x])] or names
    if len({oedema[name] for name in names}) > 1:
        if needed == "tumor":
            return _table(names[0]) | dict.fromkeys(whole, "tumor")
        readings = {_coarse(whole, oedema[name]): name for name in reversed(names)}
        choices = " or ".join(f"{x} (as in {name})" for x, name in reversed(readings.items()))
        raise InputError(
            f"{path}: its labels ({listed(present)}) and their shapes leave in doubt which is the "
            f"tumor's core; give {flags}scheme, or {flags}labels {choices}"
        )

    enhancing = {name: tuple(having(_table(name), ["enhancing"], whole)) for name in names}
    names = [x for x in names if enhancing[x]] or names
    meanings = _noted(path, present, names)
    if len({enhancing[name] for name in names}) == 1:
        return meanings
    if needed == "enhancing":
        raise InputError(
            f"{path}: its labels are {_coarse(whole, oedema[names[0]])}, but leave in doubt which "
            f"of them enhances; give {flags}scheme {' or '.join(names)}"
        )
    return meanings | dict.fromkeys(having(meanings, CORE_ROLES, whole), "core")


def check_shapes(
    path: Path, image: Image, present: list[int], meanings: Meanings, flags: str
) -> None:
    """Refuse `meanings` by which the oedema of a label `image` would lie within its core."""
    whole, oedema = having(meanings, TUMOR_ROLES, present), having(meanings, ["oedema"], present)
    if not 0 < len(oedema) < len(whole) or not _is_within(depths := _depths(image, whole), oedema):
        return
    outer = min(depths, key=depths.__getitem__)
    inner = np.count_nonzero(np.isin(image.data, [x for x in whole if x != outer]))
    if inner * image.grid.voxel_volume / 1000 >= _SPECK_ML:
        cavity = spell(meanings, having(meanings, ["cavity"], present))
        mended = ",".join(filter(None, [_coarse(whole, [outer]), cavity]))
        raise InputError(
            f"{path}: label {listed(oedema)} is to be oedema, but label {outer} surrounds it, as "
            f"oedema does a core; give {flags}labels {mended} if that is what they are, or "
            f"{flags}labels {_coarse(whole, [])} to tell no core from oedema"
        )


def _depths(image: Image, labels: list[int]) -> dict[int, float]:
    """For each of a tumor's labels, how far it lies within the others."""
    data = image.with_data(image.data * np.isin(image.data, labels)).cropped().data
    return {x: enclosure(data == x, (data > 0) & (data != x)) for x in labels}


def _is_within(depths: dict[int, float], labels: Iterable[int]) -> bool:
    """Whether there are `labels`, and all of them lie deeper than the outermost one."""
    return min((depths[x] for x in labels), default=0) > min(depths.values()) + _WITHIN


def _coarse(whole: list[int], oedema: Iterable[int]) -> str:
    """The value of `--labels` that tells only the core from the `oedema`."""
    outer = dict.fromkeys(oedema, "oedema")
    return spell(dict.fromkeys(whole, "core" if outer else "tumor") | outer, whole)


def _candidates(path: Path, present: list[int], needed: str, flags: str) -> list[str]:
    """The schemes with the role `needed` that fit a file, if they agree on what is tumor."""
    names = [name for name in SCHEMES if f"{needed}=" in SCHEMES[name] and fits(name, present)]
    # GliODIL's numbers are BraTS's with other meanings, so only its files' names speak for it.
    names = [x for x in names if x in _named(path)] or [x for x in names if x != "gliodil"]
    if not names:
        kind = "tissues" if needed in TISSUES else "a tumor"
        raise InputError(
            f"{path}: its labels ({listed(present)}) fit no known scheme of {kind}; "
            f"say what they mean with {flags}labels, as in {_EXAMPLE}"
        )
    tables = [_table(name) for name in names]
    plain = dict.fromkeys(TUMOR_ROLES, "tumor") | {"cavity": "a resection cavity"}
    said = {label: [plain.get(x[label], x[label]) for x in tables] for label in present}
    if doubtful := [label for label in present if len(set(said[label])) > 1]:
        readings = ", ".join(map(" in ".join, zip(said[doubtful[0]], names, strict=True)))
        raise InputError(
            f"{path}: label {doubtful[0]} is {readings}; choose one with {flags}scheme"
        )
    # Other data sets use the same numbers for parts of the tumor, as BraTS-PED does with 4.
    if names[0] not in _named(path) and (dropped := having(tables[0], ["cavity"], present)):
        raise InputError(
            f"{path}: its labels ({listed(present)}) fit {names[0]}, which leaves out "
            f"{listed(dropped)} as a resection cavity, but elsewhere that is tumor; give "
            f"{flags}scheme {names[0]}, or {flags}labels tumor={'+'.join(map(str, present))}"
            + f"; GliODIL's labels need {flags}scheme gliodil"
            * fits("gliodil", present)
        )
    return names


def _noted(path: Path, present: list[int], names: list[str]) -> Meanings:
    """The first of the schemes that were inferred, all of which the log and the record name."""
    logger.info("%s: labels %s read as %s", path, listed(present), " or ".join(names))
    note_reading(path, inferred_schemes=names)
    return _table(names[0])


def _named(path: Path) -> tuple[str, ...]:
    """The schemes of the collection that names its files so."""
    name = path.name.lower()
    if re.match(r"segm(_rec)?\.", name) and any(path.parent.glob("segm_rec.*")):
        return ("gliodil",)
    return next((x for pattern, x in _NAMED.items() if re.match(pattern, name)), ())


@cache
def _table(scheme: str) -> Meanings:
    return parse_labels(SCHEMES[scheme])

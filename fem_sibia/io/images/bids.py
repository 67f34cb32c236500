"""BIDS: the entities in a file's name, and the files beside it that describe it."""

import logging
import re
from pathlib import Path

import numpy as np

from fem_sibia.errors import InputError
from fem_sibia.io.images import names, roles
from fem_sibia.io.images.schemes import Meanings, listed, spell
from fem_sibia.io.images.volumes import read_image
from fem_sibia.io.tables import read_table
from fem_sibia.io.text import read_json

logger = logging.getLogger(__name__)


def entities(path: Path) -> dict[str, str]:
    """In lower case, with the last word as `suffix`. Numbers lose their leading zeros."""
    *words, suffix = (names.stem(path) or path.stem.lower()).split("_")
    pairs = (word.split("-", 1) for word in words if "-" in word)
    return {key: str(int(x)) if x.isdecimal() else x for key, x in pairs} | {"suffix": suffix}


def label_table(image: Path) -> Path | None:
    """Of a `_dseg`: the nearest `dseg.tsv` whose entities it has, beside it or further up."""
    own = entities(image)
    if own["suffix"] != "dseg" or not names.stem(image):
        return None
    for folder in image.absolute().parents:
        tables = [x for x in folder.glob("*dseg.tsv") if entities(x).items() <= own.items()]
        if tables := [
            x for x in tables if x.name == "dseg.tsv" or "-" in x.name or _twins(x, image)
        ]:
            return max(sorted(tables), key=lambda x: (_twins(x, image), len(entities(x))))
        if not re.fullmatch(r"anat|(sub|ses)-.+", folder.name):
            break
    return None


def label_names(table: Path) -> dict[int, str]:
    """The name of each label in a `dseg.tsv`."""
    named: dict[int, str] = {}
    for row in read_table(table, {"index": "index", "name": "name"}, ["index", "name"]):
        if not re.fullmatch(r"\d{1,9}", row["index"]):
            raise InputError(f"{row}: its index {row['index']!r} is no label; give a whole number")
        if named.setdefault(int(row["index"]), row["name"]) != row["name"]:
            raise InputError(f"{row}: label {row['index']} has two names; keep one")
    return named


def shows_tumor(image: Path) -> bool:
    """Whether a `_dseg` has a label that its table names as a part of a lesion.

    A table may list more than an image has, as FreeSurfer's does with its "Tumor".
    """
    named = label_names(table) if (table := label_table(image)) else {}
    if not (sick := [x for x, name in named.items() if x and roles.likely_role(name)]):
        return False
    # An image of nothing at all is a visit with no tumor left.
    data = np.rint(read_image(image).data)
    return bool(np.isin(data, sick).any() or not data.any())


def tumor_meanings(image: Path, present: list[int], flags: str) -> Meanings | None:
    """The parts of a lesion by the names in the table of a `_dseg`; None if it has no table.

    Each label that is `present` must be known by its name, as a part of the lesion or as none.
    """
    if (table := label_table(image)) is None:
        return None
    named = label_names(table)
    advice = f"say which are tumor with {flags}labels, as in tumor=1+2"
    if absent := [x for x in present if x not in named]:
        raise InputError(f"{table} does not name label {listed(absent)} of {image.name}; {advice}")
    found = {x: role for x, name in named.items() if x and (role := roles.likely_role(name))}

    def quoted(labels: list[int]) -> str:
        return ", ".join(f"{x} {named[x]!r}" for x in labels[:8])

    others = [x for x in present if x not in found]
    if others == present:
        raise InputError(
            f"{table} names no tumor among the labels of {image.name} ({quoted(others)}); {advice}"
        )
    if unknown := [x for x in others if not roles.is_other(named[x])]:
        raise InputError(
            f"{table}: the names of {quoted(unknown)} do not say whether they are tumor; {advice}"
        )
    if others:
        logger.warning(
            "%s: by %s, these labels are not tumor: %s", image, table.name, quoted(others)
        )
    logger.info("%s: by %s, read as %s", image, table.name, spell(found, present))
    return found


def tissue_meanings(image: Path, present: list[int]) -> Meanings | None:
    """By the table of a `_dseg`, if that names each label `present` as a tissue or a lesion."""
    named = label_names(table) if (table := label_table(image)) else {}
    found = {x: roles.tissue(name) or roles.likely_role(name) for x, name in named.items() if x}
    meanings = {x: role for x, role in found.items() if role}
    return meanings if meanings.keys() >= set(present) else None


def sources(image: Path) -> set[str]:
    """The stems of the files that its sidecar says it was made from."""
    sidecar = image.with_name(image.name[: len(names.stem(image) or "")] + ".json")
    facts = read_json(sidecar) if sidecar.is_file() else {}
    named = (facts.get(key) for key in ("SpatialReference", "Sources", "RawSources"))
    paths = [x for own in named for x in (own if isinstance(own, list) else [own])]
    return {x for path in paths if (x := names.stem(Path(str(path).rpartition(":")[2])))}


def _twins(table: Path, image: Path) -> bool:
    return table.stem.lower() == names.stem(image)

"""BIDS: the entities in a file's name, and the files beside it that describe it."""

import csv
import re
from pathlib import Path

from fem_sibia.errors import InputError
from fem_sibia.io.files import open_input
from fem_sibia.io.images import names
from fem_sibia.io.text import read_json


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
    with open_input(table) as stream:
        lines = stream.read().decode("utf-8-sig", errors="replace").splitlines()
    rows = csv.DictReader(lines, delimiter="\t")
    try:
        return {int(row["index"]): row["name"] or "" for row in rows}
    except (KeyError, ValueError, TypeError, csv.Error):
        raise InputError(
            f"{table} is no table of labels; give it the columns index and name, parted by tabs"
        ) from None


def sources(image: Path) -> set[str]:
    """The stems of the files that its sidecar says it was made from."""
    sidecar = image.with_name(image.name[: len(names.stem(image) or "")] + ".json")
    facts = read_json(sidecar) if sidecar.is_file() else {}
    named = (facts.get(key) for key in ("SpatialReference", "Sources", "RawSources"))
    paths = [x for own in named for x in (own if isinstance(own, list) else [own])]
    return {x for path in paths if (x := names.stem(Path(str(path).rpartition(":")[2])))}


def _twins(table: Path, image: Path) -> bool:
    return table.stem.lower() == names.stem(image)

"""How far carried points are from where they were expected."""

import logging
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.meshing.mesh import Mesh

logger = logging.getLogger(__name__)

_LISTED = 1000


def partners(mesh: Mesh, expected: Mesh, path: Path) -> dict[str, tuple[int, int]]:
    """The rows of each point that both have placed: by their names, or else by their order."""
    names = [[x.casefold() for x in each.labels] for each in (mesh, expected)]
    own, other = ({x: n for n, x in enumerate(each)} for each in names)
    is_named = len(own) == len(mesh.points)
    if is_named and len(other) == len(expected.points) and own.keys() & other:
        alone = [mesh.labels[n] for x, n in own.items() if x not in other]
        if alone := alone + [expected.labels[n] for x, n in other.items() if x not in own]:
            logger.warning("only one of the two files places %s", ", ".join(alone[:10]))
        labels = mesh.labels
        return {labels[n]: (n, other[name]) for name, n in own.items() if name in other}

    count, found = (len(each.points) + len(each.unplaced) for each in (mesh, expected))
    rows = {place: n for n, place in enumerate(expected.places)}
    pairs = {place: (n, rows[place]) for n, place in enumerate(mesh.places) if place in rows}
    in_order = any(map(_are_counted, names)) or all(
        names[0][a] == names[1][b] for a, b in pairs.values()
    )
    if count != found or not pairs or not in_order:
        raise InputError(
            f"{path} has {found} points for {count}, and their names do not pair them; give both "
            "the same names"
        )
    labels = mesh.labels
    return {labels[pair[0]] if is_named else str(place + 1): pair for place, pair in pairs.items()}


def _are_counted(names: list[str]) -> bool:
    """Whether the names, if any, say no more than the order does, as Slicer's F-1 and F-2."""
    parts = [re.fullmatch(r"(.*?)(\d{1,9})", name) for name in names]
    numbers = [int(x[2]) for x in parts if x]
    stems = {x[1] for x in parts if x}
    return len(set(names)) == 1 or (
        len(numbers) == len(names) and len(stems) <= 1 and numbers == sorted(numbers)
    )


def errors(
    points: NDArray, expected: NDArray, pairs: dict[str, tuple[int, int]]
) -> dict[str, float]:
    found = {name: float(np.linalg.norm(points[a] - expected[b])) for name, (a, b) in pairs.items()}
    mean, most = float(np.mean(list(found.values()))), max(found.values())
    found = found if len(found) <= _LISTED else {}
    for name, error in found.items():
        logger.info("%-24s%7.2f mm", name, error)
    logger.info("the error is %.2f mm on average, and %.2f at most", mean, most)
    each = {f"point_error_mm_{name}": error for name, error in found.items()}
    return {"error_mm_mean": mean, "error_mm_max": most} | each

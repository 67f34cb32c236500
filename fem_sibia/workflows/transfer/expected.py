"""How far carried points are from where they were expected."""

import logging
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.meshing.mesh import Mesh

logger = logging.getLogger(__name__)

_LISTED = 1000


def partners(mesh: Mesh, expected: Mesh, path: Path) -> dict[str, tuple[int, int]]:
    """The rows of each point that both have: by their names, or else by their order."""
    own, other = ({x: n for n, x in enumerate(each.labels)} for each in (mesh, expected))
    if len(own) == len(mesh.points) and len(other) == len(expected.points) and own.keys() & other:
        if alone := sorted(own.keys() ^ other.keys()):
            logger.warning("only one of the two files has %s", ", ".join(alone[:10]))
        return {name: (n, other[name]) for name, n in own.items() if name in other}
    if len(mesh.points) != len(expected.points):
        raise InputError(
            f"{path} has {len(expected.points)} points for {len(mesh.points)}, and their names do "
            "not pair them; give both the same names"
        )
    if own and other:
        logger.warning("the names in %s do not pair the points, so their order does", path)
    names = list(own) if len(own) == len(mesh.points) else map(str, range(1, len(mesh.points) + 1))
    return {name: (n, n) for n, name in enumerate(names)}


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

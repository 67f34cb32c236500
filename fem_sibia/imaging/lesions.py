"""The shape of a lesion: which of its parts lie within which, and what they make up together."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from fem_sibia.imaging.anatomy import Lesion
from fem_sibia.imaging.background import filled
from fem_sibia.imaging.image import Image

CORE_ROLES = ("core", "enhancing", "necrosis")
TUMOR_ROLES = ("tumor", *CORE_ROLES, "oedema")


def enclosure(part: NDArray, rest: NDArray) -> float:
    """How far one mask lies within another, from 0 to 1.

    It is the share of the lines through the voxels of `part`, along the grid's axes, that meet
    `rest` on both sides. Unlike a share of the surface, it hardly depends on the voxels' size.
    """
    shares = []
    for axis in range(3):
        before = np.maximum.accumulate(rest, axis)
        after = np.flip(np.maximum.accumulate(np.flip(rest, axis), axis), axis)
        shares.append((before & after)[part].mean())
    return float(np.mean(shares))


def holds(outer: NDArray, inner: NDArray) -> bool:
    """Whether the mask `outer` covers nearly all of a mask `inner` that is not empty."""
    return bool(np.count_nonzero(outer & inner) > 0.9 * np.count_nonzero(inner))


def assemble(masks: Mapping[str, NDArray], blank: Image, needed: str, resected: bool) -> Lesion:
    """The lesion that the masks of a segmentation make up. A core includes what it encloses.

    `masks` has one for each role that the segmentation knows, even if it is empty. They may
    overlap, and lie on the grid of `blank`, a mask of nothing. If the enhancing tumor is
    `needed` and has no mask, it is the core as it was drawn. With `resected`, a cavity with nothing
    but oedema around it has an empty core.
    """

    def union(*roles: str) -> NDArray:
        return np.logical_or.reduce([blank.data, *(masks[x] for x in roles if x in masks)])

    core, rest, oedema, cavity = union(*CORE_ROLES), *map(union, ("tumor", "oedema", "cavity"))
    if "oedema" in masks:
        # Oedema may be drawn around the tumor, or be a part of what is drawn as the whole tumor.
        core |= rest & ~oedema if holds(rest, oedema) else rest
    elif not union("core", "enhancing").any():
        core |= rest
    whole, core = (core | rest | oedema) & ~cavity, core & ~cavity
    enhancing = union("enhancing") & core if "enhancing" in masks else None
    if enhancing is None and (needed == "enhancing" or "necrosis" in masks or not core.any()):
        enhancing = core & ~union("necrosis")

    if core.any():
        core = filled(core | cavity) & ~cavity
        whole |= core
    elif whole.any() and not cavity.any():
        whole = filled(whole)
    is_divided = (whole & ~core).any() and (core.any() or (resected and cavity.any()))
    if enhancing is not None and enhancing.any() and np.array_equal(enhancing, core):
        enhancing = None
    parts = {
        "tumor": whole,
        "core": core if is_divided else None,
        "cavity": cavity if cavity.any() else None,
        "enhancing": enhancing,
    }
    return Lesion(
        **{n: blank.with_data(x.astype(np.float32)) for n, x in parts.items() if x is not None}
    )

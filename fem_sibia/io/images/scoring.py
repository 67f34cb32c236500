"""What is scored, and against what: target volumes, and the tumor that came back."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from fem_sibia.errors import InputError
from fem_sibia.imaging.background import filled
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.imaging.masks import are_nested, carry_mask
from fem_sibia.io.images import names
from fem_sibia.io.images.dicom import index, references
from fem_sibia.io.images.dicom.files import is_dicom
from fem_sibia.io.images.labels import read_lesion
from fem_sibia.io.images.segments import Segments
from fem_sibia.io.images.volumes import read_image

_FLAGS = "--recurrence-"
_MOST_OUTSIDE = 0.5
_ROUNDED = 0.02
"""The share by which the values of a mask that was stored as floats may be off."""


@dataclass(frozen=True, eq=False)
class Recurrence:
    """Masks on one grid."""

    active: Image
    """The enhancing tumor, or else the core, or else all that the file shows."""
    whole: Image
    """With necrosis and oedema, and without a cavity."""


def read_recurrence(
    path: Path, scheme: str | None, labels: str | None, roi: Sequence[str]
) -> Recurrence:
    """Refuses one whose labels show that none of it enhances, since that is what is scored."""
    lesion = read_lesion(
        path, scheme=scheme, labels=labels, roi=roi, needed="enhancing", flags=_FLAGS
    )
    active = lesion.enhancing or lesion.core or lesion.tumor
    if not active.data.any():
        raise InputError(
            f"{path} shows no enhancing tumor, but only oedema or a core that does not enhance; "
            f"to score that, name its labels as in {_FLAGS}labels tumor=2"
        )
    return Recurrence(*(x.with_data(x.data >= 0.5) for x in (active, lesion.tumor)))


def check_space(
    path: Path, grid: Grid, recurrence: Path, later: Grid, *, aligned: bool, remedy: str
) -> None:
    """Refuse a `recurrence` on the grid `later` that is not known to lie where `path` does.

    A follow-up is seldom where the first scan was. A shared frame of reference or a shared grid
    shows that it has been brought there, and so does the user's word that it is `aligned`.
    """
    own, other = _frames(path), _frames(recurrence)
    if own and other and own.isdisjoint(other):
        raise InputError(
            f"{recurrence} is in another frame of reference than {path}; carry its structures to "
            "the plan's scan, and export them from there"
        )
    # Structures that are read without their scan get a grid of our own, which shows nothing.
    if not (aligned or (own and other) or (not (own or other) and are_nested(grid, later))):
        raise InputError(
            f"{recurrence} is not on the grid of {path}, so it is not known to be aligned with it; "
            f"{remedy}, or give --aligned if its header places it rightly"
        )


def check_in_brain(recurrence: Path, later: Recurrence, scan: Image) -> None:
    """Refuse a recurrence that lies mostly outside the stripped `scan` of the plans."""
    inside = carry_mask(scan.with_data(filled(scan.data > 0)), later.whole.grid)
    if (share := 1 - inside[later.whole.data].mean()) > _MOST_OUTSIDE:
        raise InputError(
            f"{recurrence}: {share:.0%} of it lies outside the brain that the plan was made for; "
            "align it by `fem-sibia register` and `fem-sibia warp --labels`"
        )


def _frames(path: Path) -> set[str]:
    entries = index.entries(path) if is_dicom(path) else []
    return {uid for x in entries if x.has_structures for uid in references.of(x).frames}


def read_targets(path: Path) -> dict[str, Image]:
    """A mask, by its file's name; of named structures, the CTVs and PTVs, or the only one."""
    if segments := Segments.of(path):
        drawn = segments.drawn
        chosen = [x for x in drawn if re.search("[cp]tv", x.name.lower()) or len(drawn) == 1]
        found = {re.sub(r"\W+", "_", x.name.strip()): x.mask for x in chosen if x.mask}
        if not 0 < len(found) == len(chosen):
            raise InputError(
                f"{path} has the structures {', '.join(repr(x.name) for x in drawn)}; give each "
                "target a name of its own with CTV or PTV in it, or export it as a mask"
            )
        return {name: Image(mask(), segments.grid.affine) for name, mask in found.items()}
    image = read_image(path)
    if (top := image.data.max()) <= 0:
        raise InputError(f"{path} is empty; give a mask that is 1 in the target")
    inside = image.data > _ROUNDED * top
    if (least := image.data[inside].min()) < (1 - _ROUNDED) * top:
        raise InputError(
            f"{path} is no mask, but has values from {least:.3g} to {top:.3g}; cut it at a level, "
            "or cut a concentration to a margin's volume with `fem-sibia margin --concentration`"
        )
    return {path.name[: len(names.stem(path) or path.name)]: image.with_data(inside)}

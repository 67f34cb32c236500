"""What is scored, and against what: target volumes, and the tumor that came back."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fem_sibia.errors import InputError
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.io.images import names
from fem_sibia.io.images.dicom import index, references
from fem_sibia.io.images.dicom.files import is_dicom
from fem_sibia.io.images.labels import read_lesion
from fem_sibia.io.images.segments import Segments
from fem_sibia.io.images.volumes import read_image

logger = logging.getLogger(__name__)

_FLAGS = "--recurrence-"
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


def check_space(path: Path, grid: Grid, recurrence: Path, later: Grid) -> None:
    """A follow-up is seldom where the first scan was, and only the headers can show that."""
    own, other = _frames(path), _frames(recurrence)
    if own and other and own.isdisjoint(other):
        raise InputError(
            f"{recurrence} is in another frame of reference than {path}; carry its structures to "
            "the plan's scan, and export them from there"
        )
    to_index = np.linalg.solve(grid.affine, later.affine)
    if not (own and other) and (own or other or abs(to_index - np.rint(to_index)).max() > 0.01):
        logger.warning(
            "%s is not on the plans' grid, and is placed by its header; if the follow-up has not "
            "been aligned with the first scan, the figures mean nothing",
            recurrence,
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

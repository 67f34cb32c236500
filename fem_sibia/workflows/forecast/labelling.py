"""Whether the numbers in a patient's label images mean the same at every visit."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging.lesions import CORE_ROLES, enclosure
from fem_sibia.io.images import schemes
from fem_sibia.io.images.segments import Segments
from fem_sibia.io.images.volumes import read_labels
from fem_sibia.io.visits import Diary

_MOST_PARTS = 7
"""An image with more labels shows the whole brain, whose small structures may come and go."""
_ENCLOSED = 0.8
"""The `enclosure` of necrosis by its enhancing rim. A nodule on a cavity's wall has much less."""


def require_one_meaning(diary: Diary, choice: Mapping[str, Any]) -> None:
    """Refuse a visit that the `choice` of a scheme or of labels, made for all visits, misreads."""
    images = {x.seg: data for x in diary.visits if (data := _numbers(x.seg)) is not None}
    present = {path: _present(data) for path, data in images.items()}
    for path, data in images.items():
        meanings = schemes.stated(path, present[path], choice["scheme"], choice["labels"], "--")
        if meanings is None:
            return
        unnamed = [x for x in present[path] if x not in meanings]
        for label in unnamed if len(present[path]) <= _MOST_PARTS else ():
            if other := next((x for x in images if label not in present[x]), None):
                raise InputError(
                    f"{path} has the label {label}, which {other} lacks and --labels does not "
                    f"name; label all visits alike, or say what it is, as in background={label}"
                )
        cavities = schemes.having(meanings, ["cavity"], present[path])
        cavity = np.isin(data, cavities)
        core = np.isin(data, schemes.having(meanings, CORE_ROLES, present[path]))
        if core.any() and enclosure(core, cavity) > _ENCLOSED:
            raise InputError(
                f"{path}: label {cavities[0]} is to be a cavity, but surrounds the core, as "
                "enhancing tumor does; label all visits alike, or say with --labels what it is"
            )


def shows_only_oedema(seg: Path, other: Path) -> bool:
    """Whether all that `seg` has is the outermost of the several labels of another visit."""
    own, data = _numbers(seg), _numbers(other)
    if own is None or data is None:
        return False
    outermost = min(_present(data), key=lambda x: enclosure(data == x, (data > 0) & (data != x)))
    return _present(own) == [outermost]


def _numbers(seg: Path) -> NDArray | None:
    """None for named structures, for probabilities, and for an image that marks nothing."""
    with suppress(InputError):
        if not Segments.of(seg) and (data := read_labels(seg).cropped().data).max() > 0:
            return data
    return None


def _present(data: NDArray) -> list[int]:
    return [int(x) for x in np.unique(data) if x > 0]

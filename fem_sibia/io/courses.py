"""The table of a patient's treatments, and the limits of what a clinic can have given."""

import logging
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path

import numpy as np

from fem_sibia.errors import InputError
from fem_sibia.growth.treatment import KINDS
from fem_sibia.imaging.image import Image
from fem_sibia.io.images.dicom.files import without_key
from fem_sibia.io.tables import Row

logger = logging.getLogger(__name__)

_KINDS = (
    "surgery|resection|operation",
    "radiotherapy|radiation(?: therapy)?|x?rt|radiosurgery|srs",
    "chemo(?:therapy)?|temozolomide|tmz",
)
LEAST_GRAY = 0.7
"""The smallest fraction. Ultrafractionation gives 0.75 Gy, and 60 Gy in 40, swapped, has 0.67."""
MOST_GRAY = 96.0
"""The largest total dose. Trials of dose escalation have prescribed 90 Gy."""
_MOST_EFFECT = 130.0
"""The largest biologically effective dose at α/β = 10 Gy, which is 31 Gy in one fraction."""
_TARGET_ML = 10.0
"""Radiosurgery's peak may be twice its prescription, but lies in a smaller volume than this."""
_MOST_A_DAY = 3
_LONGEST_PAUSE, _LONGEST_COURSE = 60, 270
"""Days. Staged radiosurgery waits for weeks between its fractions."""
_SLACK = 3
"""Days by which a boost may overlap the course before it, whose end is often only estimated."""
_ONE_TREATMENT = 90
"""Days within which a further course is a boost, and not a second irradiation."""
_HIGH_DOSE = 0.7
"""The share of its peak above which a dose marks its own target."""


@dataclass(frozen=True)
class ListedTreatment:
    place: str
    kind: str
    start: float
    end: float
    """Its last day."""
    fractions: int = 1
    dose: Path | float | None = None
    """An image of the total dose, or that in Gy."""
    ct: Path | None = None
    """The scan in whose space a dose image lies: the planning CT, or the scan of a visit."""


def treatments_in(rows: Sequence[tuple[Row, float, float]]) -> list[ListedTreatment]:
    """Read the rows of a table, each given with its first and last day, in the order of time."""
    found: list[ListedTreatment] = []
    drugs = None
    for course in sorted((_treatment(*x) for x in rows), key=lambda x: x.start):
        if course.kind != "chemotherapy":
            found.append(course)
        elif drugs is not None and course.start <= found[drugs].end:
            # The model has one kill rate, which drugs that are given together must not double.
            found[drugs] = replace(found[drugs], end=max(found[drugs].end, course.end))
        else:
            drugs = len(found)
            found.append(course)
    require_counted_once(found, {})
    return found


def file_in(row: Row, column: str) -> Path:
    """The path in a cell. One that leads nowhere is refused, with the line that has it."""
    with suppress(OSError):  # of a name that is too long
        if without_key(path := row.path(column))[0].exists():
            return path
    raise InputError(
        f"{row}: its {column}, '{row[column]}', is no file or folder; paths start at the table's "
        "own folder"
    )


def is_too_much(gray: float, fractions: int) -> bool:
    """Whether this total dose in so many fractions is more than any brain is prescribed."""
    return gray > MOST_GRAY or gray * (1 + gray / fractions / 10) > _MOST_EFFECT


def target_dose(dose: Image) -> float:
    """The least dose in the hottest 10 mL, which is near or below the prescription."""
    share = 1000 * _TARGET_ML / dose.grid.voxel_volume / dose.data.size
    return float(np.quantile(dose.data, max(1 - share, 0)))


def require_counted_once(listed: Sequence[ListedTreatment], images: Mapping[Path, Image]) -> None:
    """Refuse courses that repeat or include each other.

    `listed` is in the order of time. `images` has dose images on one grid, and a course whose
    image is not among them is passed over.
    """
    known = [x for x in listed if isinstance(x.dose, float) or x.dose in images]
    doses = [
        (x, images[x.dose].data if isinstance(x.dose, Path) else np.array(x.dose)) for x in known
    ]
    for (first, a), (second, b) in combinations(doses, 2):
        both = f"{first.place} and {second.place}"
        if a.ndim and b.ndim and abs(a - b).sum() <= 0.03 * a.sum():
            raise InputError(
                f"{both} name the same dose, which would count twice; give one line with all of "
                "its fractions, or give each line the dose of its own plan"
            )
        together = second.start == first.start or second.start < first.end - _SLACK
        if together and np.any((a >= _HIGH_DOSE * a.max()) & (b >= _HIGH_DOSE * b.max())):
            raise InputError(
                f"{both} irradiate the same target at the same time, so its dose would count "
                "twice; give one line with the total dose"
            )
    for first, _ in doses:
        near = [(x, dose) for x, dose in doses if 0 <= x.start - first.start <= _ONE_TREATMENT]
        total = np.asarray(sum(dose for _, dose in near))
        gray = target_dose(next(iter(images.values())).with_data(total)) if total.ndim else total
        if len(near) > 1 and gray > MOST_GRAY:
            raise InputError(
                f"{first.place} to {near[-1][0].place} add up to {gray:.0f} Gy within "
                f"{_ONE_TREATMENT} days; give each line its own dose, and not a running total"
            )


def _treatment(row: Row, start: float, end: float) -> ListedTreatment:
    kinds = zip(KINDS, _KINDS, strict=True)
    if not (kind := next((x for x, name in kinds if re.fullmatch(name, row["kind"].lower())), "")):
        raise InputError(
            f"{row}: '{row['kind']}' is none of {', '.join(KINDS)}; give each its line"
        )
    if end < start:
        raise InputError(f"{row}: it ends before it starts; correct its dates")
    if kind == "radiotherapy":
        return _radiotherapy(row, start, end)
    if kind == "chemotherapy" and not row["end"]:
        raise InputError(f"{row}: chemotherapy needs an end, which may lie in the future")
    if unused := [name for name in ("fractions", "dose") if row[name]]:
        logger.warning("%s: the %s of %s is not used", row, unused[0], kind)
    return ListedTreatment(str(row), kind, start, end if kind == "chemotherapy" else start)


def _radiotherapy(row: Row, start: float, end: float) -> ListedTreatment:
    if not (count := re.fullmatch(r"([1-9]\d?)(?:[.,]0*)?", row["fractions"])):
        raise InputError(f"{row}: radiotherapy needs its number of fractions, from 1 to 99")
    fractions = int(count[1])
    if not row["end"]:
        end = start + math.floor(1.4 * (fractions - 1))  # five a week
    dose = _dose(row, fractions)
    longest = min(_LONGEST_PAUSE * max(fractions - 1, 0.25), _LONGEST_COURSE)
    if not fractions / _MOST_A_DAY - 1 <= end - start <= longest:
        raise InputError(
            f"{row}: no clinic gives {_fractions(fractions)} over {end - start + 1:g} days; "
            "correct its dates or its fractions"
        )
    ct = file_in(row, "ct") if row["ct"] and isinstance(dose, Path) else None
    return ListedTreatment(str(row), "radiotherapy", start, end, fractions, dose, ct)


def _dose(row: Row, fractions: int) -> Path | float:
    if not (number := re.fullmatch(r"(-?\d+(?:[.,]\d+)?) *(?:gy)?", row["dose"].lower())):
        return file_in(row, "dose")
    gray = float(number[1].replace(",", "."))
    if gray < LEAST_GRAY * fractions or is_too_much(gray, fractions):
        raise InputError(
            f"{row}: {gray:g} Gy in {_fractions(fractions)} is no course for a brain; give the "
            "total dose that was prescribed, in Gy, and check that dose and fractions are not "
            "swapped"
        )
    return gray


def _fractions(count: int) -> str:
    return "one fraction" if count == 1 else f"{count} fractions"

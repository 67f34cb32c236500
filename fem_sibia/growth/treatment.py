"""Treatments, and the moments at which the model applies them. Times are in days."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fem_sibia.imaging.image import Image

KINDS = ("surgery", "radiotherapy", "chemotherapy")
_LUMP = 7.0
"""Days of a course that act at once. For sparse cells, the order of growth and death is all one."""


@dataclass(frozen=True, eq=False)
class Treatment:
    kind: str
    start: float
    end: float
    """Of radiotherapy, the day of the last fraction. Of chemotherapy, the first day without it."""
    image: Image | None = None
    """Of surgery, the whole cavity from then on. Of radiotherapy, the total dose in Gy."""
    fractions: int = 1
    """Evenly spread over the course."""


class Jump(NamedTuple):
    time: float
    treatment: Treatment
    amount: float
    """Fractions, or days."""


def jumps(treatments: Sequence[Treatment], start: float, end: float) -> list[Jump]:
    """Those from `start` on and before `end`, in their order."""
    found = (jump for treatment in treatments for jump in _jumps(treatment, start, end))
    return sorted(found, key=lambda jump: jump.time)


def _jumps(course: Treatment, start: float, end: float) -> Iterator[Jump]:
    if course.kind == "chemotherapy":
        first, last = max(course.start, start), min(course.end, end)
        count = math.ceil((last - first) / _LUMP)
        for n in range(count):
            yield Jump(first + (n + 0.5) * (last - first) / count, course, (last - first) / count)
        return
    times = np.linspace(course.start, course.end, course.fractions)
    times = times[(start <= times) & (times < end)]
    weeks = (times - course.start) // _LUMP
    for week in np.unique(weeks):
        yield Jump(float(times[weeks == week].mean()), course, float(np.sum(weeks == week)))

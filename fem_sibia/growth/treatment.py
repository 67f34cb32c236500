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
_TAIL = 4.0
"""The clearance times after which a dose has had all its effect."""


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

    def last_effect(self, clearance: float) -> float:
        """The day by which all cells that it kills have gone."""
        return self.end + (self.kind != "surgery") * (_TAIL * clearance + 1e-3)


class Jump(NamedTuple):
    time: float
    treatment: Treatment
    amount: float
    """The fractions, or the days of chemotherapy, whose killed cells go at this time."""


def jumps(
    treatments: Sequence[Treatment], clearance: float, start: float, end: float
) -> list[Jump]:
    """Those from `start` on and before `end`, in their order.

    The cells that a dose kills disappear exponentially, after `clearance` days on average.
    """
    found = (jump for course in treatments for jump in _jumps(course, clearance, start, end))
    return sorted(found, key=lambda jump: jump.time)


def _jumps(course: Treatment, clearance: float, start: float, end: float) -> Iterator[Jump]:
    if course.kind == "surgery":
        if start <= course.start < end:
            yield Jump(course.start, course, 1.0)
        return
    doses, each = np.linspace(course.start, course.end, course.fractions), 1.0
    if course.kind == "chemotherapy":
        days = max(math.ceil(course.end - course.start), 1)
        each = (course.end - course.start) / days
        doses = course.start + each * (np.arange(days) + 0.5)
    first, last = max(course.start, start), min(course.last_effect(clearance), end)
    lump = _LUMP * (2 if clearance >= 2 * _LUMP else 1)  # a slow clearance smooths the course
    edges = np.linspace(first, last, max(math.ceil((last - first) / lump), 0) + 1)
    ages = ((edges[:, None] - doses) / max(clearance, 1e-9)).clip(0, _TAIL)
    gone = each * np.expm1(-ages).sum(axis=1) / np.expm1(-_TAIL)
    for time, amount in zip((edges[1:] + edges[:-1]) / 2, np.diff(gone), strict=True):
        if amount:
            yield Jump(float(time), course, float(amount))

"""The slices of a folder, sorted into volumes, whatever files and folders they are spread over."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_sibia.io.images.dicom.index import Entry, Slice, number

SAME_PLANE = 0.02
"""Millimetres."""

_LOCALISER = 3
"""The most slices that one has."""
_LONG_ECHO = 60
"""Milliseconds, from which on T2 makes the contrast."""
_LISTED = 8
"""Of the volumes that have the same slices."""


@dataclass(frozen=True, eq=False)
class Volume:
    slices: list[Slice]
    """One for each plane, along their normal."""
    counts: set[int]
    """How many images of its kind the planes have. If they differ, it may mix two volumes."""

    @cached_property
    def key(self) -> str:
        """Names it within its folder, and tells nothing of the patient."""
        first = self.slices[0]
        own = first.series, first.uid, first.position, first.axes, first.kind, first.order[:3]
        return hashlib.sha256(repr((own, first.number)).encode()).hexdigest()[:8]

    @property
    def is_localiser(self) -> bool:
        return len(self.slices) <= _LOCALISER

    @property
    def is_t1(self) -> bool | None:
        """None if its header does not say."""
        kind = dict(self.slices[0].kind)
        if number(kind["echo time"]) >= _LONG_ECHO:
            return False
        words = kind["description"].lower()
        if re.search(r"t1(?!\d)", words):
            return True
        if re.search(
            r"t2(?!\d)|flair|dark.?fluid|(?<![a-z])(pdw?|dwi|dti|adc|swi)(?![a-z])", words
        ):
            return False
        return True if re.search("mpr|mp.?rage|spgr|bravo", words) else None


type Stack = list[Volume]
"""Volumes of one series that have the same slices, such as echoes, as they were acquired."""


def stacks_of(entries: Iterable[Entry]) -> list[Stack]:
    """Copies of a file count once."""
    return _stacks(tuple(entry for entry in entries if entry.is_image))


def heights(slices: Sequence[Slice], reference: Slice) -> NDArray:
    normal = np.cross(reference.axes[:3], reference.axes[3:])
    return np.array([x.position for x in slices]) @ normal / np.linalg.norm(normal)


def planes(slices: Sequence[Slice]) -> list[list[Slice]]:
    """Along the normal, each with its slices as they were acquired."""
    own = heights(slices, slices[0])
    order = np.argsort(own)
    parts = np.split(order, np.flatnonzero(np.diff(own[order]) > SAME_PLANE) + 1)
    return [sorted((slices[n] for n in part), key=lambda x: x.order) for part in parts]


def is_parallel(a: Slice, b: Slice) -> bool:
    """And of the same series and pixels."""
    same = (a.series, a.size) == (b.series, b.size)
    return same and all(abs(x - y) < 1e-3 for x, y in zip(a.axes, b.axes, strict=True))


def name_of(volume: Volume, stack: Stack, folder: Path) -> Path:
    """What stands for it: a file of it if that leaves no doubt, and else its key."""
    file = volume.slices[0].path
    shared = any(x.path == file for other in stack if other is not volume for x in other.slices)
    if shared or any(x.path.parent != file.parent for x in volume.slices):
        return Path(f"{folder}@{volume.key}")
    return file


def listed(stacks: Sequence[Stack], folder: Path) -> str:
    lines = []
    for stack in stacks:
        kinds = [dict(volume.slices[0].kind) for volume in stack]
        telling = [name for name in kinds[0] if len({kind[name] for kind in kinds}) > 1]
        for volume, kind in zip(stack[:_LISTED], kinds, strict=False):
            facts = [f"{len(volume.slices)} slices", *(f"{x} {kind[x]}" for x in telling)]
            lines.append(
                f"{volume.slices[0].modality} {kind['description']!r} ({', '.join(facts)}): "
                f"{name_of(volume, stack, folder)}"
            )
        lines += [f"{len(stack) - _LISTED} more like it"] * (len(stack) > _LISTED)
    return "; ".join(lines)


@lru_cache(8)
def _stacks(entries: tuple[Entry, ...]) -> list[Stack]:
    series: dict[str, list[list[Slice]]] = defaultdict(list)
    seen = set()
    for x in (x for entry in entries for x in entry.slices):
        if (own := (x.series, x.uid, x.number, x.position, x.kind, x.order[:3])) not in seen:
            seen.add(own)
            if parallel := next((y for y in series[x.series] if is_parallel(x, y[0])), None):
                parallel.append(x)
            else:
                series[x.series].append([x])
    return [stack for groups in series.values() for own in groups for stack in _split(own)]


def _split(slices: list[Slice]) -> list[Stack]:
    """Of parallel slices. Kinds that follow each other, or alternate evenly, are one volume."""
    by_kind = defaultdict(list)
    for x in slices:
        by_kind[x.kind].append(x)
    kinds = list(by_kind.values())
    spans = [heights(own, slices[0]) for own in kinds if len(own) > _LOCALISER]
    overlap = (a.min() < b.max() and b.min() < a.max() for a, b in combinations(spans, 2))
    gaps = np.diff(np.sort(heights(slices, slices[0])))
    if not spans or (gaps.min() > SAME_PLANE and (np.ptp(gaps) < SAME_PLANE or not any(overlap))):
        kinds = [slices]
    volumes = []
    for own in map(planes, kinds):
        counts = set(map(len, own))
        volumes += [Volume([x[n] for x in own if len(x) > n], counts) for n in range(max(counts))]
    stacks: list[tuple[NDArray, Stack]] = []
    for volume in sorted(volumes, key=lambda volume: min(x.order for x in volume.slices)):
        places = np.array([x.position for x in volume.slices])
        for other, stack in stacks:
            if other.shape == places.shape and abs(other - places).max() <= SAME_PLANE:
                stack.append(volume)
                break
        else:
            stacks.append((places, [volume]))
    return [stack for _, stack in stacks]

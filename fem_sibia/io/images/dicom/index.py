"""What a folder of DICOM holds. A file's header is read once, and only a few facts are kept."""

import logging
import math
import os
import time
from bisect import bisect
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import islice, takewhile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.io.images.dicom import files
from fem_sibia.io.images.itk import LPS_TO_RAS
from fem_sibia.runtime.journal import note_private

logger = logging.getLogger(__name__)

MAX_FILES = 100_000
"""In a folder and below it."""
MAX_FRAMES = 100_000
"""In one file."""

_SILENCE = 2.0
"""Seconds between two words of progress."""
_NEIGHBOURS = 20
"""The folders to either side of one, by name, in which a series may go on."""
_FARTHEST = 1e6
"""Millimetres."""
_ASKEW = 0.02
"""By so much may rounding change the length of a direction."""
_LARGEST_SCALE = 1e20
"""Of a slope or an intercept, so that the values fit single precision."""
_KINDS = {
    "series number": [("", "SeriesNumber")],
    "description": [("", "SeriesDescription")],
    "echo": [("", "EchoNumbers")],
    "echo time": [("MREcho", "EffectiveEchoTime"), ("", "EchoTime")],
    "inversion time": [("MRModifier", "InversionTimes"), ("", "InversionTime")],
    "type": [("MRImageFrameType", "FrameType"), ("", "ImageType")],
    "time point": [("FrameContent", "TemporalPositionIndex"), ("", "TemporalPositionIdentifier")],
}
"""What tells the volumes of one series apart: functional groups, and their attributes."""


@dataclass(frozen=True, eq=False, slots=True)
class Slice:
    """A frame of a DICOM file."""

    path: Path
    number: int
    """Within its file."""
    uid: str
    """Of its file."""
    series: str
    modality: str
    size: tuple[int, int]
    """Columns and rows."""
    axes: tuple[float, ...]
    """The steps from one column to the next and from one row to the next, in LPS."""
    position: tuple[float, ...]
    scale: tuple[float, float]
    """Slope and intercept."""
    kind: tuple[tuple[str, str], ...]
    order: tuple[float, float, float, Path, int]
    """As it was acquired."""

    @property
    def affine(self) -> NDArray:
        """From (column, row, millimetres along the normal) to RAS."""
        across, down = np.reshape(self.axes, (2, 3))
        normal, affine = np.cross(across, down), np.eye(4)
        affine[:3] = np.column_stack([across, down, normal / np.linalg.norm(normal), self.position])
        return LPS_TO_RAS @ affine


@dataclass(frozen=True, eq=False, slots=True)
class Entry:
    """A DICOM file."""

    path: Path
    uid: str
    modality: str
    patient: str
    """The patient's ID, or else the name."""
    patient_id: str
    study: str
    series: str
    private: tuple[str, ...]
    slices: tuple[Slice, ...]
    """Those that have a place in the patient."""

    @property
    def has_structures(self) -> bool:
        return self.modality in ("RTSTRUCT", "SEG")

    @property
    def is_image(self) -> bool:
        return bool(self.slices) and self.modality not in ("SEG", "RTDOSE")


def entries(path: Path) -> list[Entry]:
    """Of a file, or of the DICOM files in a folder and below it."""
    paths = list(islice(files.files_in(path), MAX_FILES + 1)) if path.is_dir() else [path]
    if len(paths) > MAX_FILES:
        raise InputError(
            f"{path} holds more than {MAX_FILES:,} files; give the folder of one patient or series"
        )
    return _indexed(path, paths, _entry)


def around(own: Entry) -> list[Entry]:
    """It and the files of its folder; for a single slice, those below that too.

    Nobody has asked for the others, so one that cannot be read is no error.
    """

    def tried(path: Path) -> Entry | None:
        try:
            return _entry(path)
        except InputError as error:
            logger.warning("left out: %s", error)
            return None

    folder = own.path.parent
    paths = islice(files.files_in(folder), MAX_FILES)
    near = paths if len(own.slices) == 1 else takewhile(lambda x: x.parent == folder, paths)
    return _indexed(folder, list(dict.fromkeys([*near, own.path])), tried)


def _indexed(path: Path, paths: list[Path], read: Callable[[Path], Entry | None]) -> list[Entry]:
    found, spoke = [], time.monotonic()
    for n, file in enumerate(paths):
        if time.monotonic() - spoke > _SILENCE:
            logger.info("looking through %s: %d of %d files", path, n, len(paths))
            spoke = time.monotonic()
        found += [entry] if (entry := read(file)) else []
    note_private({word for entry in found for word in entry.private})
    return found


def beside(folder: Path, inside: list[Entry]) -> list[list[Entry]]:
    """The files of the series `inside` a folder, in each folder around it that has some.

    An export begins a new folder when one is full. Only the first and last file of each is tried.
    """
    wanted = {(x.patient, x.study, x.series) for x in inside if x.series}

    def is_wanted(entry: Entry | None) -> bool:
        return entry is not None and (entry.patient, entry.study, entry.series) in wanted

    found = []
    for other in _neighbours(folder.resolve()):
        with suppress(InputError, OSError):
            paths = _members(other)
            ends = (next(filter(None, map(_entry, x[:10])), None) for x in (paths, paths[::-1]))
            if any(map(is_wanted, ends)):
                found.append([x for x in map(_entry, paths) if x and is_wanted(x)])
    return found


def _neighbours(folder: Path) -> list[Path]:
    """Its parent, children and siblings, and its namesakes in its parent's siblings."""

    def nearest(parent: Path, own: Path) -> list[Path]:
        members = _members(parent)
        at = bisect(members, own)
        sides = (filter(os.path.isdir, x) for x in (members[:at][::-1], members[at:]))
        return [x for side in sides for x in islice(side, _NEIGHBOURS) if x != own]

    cousins = [x / folder.name for x in nearest(folder.parent.parent, folder.parent)]
    return [folder.parent, *nearest(folder, folder), *nearest(folder.parent, folder), *cousins]


def _members(folder: Path) -> list[Path]:
    with suppress(OSError):
        return sorted((x for x in folder.iterdir() if x.name[0] != "."), key=str)
    return []


def _entry(path: Path) -> Entry | None:
    if not path.is_file():
        return None
    stamp = path.stat()
    return _read(path, stamp.st_ino, stamp.st_ctime_ns, stamp.st_size)


@lru_cache(MAX_FILES)
def _read(path: Path, *_stamp: int) -> Entry | None:
    if not files.is_dicom(path):
        return None
    header = files.read_header(path, contours=False)
    with files.reading(path):
        text = partial(_text, header)
        return Entry(
            path,
            text("SOPInstanceUID"),
            text("Modality"),
            text("PatientID") or text("PatientName"),
            text("PatientID").strip(),
            text("StudyInstanceUID"),
            text("SeriesInstanceUID"),
            _shared(tuple(sorted(files.private_words(header)))),
            tuple(_slices(path, header)),
        )


def group(header: Any, frame: int, name: str) -> Any:
    """Where a frame's attributes of a functional group are; in a classic file, at the top."""
    for groups, n in (("PerFrame", frame), ("Shared", 0)):
        listed = header.get(f"{groups}FunctionalGroupsSequence")
        if listed and name and (found := listed[n].get(f"{name}Sequence")):
            return found[0]
    return header


def _slices(path: Path, header: Any) -> Iterator[Slice]:
    def whole(keyword: str) -> int:
        return int(files.value(header, keyword) or 0)

    def get(frame: int, name: str, keyword: str) -> Any:
        return files.value(group(header, frame, name) if described else header, keyword)

    count = whole("NumberOfFrames") or 1
    described = len(header.get("PerFrameFunctionalGroupsSequence") or ())
    if not 0 < count <= MAX_FRAMES or described not in (0, count):
        cause = f"describes {described:,}" if described else f"the limit is {MAX_FRAMES:,}"
        raise InputError(f"{path} claims {count:,} frames, but {cause}; export it again")
    if not described and count > 1:  # a film, or a dose
        return
    described += "SharedFunctionalGroupsSequence" in header
    order = ("AcquisitionNumber", "InstanceNumber", "ConcatenationFrameOffsetNumber")
    acquisition, instance, offset = (number(_text(header, keyword)) for keyword in order)
    for n in range(count):
        position = get(n, "PlanePosition", "ImagePositionPatient")
        turn = get(n, "PlaneOrientation", "ImageOrientationPatient")
        spacing = get(n, "PixelMeasures", "PixelSpacing")
        if not (position and turn and spacing and whole("Rows")):
            continue
        if not _is_placed(*(tuple(map(float, x)) for x in (position, turn, spacing))):
            continue
        slope = float(get(n, "PixelValueTransformation", "RescaleSlope") or 1)
        intercept = float(get(n, "PixelValueTransformation", "RescaleIntercept") or 0)
        if not abs(slope) + abs(intercept) < _LARGEST_SCALE:
            raise ValueError(f"its values are rescaled by {slope:g} and {intercept:g}")
        kind = {
            name: next((x for x in (get(n, *place) for place in places) if x), "")
            for name, places in _KINDS.items()
        }
        # PixelSpacing begins with the distance between rows.
        axes = [float(x) * float(spacing[k < 3]) for k, x in enumerate(turn)]
        x, y, z = map(float, position)
        yield Slice(
            path,
            n,
            _text(header, "SOPInstanceUID"),
            _text(header, "SeriesInstanceUID"),
            _text(header, "Modality"),
            (whole("Columns"), whole("Rows")),
            _shared(tuple(axes)),
            (x, y, z),
            (slope, intercept),
            _shared(tuple((name, _written(x)) for name, x in kind.items())),
            (acquisition, instance, offset, path, n),
        )


def _is_placed(position: Sequence[float], turn: Sequence[float], spacing: Sequence[float]) -> bool:
    """Whether the numbers give a point, two different directions and two lengths."""
    if (len(position), len(turn), len(spacing)) != (3, 6, 2):
        return False
    across, down = turn[:3], turn[3:]
    return (
        all(abs(x) < _FARTHEST for x in position)
        and all(1 / _FARTHEST < x < _FARTHEST for x in spacing)
        and all(abs(math.hypot(*x) - 1) < _ASKEW for x in (across, down))
        and abs(math.sumprod(across, down)) < 1 - _ASKEW
    )


def number(text: str) -> float:
    """0 for what an anonymiser has emptied or overwritten."""
    with suppress(ValueError):
        return float(text)
    return 0.0


def _text(header: Any, keyword: str) -> str:
    return str(files.value(header, keyword) or "")


def _written(value: Any) -> str:
    if isinstance(value, float | int):
        return f"{float(value):g}"
    return value if isinstance(value, str) else "/".join(map(_written, value))


@lru_cache(1024)
def _shared[T: tuple](value: T) -> T:
    """One copy of what the files of a series have in common."""
    return value

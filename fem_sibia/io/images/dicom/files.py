"""DICOM files and their headers."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

from fem_sibia.errors import InputError
from fem_sibia.io.files import open_input
from fem_sibia.runtime.journal import note_private

STRUCTURES = ("RTSTRUCT", "SEG")

_BARE_VOXELS = (".img", ".raw")
_PRIVATE = ("PatientID", "OtherPatientIDs", "AccessionNumber", "StudyID")
_DATES = ("PatientBirthDate", "StudyDate", "SeriesDate")


def is_dicom(path: Path) -> bool:
    """Whether it is such a file, or a folder with one."""
    if path.is_dir():
        return any(map(is_dicom, _files_in(path)))
    if not path.is_file() or path.suffix.lower() in _BARE_VOXELS:
        return False
    with open_input(path) as stream:
        head = stream.read(132)
    # Some planning systems write no preamble, and begin with the character set or the like.
    return head[128:] == b"DICM" or bool(
        re.match(rb"\x08\x00[\x00-\x16]\x00(..\x00\x00|[A-Z]{2})", head, re.DOTALL)
    )


def headers(path: Path) -> dict[Path, Any]:
    """Of a file, or of each DICOM file in a folder and below it, without their pixels."""
    files = filter(is_dicom, _files_in(path) if path.is_dir() else [path])
    found = {file: _header(file, file.stat().st_mtime_ns, file.stat().st_size) for file in files}
    note_private(set().union(*map(private_words, found.values())))
    return found


def private_words(header: Any) -> set[str]:
    """What would identify its patient in a path or a message."""
    words = {str(header.get(key) or "") for key in _PRIVATE}
    words |= set(re.split(r"[\^ ,]+", str(header.get("PatientName") or "")))
    for date in (str(header.get(key) or "") for key in _DATES):
        if len(date) == 8:
            y, m, d = date[:4], date[4:6], date[6:]
            words |= {date, f"{y}-{m}-{d}", f"{m}-{d}-{y}", f"{d}-{m}-{y}"}
    return {word for word in words if len(word) >= 3}


@contextmanager
def reading(path: Path) -> Iterator[Any]:
    """Gives pydicom, and makes one error of whatever it raises."""
    try:
        import pydicom
    except ImportError:
        raise InputError(
            f"{path} is DICOM and needs pydicom; install it with `pip install 'fem-sibia[dicom]'`"
        ) from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of values that break the standard, as many do
            yield pydicom
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{path} cannot be read as DICOM ({cause}); export it again") from error


def of_frame(header: Any, frame: int, group: str) -> Any:
    """Where a frame's attributes of a functional group are; in a classic file, at the top."""
    for groups, n in (("PerFrame", frame), ("Shared", 0)):
        items = header.get(f"{groups}FunctionalGroupsSequence")
        if items and (found := items[n].get(f"{group}Sequence")):
            return found[0]
    return header


def _files_in(folder: Path) -> Iterator[Path]:
    for parent, folders, names in folder.walk(follow_symlinks=False):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        yield from (
            parent / name for name in sorted(names) if (parent / name).is_file() and name[0] != "."
        )


@lru_cache(2048)
def _header(path: Path, *_stamp: int) -> Any:
    with reading(path) as pydicom:
        return pydicom.dcmread(path, stop_before_pixels=True, force=True)

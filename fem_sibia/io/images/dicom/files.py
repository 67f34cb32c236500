"""DICOM files and their headers."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from fem_sibia.errors import InputError
from fem_sibia.io.files import open_input

_BARE_VOXELS = (".img", ".raw")
_CONTOUR_GROUP, _PIXEL_GROUP = 0x3006, 0x7FE0
_PRIVATE = ("PatientID", "OtherPatientIDs", "AccessionNumber", "StudyID")
_DATES = ("PatientBirthDate", "StudyDate", "SeriesDate")


def is_dicom(path: Path) -> bool:
    """Whether it is such a file, or a folder with one."""
    path = without_key(path)[0]
    if path.is_dir():
        return any(map(is_dicom, files_in(path)))
    if not path.is_file() or path.suffix.lower() in _BARE_VOXELS:
        return False
    with open_input(path) as stream:
        head = stream.read(132)
    # Some planning systems write no preamble, and begin with the character set or the like.
    return head[128:] == b"DICM" or bool(
        re.match(rb"\x08\x00[\x00-\x16]\x00(..\x00\x00|[A-Z]{2})", head, re.DOTALL)
    )


def without_key(path: Path) -> tuple[Path, str | None]:
    """`FOLDER@KEY` names one of a folder's volumes."""
    match = re.fullmatch(r"(.+)@([0-9a-f]{8})", str(path), re.DOTALL)
    return (Path(match[1]), match[2]) if match and not path.exists() else (path, None)


def files_in(folder: Path) -> Iterator[Path]:
    """In it and below it, but for hidden ones. Links are followed, unless they lead back up."""
    real = folder.resolve()
    seen = {real, *real.parents}
    for parent, folders, names in folder.walk(follow_symlinks=True):
        kept = []
        for name in sorted(folders):
            if name[0] != "." and (real := (parent / name).resolve()) not in seen:
                seen.add(real)
                kept.append(name)
        folders[:] = kept
        yield from (parent / name for name in sorted(names) if name[0] != ".")


def read_header(path: Path, *, contours: bool = True) -> Any:
    """All but the pixels."""

    def is_past(tag: int, *_: Any) -> bool:
        return tag >> 16 >= _PIXEL_GROUP or (tag >> 16 == _CONTOUR_GROUP and not contours)

    with reading(path) as pydicom, open_input(path) as stream:
        return pydicom.filereader.read_partial(stream, is_past, force=True)


def value(item: Any, keyword: str) -> Any:
    """As `item.get`, but what many files have in common is converted once."""
    element = item.get_item(_tag(keyword))
    if element is None or not element.is_raw:
        return None if element is None else element.value
    return _converted(element._replace(value_tell=0), *np.ravel(item.original_character_set))


def items(item: Any, keyword: str) -> Sequence[Any]:
    """Of a sequence, even if it was stored with an unknown type, and so as implicit VR."""
    from pydicom.values import convert_SQ

    found = item.get(keyword) or ()
    return convert_SQ(found, True, True) if isinstance(found, bytes) else found


def private_words(header: Any) -> set[str]:
    """What would identify its patient in a path or a message."""
    words = {str(value(header, key) or "") for key in _PRIVATE}
    words |= set(re.split(r"[\^ ,]+", str(value(header, "PatientName") or "")))
    for date in (str(value(header, key) or "") for key in _DATES):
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


@cache
def _tag(keyword: str) -> int:
    from pydicom.tag import Tag

    return Tag(keyword)


@lru_cache(1024)
def _converted(element: Any, *encodings: str) -> Any:
    from pydicom.dataelem import convert_raw_data_element

    return convert_raw_data_element(element, encoding=list(encodings)).value

"""Whether the files that a run is given belong together, by their headers."""

from collections.abc import Iterable, Sequence
from itertools import combinations
from pathlib import Path

from fem_sibia.errors import InputError
from fem_sibia.io.images import names
from fem_sibia.io.images.dicom import files, index
from fem_sibia.io.images.dicom.series import Series
from fem_sibia.io.images.headers import read_header

_ORIENT = (
    "save it again with its orientation in the header, as by converting its DICOM with dcm2niix, "
    "or by copying the header of the scan that it was drawn on"
)


def require_agreement(paths: Sequence[Path], same_patient: bool) -> None:
    """Refuse a patient's files that do not belong together. With `same_patient`, IDs may differ."""
    require_one_convention(paths)
    if not same_patient:
        require_one_patient(paths)


def require_one_patient(paths: Iterable[Path]) -> None:
    """Refuse two DICOM inputs that have different patient IDs. A file without one fits any."""
    found = {path: ids for path in paths if files.is_dicom(path) and (ids := _patient_ids(path))}
    for first, second in combinations(found, 2):
        if found[first].isdisjoint(found[second]):
            raise InputError(
                f"{first} and {second} have different patient IDs; give the files of one patient, "
                "or pass --same-patient if they are, and anonymisation gave them different IDs"
            )


def _patient_ids(path: Path) -> set[str]:
    """Those of a file, of a folder's images, or of the volume that a key names."""
    if files.without_key(path)[1]:
        path = Series.at(path, channels=True).files[0]
    entries = index.entries(path)
    return {x.patient_id for x in [x for x in entries if x.is_image] or entries} - {""}


def require_one_convention(paths: Iterable[Path]) -> None:
    """Refuse an image that states no orientation beside one that does, since it may be mirrored."""
    stated = {_is_oriented(x): x for x in paths if names.stem(x) or files.is_dicom(x)}
    if len(stated) > 1:
        raise InputError(
            f"{stated[False]} does not state its orientation, so it may be mirrored against "
            f"{stated[True]}; {_ORIENT}"
        )


def require_sides(scan: Path) -> None:
    """Refuse a scan that states no orientation, for a result that names left and right."""
    if not _is_oriented(scan):
        raise InputError(
            f"{scan} does not state its orientation, so left cannot be told from right; {_ORIENT}"
        )


def _is_oriented(image: Path) -> bool:
    return files.is_dicom(image) or read_header(image).oriented

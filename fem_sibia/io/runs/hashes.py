"""What identifies the inputs of a run."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from fem_sibia.io.files import PathLike, open_input
from fem_sibia.io.images.dicom import files as dicom
from fem_sibia.io.images.dicom.series import Series
from fem_sibia.io.images.headers import files_of
from fem_sibia.io.images.names import tissue_maps

if TYPE_CHECKING:
    pass


def describe_input(paths: PathLike | Sequence[PathLike] | None) -> list[dict[str, str]]:
    """The path and hash of each file behind an input."""
    if paths is None:
        return []
    described = {}
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        if series := _series_of(path):  # whose files are many, and may be named after the patient
            digest = hashlib.sha256("".join(map(_hash, series)).encode()).hexdigest()
            described[path] = digest
            continue
        files = sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else files_of(path)
        described |= {file: _hash(file) for file in dict.fromkeys(files)}
    return [{"path": str(path.absolute()), "sha256": digest} for path, digest in described.items()]


def _series_of(path: Path) -> list[Path]:
    """The files of the DICOM images that a path stands for."""
    if not dicom.is_dicom(path) or (path.is_dir() and tissue_maps(path)):
        return []
    is_structure = path.is_file() and dicom.headers(path)[path].get("Modality") in dicom.STRUCTURES
    return [] if is_structure else Series.at(path).files


def _hash(file: Path) -> str:
    with open_input(file) as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def hashes_of(files: Sequence[PathLike]) -> tuple[str, ...]:
    """What `RunFolder.hashes` would give for these files as an input."""
    return tuple(file["sha256"] for file in describe_input(files))

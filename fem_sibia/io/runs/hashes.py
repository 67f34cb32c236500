"""What identifies the inputs of a run."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path

from fem_sibia.io.files import PathLike, open_input
from fem_sibia.io.images.bids import label_table
from fem_sibia.io.images.dicom import index, stacks
from fem_sibia.io.images.dicom.files import is_dicom
from fem_sibia.io.images.dicom.series import Series
from fem_sibia.io.images.headers import files_of
from fem_sibia.io.images.names import tissue_maps


def describe_input(paths: PathLike | Sequence[PathLike] | None) -> list[dict[str, str]]:
    """The path and hash of each file behind an input."""
    if paths is None:
        return []
    described: dict[Path, str] = {}
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        if is_dicom(path) and not (path.is_dir() and tissue_maps(path)):
            described |= _of_dicom(path)
            continue
        files = sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else files_of(path)
        own = dict.fromkeys([*files, label_table(path)])
        described |= {file: _hash(file) for file in own if file}
    return [{"path": str(path.absolute()), "sha256": digest} for path, digest in described.items()]


def _of_dicom(path: Path) -> dict[Path, str]:
    """One hash for a series, whose files are many and may be named after the patient."""
    entries = index.entries(path)
    sets = [x.path for x in entries if x.has_structures]
    if sets and sum(not x[0].is_localiser for x in stacks.stacks_of(entries)) != 1:
        return {file: _hash(file) for file in sets}
    if entries and not any(x.is_image for x in entries):  # such as a dose
        return {x.path: _hash(x.path) for x in entries}
    series = Series.at(path, channels=True)
    text = "".join(map(_hash, series.files)) + str(series.chosen or "")
    return {path: hashlib.sha256(text.encode()).hexdigest()}


def _hash(file: Path) -> str:
    with open_input(file) as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def hashes_of(files: Sequence[PathLike]) -> tuple[str, ...]:
    """What `RunFolder.hashes` would give for these files as an input."""
    return tuple(file["sha256"] for file in describe_input(files))

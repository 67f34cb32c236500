"""The patients in a folder, laid out as in BraTS or BIDS, or as DICOM."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from fem_sibia.errors import InputError
from fem_sibia.io.images import names
from fem_sibia.io.images.dicom import index, references, stacks
from fem_sibia.io.runs.staging import RECORD
from fem_sibia.workflows.plan import sessions

logger = logging.getLogger(__name__)

_DEPTH = 4
"""Of the folders that group patients."""
_SILENCE = 2.0
"""Seconds between two words of progress."""

type _Finder = Callable[[], tuple[Path, Path]]


@dataclass(frozen=True)
class Case:
    name: str
    scan: Path | None = None
    """Of DICOM, the patient's folder with the key of a volume."""
    seg: Path | None = None
    failure: str | None = None
    """Why its files were not found."""
    private: set[str] = field(default_factory=set)
    """What its DICOM headers say that would identify it."""


def find_cases(folder: Path, out: Path, roi: tuple[str, ...] = ()) -> list[Case]:
    """One for each patient's folder but `out`, or for each session of a BIDS subject."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; give one with a folder for each patient")
    cases: dict[str, Case] = {}
    spoke = time.monotonic()
    for place, finder in _patients(folder, out.resolve(), roi, _DEPTH):
        name, private = "_".join(place.relative_to(folder).parts), set()
        if name in cases:
            raise InputError(f"two patients of {folder} would be called {name}; rename {place}")
        try:
            private = {word for entry in index.entries(place) for word in entry.private}
            cases[name] = Case(name, *finder(), private=private)
        except (InputError, OSError) as error:
            cases[name] = Case(name, failure=str(error), private=private)
        if time.monotonic() - spoke > _SILENCE:
            logger.info("looking for patients: %d so far", len(cases))
            spoke = time.monotonic()
    if not cases:
        raise InputError(f"{folder} has no folder of a patient; for one scan, use `fem-sibia plan`")
    return [cases[name] for name in sorted(cases)]


def _patients(
    folder: Path, out: Path, roi: tuple[str, ...], depth: int
) -> Iterator[tuple[Path, _Finder]]:
    if found := sessions.sessions_in(folder):
        for anat in found:
            place = anat.parent if anat.name == "anat" else anat
            yield place, partial(sessions.files_of, anat, folder)
        return
    for member in _members(folder, out):
        is_group = False
        with suppress(InputError, OSError):  # which is then that patient's failure
            is_group = depth > 0 and _is_group(member, out, depth)
        if is_group:
            yield from _patients(member, out, roi, depth - 1)
        else:
            yield member, partial(_plain, member, roi)


def _members(folder: Path, out: Path) -> list[Path]:
    skipped = {out, folder.resolve(), *folder.resolve().parents}
    found = (x for x in sorted(folder.iterdir()) if x.is_dir() and x.name[0] != ".")
    return [x for x in found if x.resolve() not in skipped]


def _is_group(folder: Path, out: Path, depth: int) -> bool:
    """Whether its folders are patients, or visits with a tumor each, and not parts of one."""
    if sessions.sessions_in(folder):
        return True
    if _has_named_files(folder) or (folder / RECORD).exists():
        return False
    members, whole, patients, with_t1 = _members(folder, out), set(), set(), 0
    for member in members:
        with suppress(InputError):
            own = index.entries(member)
            patients |= {x.patient for x in own if x.is_image}
            scans = [x for x in own if x.is_image and x.modality == "MR"]
            if scans and (any(x.has_structures for x in own) or _has_named_files(member)):
                whole.add(frozenset((x.patient, x.study) for x in scans))
                with_t1 += any(stack[0].is_t1 for stack in stacks.stacks_of(scans))
    # Some anonymisers give all patients one ID.
    if len(whole) > 1 or with_t1 > 1 or (whole and len(patients) > 1):
        return True
    if patients and not whole:
        return False
    return any(_is_case(x) or (depth > 1 and _is_group(x, out, depth - 1)) for x in members)


def _is_case(folder: Path) -> bool:
    """As in BraTS, and not the output of a run."""
    has_scan = any(names.matching(folder, kind) for kind in names.CONTRASTS)
    has_tumor = bool(names.matching(folder, f"{names.SEG}|tumor"))
    return has_scan and has_tumor and not (folder / RECORD).exists()


def _has_named_files(folder: Path) -> bool:
    return any(names.matching(folder, kind) for kind in (*names.CONTRASTS, names.SEG, "tumor"))


def _plain(folder: Path, roi: tuple[str, ...]) -> tuple[Path, Path]:
    scan = names.find_anatomical(folder)
    seg = names.find_scan(folder, names.SEG) or names.find_image(folder, "tumor")
    sets = [] if seg else references.structure_sets(index.entries(folder), roi)
    if not (seg or sets):
        raise InputError(f"{folder}: no file could be its segmentation; give it exactly one")
    if len({x.patient for x in sets}) > 1:
        raise InputError(f"{folder} has the structures of several patients; give each a folder")
    scan = scan or references.scan_for(folder, sets)
    return scan, seg or references.set_for(folder, sets, *references.uids_of(scan)).path

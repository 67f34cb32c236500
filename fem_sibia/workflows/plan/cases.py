"""The patients in a folder, laid out as in BraTS, BIDS or PredictGBM, or as DICOM."""

import logging
import re
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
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
_SEG = f"{names.SEG}(?:[-_]preop)?"
_PIPELINE = (
    "ses-preop/tissue_segmentation",
    "ses-preop/tumor_segmentation",
    "ses-followup/longitudinal",
)
"""Where PredictGBM's own preprocessing leaves the tissue maps, the tumor and the recurrence."""

type _Finder = Callable[[], tuple[Path, Path, list[Path]]]
"""Gives a scan, its tumor, and what may be its recurrence."""


@dataclass(frozen=True)
class Case:
    name: str
    scan: Path | None = None
    """Of DICOM, the patient's folder with the key of a volume. Of tissue maps, their folder."""
    seg: Path | None = None
    recurrences: Sequence[Path] = ()
    """The files that may show its recurrence, aligned with the scan."""
    recurrence_roi: tuple[str, ...] = ()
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
            scan, seg, later = finder()
            drawn = () if later else _later_structures(seg, roi)
            cases[name] = Case(name, scan, seg, [seg] if drawn else later, drawn, private=private)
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
    if _has_named_files(folder) or _is_case(folder) or (folder / RECORD).exists():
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
    """As in BraTS or PredictGBM, and not the output of a run."""
    if (folder / _PIPELINE[1]).is_dir():
        return True
    has_scan = any(names.matching(folder, kind) for kind in (*names.CONTRASTS, "wm(?:_pbmap)?"))
    has_tumor = bool(names.matching(folder, f"{_SEG}|tumor"))
    return has_scan and has_tumor and not (folder / RECORD).exists()


def _has_named_files(folder: Path) -> bool:
    return any(names.matching(folder, kind) for kind in (*names.CONTRASTS, _SEG, "tumor"))


def _plain(folder: Path, roi: tuple[str, ...]) -> tuple[Path, Path, list[Path]]:
    if (own := folder / _PIPELINE[1]).is_dir():
        maps, later = folder / _PIPELINE[0], folder / _PIPELINE[2]
        return maps, own / "tumor_seg.nii.gz", sorted(later.glob("recurrence_preop.*"))
    scan = _earliest(names.find_scan(folder, kind) for kind in names.CONTRASTS)
    seg = _earliest(x(folder, y) for x, y in [(names.find_scan, _SEG), (names.find_image, "tumor")])
    sets = [] if seg else references.structure_sets(index.entries(folder), roi)
    if not (seg or sets):
        raise InputError(f"{folder}: no file could be its segmentation; give it exactly one")
    if len({x.patient for x in sets}) > 1:
        raise InputError(f"{folder} has the structures of several patients; give each a folder")
    if scan is None and names.tissue_maps(folder) and not index.entries(folder):
        scan = folder
    scan = scan or references.scan_for(folder, sets)
    seg = seg or references.set_for(folder, sets, *references.uids_of(scan)).path
    # Where all of a patient's files have such a name, it is the recurrence that is to be planned.
    return scan, seg, [] if names.is_later(seg.name) else names.recurrences(folder)


def _earliest(files: Iterable[Path | None]) -> Path | None:
    """The first that does not show a recurrence; or else the first."""
    first = None
    for file in filter(None, files):
        if not names.is_later(file.name):
            return file
        first = first or file
    return first


def _later_structures(seg: Path, roi: tuple[str, ...]) -> tuple[str, ...]:
    """Those beside the `roi` in its structure set, whose names say that they are a recurrence."""
    listed = [name for x in index.entries(seg) for name in references.of(x).names] if roi else []
    chosen = {name.lower() for name in roi}
    later = [x for x in listed if names.is_later(x) and not re.search("[cp]tv", x.lower())]
    return () if any(x.lower().strip() in chosen for x in later) else tuple(later)

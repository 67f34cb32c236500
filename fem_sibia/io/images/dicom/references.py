"""Which of a folder's structure sets belongs to which of its scans."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from fem_sibia.errors import InputError
from fem_sibia.imaging.image import Grid
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.dicom import files, index, stacks
from fem_sibia.io.images.dicom.index import Entry
from fem_sibia.io.images.dicom.series import Series
from fem_sibia.io.images.dicom.stacks import Volume

MAKER = "fem-sibia"


@dataclass(frozen=True, eq=False)
class Underlay:
    """What structures are to be placed on."""

    path: PathLike
    grid: Grid
    frame: str | None
    """DICOM's frame of reference."""
    series: str | None


@dataclass(frozen=True)
class References:
    """What an RTSTRUCT or a SEG says of itself."""

    series: dict[str, int]
    """With the number of images that it lists of each."""
    frames: frozenset[str]
    names: tuple[str, ...]
    is_ours: bool


@lru_cache(256)
def of(entry: Entry) -> References:
    header, items = files.read_header(entry.path), files.items
    with files.reading(entry.path):
        frames = items(header, "ReferencedFrameOfReferenceSequence")
        studies = [x for frame in frames for x in items(frame, "RTReferencedStudySequence")]
        series = [x for study in studies for x in items(study, "RTReferencedSeriesSequence")]
        for own in (header, *items(header, "StudiesContainingOtherReferencedInstancesSequence")):
            series += items(own, "ReferencedSeriesSequence")
        rois = [*items(header, "StructureSetROISequence"), *items(header, "SegmentSequence")]
        uids = [x.get("FrameOfReferenceUID") for x in (header, *frames)]
        uids += [x.get("ReferencedFrameOfReferenceUID") for x in rois]
        return References(
            {x.SeriesInstanceUID: _count(x) for x in series if x.get("SeriesInstanceUID")},
            frozenset(filter(None, uids)),
            tuple(str(x.get("ROIName") or x.get("SegmentLabel") or "") for x in rois),
            header.get("Manufacturer") == MAKER,
        )


def _count(series: Any) -> int:
    kinds = "ContourImageSequence", "ReferencedInstanceSequence"
    return len({x.get("ReferencedSOPInstanceUID") for k in kinds for x in files.items(series, k)})


def structure_sets(entries: Sequence[Entry], roi: Sequence[str] = ()) -> list[Entry]:
    """Less copies; and if any others remain, less our own plans and those that lack the `roi`."""
    sets: list[Entry] = []
    for entry in (x for x in entries if x.has_structures):
        same = (x for x in sets if x.uid == entry.uid)
        if not any(x.path.read_bytes() == entry.path.read_bytes() for x in same):
            sets.append(entry)
    wanted = {name.lower() for name in roi}
    sets = [x for x in sets if not of(x).is_ours] or sets
    return [x for x in sets if wanted <= {name.lower().strip() for name in of(x).names}] or sets


def set_for(folder: Path, sets: list[Entry], series: str | None, frame: str | None) -> Entry:
    """The only one; or that which refers to the scan's series, or else to its frame."""
    found = [x for x in sets if series in of(x).series]
    found = found or [x for x in sets if frame in of(x).frames] or sets
    if len(found) > 1:
        listed = "; ".join(f"{', '.join(of(x).names[:6])}: {x.path}" for x in found)
        raise InputError(
            f"{folder} holds {len(found)} structure sets that could be meant; give the file of "
            f"one, or name a structure that only it has with --roi: {listed}"
        )
    return found[0]


def scan_for(folder: Path, sets: Sequence[Entry]) -> Path:
    """The MR volume that the structures refer to; of several, or if to none, the T1."""
    found = stacks.stacks_of(index.entries(folder))
    own = [x for x in found if x[0].slices[0].modality == "MR"]
    own = [x for x in own if not x[0].is_localiser] or own
    if not own:
        only = f", but only {stacks.listed(found, folder)}" if found else ""
        raise InputError(f"{folder} has no MR series{only}; add the patient's T1")
    referred = {uid for x in sets for uid in of(x).series}
    frames = {uid for x in sets for uid in of(x).frames}
    own = (
        [x for x in own if x[0].slices[0].series in referred]
        or [x for x in own if frames and _frame_of(x[0]) in frames]
        or own
    )
    volumes = [(volume, stack) for stack in own for volume in stack]
    t1 = [x for x in volumes if x[0].is_t1] if len(volumes) > 1 else volumes
    if len(t1) != 1:
        raise InputError(
            f"{folder} has several series or volumes, and no one T1; keep one, or give `plan` the "
            f"path that follows it: {stacks.listed(own, folder)}"
        )
    return Path(f"{folder}@{t1[0][0].key}")


def pair(scan: Path, seg: Path, roi: Sequence[str]) -> tuple[Path, Path]:
    """Of folders that hold several, the volume and the structure set that belong together."""
    sets = structure_sets(index.entries(seg), roi)
    found = stacks.stacks_of(index.entries(scan)) if scan.is_dir() else []
    referred = {uid for x in sets for uid in of(x).series}
    if sum(map(len, found)) > 1 and any(x[0].slices[0].series in referred for x in found):
        scan = scan_for(scan, sets)
    return scan, set_for(seg, sets, *uids_of(scan)).path if sets else seg


def is_drawn_on(seg: Path, series: Path, other: Path) -> bool:
    """Whether `seg` has structures that were drawn on a series, and not on the `other` scan."""
    sets = [x for x in index.entries(seg) if x.has_structures] if files.is_dicom(seg) else []
    if not sets:
        return False
    own, (uid, frame) = of(sets[0]), uids_of(series)
    return uid in own.series or (frame != uids_of(other)[1] and frame in own.frames)


def uids_of(scan: Path) -> tuple[str | None, str | None]:
    """Of its series and its frame of reference."""
    if not files.is_dicom(scan):
        return None, None
    series = Series.at(scan)
    return series.uid, series.header.get("FrameOfReferenceUID")


def _frame_of(volume: Volume) -> str | None:
    return files.read_header(volume.slices[0].path).get("FrameOfReferenceUID")

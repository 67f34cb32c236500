"""The patients in a folder, laid out as in BraTS or BIDS, or as DICOM."""

import re
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from fem_sibia.errors import InputError
from fem_sibia.io.images import names
from fem_sibia.io.images.dicom import files as dicom
from fem_sibia.io.images.dicom.series import Slice, all_series, listed

_BIDS_SEG = r".*_(dseg|seg|mask|roi)"
_TUMOR_WORDS = r"tumou?r|lesion|glioma|gtv"


@dataclass(frozen=True)
class Case:
    name: str
    scan: Path | None = None
    seg: Path | None = None
    failure: str | None = None
    """Why its files were not found."""
    private: set[str] = field(default_factory=set)
    """What its DICOM headers say that would identify it."""


def find_cases(folder: Path, out: Path) -> list[Case]:
    """One for each folder in `folder` but `out`, or for each session of a BIDS subject."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; give one with a folder for each patient")
    members = [x for x in sorted(folder.iterdir()) if x.is_dir() and not x.name.startswith(".")]
    sessions = sorted([*folder.glob("sub-*/anat"), *folder.glob("sub-*/ses-*/anat")])
    if sessions:
        finders = {
            "_".join(x.relative_to(folder).parts[:-1]): partial(_bids, x, folder) for x in sessions
        }
        absent = [
            x
            for x in members
            if x.name.startswith("sub-") and not any(x in s.parents for s in sessions)
        ]
        finders |= {x.name: partial(_bids, x, folder) for x in absent}
    else:
        finders = {x.name: partial(_plain, x) for x in members if x.resolve() != out.resolve()}
    if not finders:
        raise InputError(f"{folder} has no folder of a patient; for one scan, use `fem-sibia plan`")
    cases = []
    for name, finder in sorted(finders.items()):
        private: set[str] = set()
        try:
            if not sessions:
                private = private.union(
                    *map(dicom.private_words, dicom.headers(folder / name).values())
                )
            cases.append(Case(name, *finder(), private=private))
        except (InputError, OSError) as error:
            cases.append(Case(name, failure=str(error), private=private))
    return cases


def _bids(anat: Path, root: Path) -> tuple[Path, Path]:
    scan = next(
        (found[0] for kind in names.CONTRASTS if (found := names.matching(anat, kind))), None
    )
    if scan is None:
        raise InputError(f"{anat} has no T1w, T2w or FLAIR image")
    own = anat.relative_to(root)
    places = [
        anat,
        *sorted(root.glob(f"derivatives/*/{own}")),
        *root.glob(f"derivatives/*/{own.parent}"),
    ]
    segs = [
        x
        for place in places
        for x in sorted(place.iterdir())
        if re.fullmatch(_BIDS_SEG, names.stem(x) or "")
    ]
    named = [x for x in segs if re.search(_TUMOR_WORDS, str(x.relative_to(root)).lower())]
    # A brain's mask and its tissues end in the same words.
    return scan, _only(named or [x for x in segs if "brain" not in x.name.lower()], anat)


def _plain(folder: Path) -> tuple[Path, Path]:
    headers = dicom.headers(folder)
    drawn = [path for path, header in headers.items() if header.get("Modality") in dicom.STRUCTURES]
    seg = names.find_scan(folder, names.SEG) or names.find_image(folder, "tumor")
    seg = seg or _only(drawn, folder)
    if scan := names.find_anatomical(folder):
        return scan, seg
    series = {
        uid: x for uid, x in all_series(folder).items() if x[0].header.get("Modality") == "MR"
    }
    if not series:
        raise InputError(f"{folder} has no scan: no image called t1, t2 or flair, and no MR series")
    referred = (
        {str(x.value) for x in headers[seg].iterall() if x.keyword == "SeriesInstanceUID"}
        if seg in headers
        else set()
    )

    def is_t1(frames: list[Slice]) -> bool:
        return bool(
            re.search("t1|mpr|spgr|bravo", str(frames[0].header.get("SeriesDescription")).lower())
        )

    t1 = [uid for uid, frames in series.items() if is_t1(frames)]
    for chosen in (referred.intersection(t1), t1, referred.intersection(series), series):
        if len(chosen) == 1:
            return series[next(iter(chosen))][0].path, seg
    raise InputError(f"{folder} has several series, and no one T1; keep one of {listed(series)}")


def _only(segs: list[Path], folder: Path) -> Path:
    if len(segs) != 1:
        which = f"both {segs[0].name} and {segs[1].name}" if segs else "no file"
        raise InputError(f"{folder}: {which} could be its segmentation; give it exactly one")
    return segs[0]

"""Which file of a folder is what, by the names that we and other tools give them."""

import re
from pathlib import Path

from fem_sibia.errors import InputError
from fem_sibia.imaging.anatomy import TISSUES
from fem_sibia.io.files import PathLike
from fem_sibia.io.images import itk

SUFFIXES = (".nii.gz", ".nii", ".mgz", ".mgh", ".hdr", ".hdr.gz", *itk.SUFFIXES)
SEG = "segm?"
CONTRASTS = ("t1[nw]?", "t1[-_]?(?:ce?|gd)", "t2w?", "flair|t2f")
"""The names of a patient's scans, the most useful first."""

_LATER = r"(?<![a-z])(recurren(ce|t)|relapse|follow[-_ ]?up|rec(?!-))(?![a-z])"
"""In BIDS, `rec-` names a reconstruction."""

_WORDS = r"gm|gr[ae]y(?:[-_]?matter)?", r"wm|white(?:[-_]?matter)?", "csf"
_CONVENTIONS = (
    ("(?:{})", _WORDS),
    ("[cp]{}(.+)", "123"),  # SPM and CAT12
    ("(.+)_pve_{}", "120"),  # FAST, of a T1
    ("(.*)label-{}(.*)_probseg", TISSUES),  # fMRIPrep and TemplateFlow
    ("(.+)[-_](?:{})", _WORDS),
    ("(.*){}_pbmap", TISSUES),  # PredictGBM
    ("w[cp]{}(.+)", "123"),
)
"""The stems of the three maps, the first that fits. What the brackets hold is the same in all."""


def stem(path: Path) -> str | None:
    """In lower case; None if the name is not an image's."""
    name = path.name.lower()
    return next((name.removesuffix(s) for s in SUFFIXES if name.endswith(s)), None)


def is_later(name: str) -> bool:
    """Whether the name of a file or a structure says that it shows a recurrence."""
    return bool(re.search(_LATER, name.lower()))


def find_image(folder: PathLike, name: str) -> Path | None:
    """The image called `name` in a folder, in any format and letter case."""
    found = [path for path, own in _images(folder).items() if own == name]
    if len(found) > 1:
        raise InputError(f"{folder} has both {found[0].name} and {found[1].name}; keep one")
    return found[0] if found else None


def tissue_maps(folder: Path) -> list[Path]:
    """Those of grey matter, white matter and, if it has one, CSF; or none."""
    images = _images(folder)
    for pattern, words in _CONVENTIONS:
        sets: dict[tuple[str, ...], dict[int, Path]] = {}
        for (path, name), channel in ((x, c) for x in images.items() for c in range(3)):
            if match := re.fullmatch(pattern.format(words[channel]), name):
                other = sets.setdefault(match.groups(), {}).setdefault(channel, path)
                if other != path:
                    raise InputError(f"{folder} has both {other.name} and {path.name}; keep one")
        whole = [[maps[c] for c in sorted(maps)] for maps in sets.values() if {0, 1} <= set(maps)]
        # fMRIPrep writes them in the scan's own space, and again in each template's.
        whole = [maps for maps in whole if "space-" not in maps[0].name] or whole
        if len(whole) > 1:
            raise InputError(
                f"{folder}: both {whole[0][0].name} and {whole[1][0].name} could be grey matter; "
                "keep one set of maps in a folder"
            )
        if whole:
            return whole[0]
    return []


def matching(folder: Path, kind: str) -> list[Path]:
    """The images called `kind`, or else those whose names end so, as in BraTS.

    One of a recurrence gives way to any other.
    """
    images = _images(folder)
    # FAST's own `_seg` shows tissues.
    fast = {
        name.removesuffix("pve_0") + "seg" for name in images.values() if name.endswith("pve_0")
    }
    for pattern in (kind, f".+[-_](?:{kind})"):
        if found := [p for p, n in images.items() if re.fullmatch(pattern, n) and n not in fast]:
            return [x for x in found if not is_later(x.name)] or found
    return []


def find_scan(folder: Path, kind: str) -> Path | None:
    files = matching(folder, kind)
    if len(files) > 1:
        raise InputError(
            f"{folder}: both {files[0].name} and {files[1].name} could be meant; keep one case in "
            "a folder, or name the files with --t1 and --seg"
        )
    return files[0] if files else None


def find_anatomical(folder: Path) -> Path | None:
    return next(filter(None, (find_scan(folder, kind) for kind in CONTRASTS)), None)


def recurrences(folder: Path) -> list[Path]:
    """The images whose names say so, unless they also name a scan or another kind of map."""
    other = "|".join((*CONTRASTS, *TISSUES, "brain", "bet", "fet", "pet", "adc", "dose", "plan"))
    return [
        path
        for path, name in _images(folder).items()
        if is_later(name) and not re.search(rf"(?<![a-z])({other})(?![a-z])", name)
    ]


def _images(folder: PathLike) -> dict[Path, str]:
    try:
        paths = sorted(Path(folder).iterdir())
    except OSError as error:
        raise InputError(f"{folder} cannot be listed ({error.strerror}); check the path") from None
    return {path: name for path in paths if (name := stem(path)) and not name.startswith(".")}

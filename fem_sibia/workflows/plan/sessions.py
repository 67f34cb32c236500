"""The scan and the tumor of a BIDS session, matched by their entities."""

import re
from contextlib import suppress
from pathlib import Path

from fem_sibia.errors import InputError
from fem_sibia.io.images import bids, names, roles
from fem_sibia.io.images.volumes import read_grid

_MASKS = ("dseg", "seg", "mask", "roi")
_OF_A_SCAN = ("ses", "acq", "ce", "rec", "run", "echo", "inv", "flip")
_OWN_SPACE = ("orig", "native", "individual", "scanner", "anat")
_HEALTHY = r"aseg|aparc|parc|atlas|brain|head|tissue|fast|synthseg|cort|hippo|ventric|^([gw]m|csf)"
_HOW_DRAWN = r"manual|(semi)?auto\w*|(rater|reader|expert)\w*|consensus|final|corrected|binary"


def sessions_in(root: Path) -> list[Path]:
    """Their `anat` folders; for a subject without one, its own."""
    found = [*root.glob("sub-*/anat"), *root.glob("sub-*/ses-*/anat")]
    bare = [x for x in root.glob("sub-*/") if not any(x in anat.parents for anat in found)]
    return sorted(found + bare) if found else []


def files_of(anat: Path, root: Path) -> tuple[Path, Path, list[Path]]:
    """Its scan, its tumor, and any masks of a recurrence that lie with them."""
    if not _scans([anat]):
        raise InputError(f"{anat} has no T1w, T2w or FLAIR image")
    own = anat.relative_to(root)
    derived = [root / "derivatives", *sorted(root.glob("derivatives/*/"))]
    places = [anat, *(x / part for x in derived for part in (own, own.parent))]
    places = [x for x in places if x.is_dir()]
    every = [x for place in places for x in sorted(place.iterdir()) if names.stem(x)]
    every = [x for x in every if bids.entities(x)["suffix"] in _MASKS and x.name[0] != "."]
    ranks = {x: rank for x in every if (rank := _rank(x, root))}
    ranks = {x: rank for x, rank in ranks.items() if not names.is_later(x.name)} or ranks
    if not ranks:
        others = f" ({', '.join(x.name for x in every[:4])}: not of a tumor)" if every else ""
        raise InputError(
            f"{anat}: no file could be its segmentation{others}; add one named as in "
            "*_label-tumor_mask, or a *_dseg whose dseg.tsv names the tumor"
        )
    masks = [x for x in ranks if ranks[x] == max(ranks.values())]
    masks = [x for x in masks if _space(x) is None] or masks
    masks = [x for x in masks if _scans_of(x, places)] or masks
    if len(masks) > 1:
        raise InputError(
            f"{anat}: both {masks[0].relative_to(root)} and {masks[1].relative_to(root)} could be "
            "its segmentation; keep one, or give one to `plan`"
        )
    scans = _scans_of(masks[0], places)
    if not scans:
        raise InputError(
            f"{anat} has no scan of the run, the acquisition and the space that {masks[0].name} "
            "names; add that scan, or a mask in the space of one that it has"
        )
    if len(scans) > 1:
        raise InputError(
            f"{anat}: {masks[0].name} could belong to {scans[0].name} or {scans[1].name}; give "
            "its name the entities of the scan that it was drawn on"
        )
    later = [x for x in every if names.is_later(x.name) and not names.is_later(masks[0].name)]
    return scans[0], masks[0], [x for x in later if _space(x) == _space(masks[0])]


def _rank(mask: Path, root: Path) -> int:
    """How surely it shows the whole tumor; 0 if it shows something else."""
    own = bids.entities(mask)
    table = bids.label_table(mask)
    if bids.shows_tumor(mask):
        return 3
    if "label" in own:  # for which L is BIDS's own abbreviation of a lesion
        return 3 * (own["label"] == "l" or roles.likely_role(own["label"]) == "tumor")
    loose = [word for word in mask.name.lower().split("_")[:-1] if "-" not in word]
    said = [*loose, *(own[key] for key in ("desc", "seg", "atlas") if key in own)]
    if "tumor" in map(roles.likely_role, said):
        return 3
    # Labels are checked against the schemes later, where any mask would pass for a tumor.
    if own["suffix"].endswith("seg"):
        is_other = any(re.search(_HEALTHY, x) for x in said)
    else:
        is_other = not all(re.fullmatch("|".join([_HOW_DRAWN, *names.CONTRASTS]), x) for x in said)
    if table or is_other:
        return 0
    return 2 if re.search("tumou?r|lesion|glioma|gtv", str(mask.relative_to(root)).lower()) else 1


def _space(image: Path) -> str | None:
    """None for that of one of the session's own scans."""
    space = bids.entities(image).get("space", "orig")
    return None if space in _OWN_SPACE or _contrast(space) is not None else space


def _contrast(word: str) -> int | None:
    return next((n for n, x in enumerate(names.CONTRASTS) if re.fullmatch(x, word)), None)


def _scans(places: list[Path]) -> dict[Path, int]:
    """With the place of their contrast among `names.CONTRASTS`."""
    return {
        scan: n
        for place in places
        for n, kind in reversed(list(enumerate(names.CONTRASTS)))
        for scan in names.matching(place, kind)
        if bids.entities(scan).get("part", "mag") == "mag"
    }


def _on_one_grid(scan: Path, mask: Path) -> bool:
    with suppress(InputError):
        return read_grid(scan).matches(read_grid(mask))
    return False


def _scans_of(mask: Path, places: list[Path]) -> list[Path]:
    """Those that fit it best. Only a mask in a template's space belongs to a derived scan."""
    own, space, sources = bids.entities(mask), _space(mask), bids.sources(mask)
    scans = _scans(places if space else places[:1])
    ranks = {}
    for scan, contrast in scans.items():
        other = bids.entities(scan)
        shared = [key for key in _OF_A_SCAN if key in own and key in other]
        is_source = names.stem(scan) in sources
        is_aligned = _on_one_grid(scan, mask)
        is_there = _space(scan) == space or is_aligned
        if is_there and (is_source or all(own[x] == other[x] for x in shared)):
            is_named = _contrast(own.get("space", "")) == contrast
            extra = sum(key in other and key not in own for key in _OF_A_SCAN if key != "run")
            ranks[scan] = is_source, is_named, len(shared), -contrast, is_aligned, -extra
    best = [scan for scan in ranks if ranks[scan] == max(ranks.values())]
    # Its run is missing, and a scan of another contrast that has no runs is not what it names.
    lost = best and "run" in own and "run" not in bids.entities(best[0]) and not ranks[best[0]][0]
    return [] if lost and any("run" in bids.entities(x) for x in scans) else best

"""A patient's history as a whole: whether its visits and treatments can all be true together."""

import logging
from collections.abc import Sequence
from itertools import combinations, pairwise
from pathlib import Path

import numpy as np

from fem_sibia.errors import InputError
from fem_sibia.growth.longitudinal import Visit
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.volumes import read_grid
from fem_sibia.io.visits import UNIT_ADVICE, Diary, ListedVisit, read_diary
from fem_sibia.settings.forecast import ForecastSettings
from fem_sibia.workflows.forecast import doses, labelling, scans

logger = logging.getLogger(__name__)

_TUMOR, _CORE, _CAVITY = range(3)
_OUTLINE = 1.0
"""Millimetres by which the radii of two outlines of one tumor may differ."""
_FASTEST, _FASTEST_WITHOUT_UNIT = 365.0, 90.0
"""Millimetres of radius a year. The fastest of 130 intervals in LUMIERE's glioblastomas has 84."""
_MOST_MONTHS = 36
"""A longer interval between two visits is no number of months or weeks."""
_NOTABLE_ML = 5.0
_MOST = 0.7


def read(visits: PathLike, treatments: PathLike | None, settings: ForecastSettings) -> Diary:
    """Read the tables, and refuse what they, the headers and the doses show to be wrong."""
    diary = read_diary(visits, treatments, settings.roi)
    for visit in diary.visits:
        read_grid(visit.scan)
    labelling.require_one_meaning(diary, scans.choice_of(diary, settings))
    doses.check_files(diary)
    return diary


def check(diary: Diary, visits: Sequence[Visit]) -> None:
    """Refuse a history that the aligned `visits` contradict, and warn of what the model assumes."""
    if not any(visit.millilitres for visit in visits[1:]):
        raise InputError(
            f"{diary.visits[-1].place}: no visit after the first shows tumor, so none shows how "
            "it grows; add a visit that shows tumor, if there is one"
        )
    listed = list(zip(diary.visits, visits, strict=True))
    for (first, before), (second, after) in combinations(listed, 2):
        if first.seg.resolve() == second.seg.resolve() and after.millilitres:
            raise InputError(
                f"{first.place} and {second.place} name the same segmentation; give each its own"
            )
        _require_possible_speed(diary, second, before, after)
    _require_no_early_cavity(diary, visits)
    for (first, before), (second, after) in pairwise(listed):
        kinds = {x.kind for x in diary.treatments if x.start <= after.day and x.end >= before.day}
        if change := _change_of_labels(before, after, kinds, (first.seg, second.seg)):
            raise InputError(
                f"from {first.seg} to {second.seg}, {change}, so their labels seem to differ in "
                "meaning; label all visits alike, or list the treatment that explains it"
            )
        _warn_of_surprises(diary, before, after, kinds)
    if not visits[-1].millilitres:
        logger.warning(
            "the last visit shows no tumor, so the model has at most the unseen cells that a "
            "listed treatment left to grow from; the range allows for a recurrence, but "
            "the maps cannot say where"
        )


def _require_possible_speed(diary: Diary, listed: ListedVisit, before: Visit, after: Visit) -> None:
    old, new = before.radius, after.radius
    years = (after.day - before.day) / 365.25
    days = [x.day for x in diary.visits if before.day <= x.day <= after.day]
    is_doubtful = not diary.has_unit and np.diff(days).max() <= _MOST_MONTHS
    if new - old - _OUTLINE > years * (_FASTEST_WITHOUT_UNIT if is_doubtful else _FASTEST):
        advice = UNIT_ADVICE if is_doubtful else "check both visits' dates and labels"
        raise InputError(
            f"{listed.place}: the tumor would grow from {before.millilitres:.1f} to "
            f"{after.millilitres:.1f} mL in {after.day - before.day:g} days, which is "
            f"{(new - old) / years:.0f} mm a year; {advice}"
        )


def _require_no_early_cavity(diary: Diary, visits: Sequence[Visit]) -> None:
    """Label 4 is enhancing tumor up to BraTS 2021, and a cavity in BraTS 2024."""
    if not (surgery := next((x for x in diary.treatments if x.kind == "surgery"), None)):
        return
    for listed, visit in zip(diary.visits, visits, strict=True):
        if visit.day < surgery.start and visit.volume_of(_CAVITY) > visit.volume_of(_CORE):
            raise InputError(
                f"{listed.seg} shows a cavity before the first surgery ({surgery.place}); label "
                "all visits alike if that is tumor, or else list the earlier surgery too"
            )


def _change_of_labels(
    before: Visit, after: Visit, kinds: set[str], files: tuple[Path, Path]
) -> str | None:
    """What happens between two visits that no tumor does, given these `kinds` of treatment."""
    (whole, core, cavity), (new_whole, new_core, new_cavity) = (
        [x.volume_of(part) for part in (_TUMOR, _CORE, _CAVITY)] for x in (before, after)
    )
    grid = before.scan.image.grid
    old, new = before.scan.image.data, after.scan.image.resampled(grid).data

    def turns(first: int, second: int) -> bool:
        return bool(np.vdot(old[..., first], new[..., second]) > _MOST * old[..., first].sum())

    if cavity > _NOTABLE_ML and not new_cavity and turns(_CAVITY, _TUMOR):
        return f"a cavity of {cavity:.0f} mL turns into tumor"
    if cavity and new_cavity > 2 * cavity + _NOTABLE_ML and "surgery" not in kinds:
        return f"the cavity grows from {cavity:.0f} to {new_cavity:.0f} mL with no surgery"
    # A mask of the core alone looks like a tumor whose oedema has gone, and whose core has not.
    lost = core and not new_core and whole - core > _NOTABLE_ML and not kinds
    stays = _MOST * core < new_whole < _MOST * whole and turns(_CORE, _TUMOR)
    if lost and stays and not labelling.shows_only_oedema(files[1], files[0]):
        return f"all {whole - core:.0f} mL of oedema go while the core stays"
    return None


def _warn_of_surprises(diary: Diary, before: Visit, after: Visit, kinds: set[str]) -> None:
    span = f"from {diary.when(before.day)} to {diary.when(after.day)}"
    if after.millilitres and not before.scan.image.data.any():
        logger.warning("the tumor appears %s, which tells little of how fast it grows", span)
    elif after.scan.has_cavity and not before.scan.has_cavity and "surgery" not in kinds:
        logger.warning("a cavity appears %s; surgery is assumed at the start of that", span)
    elif "surgery" in kinds and not (after.scan.has_cavity or before.scan.has_cavity):
        logger.warning("no cavity follows the surgery %s; the core that went is taken", span)

"""`evaluate`: the share of a recurrence that each plan covers, beside the plan's volume."""

import logging
import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging import background
from fem_sibia.imaging.image import Image
from fem_sibia.imaging.masks import carry_mask, union
from fem_sibia.io.files import PathLike
from fem_sibia.io.images import names
from fem_sibia.io.images.dicom.files import is_dicom
from fem_sibia.io.images.labels import read_lesion
from fem_sibia.io.images.scoring import (
    Recurrence,
    check_in_brain,
    check_space,
    read_recurrence,
    read_targets,
)
from fem_sibia.io.images.volumes import read_image
from fem_sibia.io.runs.folder import RunFolder, open_run
from fem_sibia.io.runs.result import Result
from fem_sibia.io.runs.staging import RECORD
from fem_sibia.report import Layer, Panel, Viewer, write_report
from fem_sibia.runtime.ranks import on_root
from fem_sibia.settings.evaluate import EvaluateSettings
from fem_sibia.workflows.outputs import heart_of

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

logger = logging.getLogger(__name__)

_OF_A_RUN = r"(ctv|ptv|margin)\w*\.nii\.gz"
_IMPERSONAL = r"[cgp]tv(_model|_?\d{1,2})?|margin(_euclidean(_no_barriers)?|_simulated)?"
_ALIGN = "align it by `fem-sibia register` and `fem-sibia warp --labels`"
_NOTE = (
    "A larger plan covers more, so compare plans only at one volume. One patient cannot show "
    "which way of planning is better."
)


@dataclass(frozen=True, eq=False)
class _Plan:
    file: Path
    name: str
    alias: str
    """Its name on the page, which gets passed on and so shows no name that the user gave."""
    mask: Image


def evaluate(
    plans: PathLike | Sequence[PathLike],
    out: PathLike,
    *,
    recurrence: PathLike,
    seg: PathLike | None = None,
    settings: EvaluateSettings | None = None,
    force: bool = False,
    comm: "Comm | None" = None,
) -> Result:
    """Score `plans` by the share of a `recurrence` that each covers. All are in one space.

    A plan is a mask, a structure set, a folder of masks, or the OUT of `plan` or `margin`. What
    lies outside the earlier tumor, from `seg` or else the OUT of `plan`, is also scored by itself.
    """
    settings = settings or EvaluateSettings()
    for name in ("scheme", "labels", "roi"):
        if seg is None and getattr(settings, name):
            raise InputError(f"--{name} is for --seg; for the recurrence, give --recurrence-{name}")
    given = [Path(x) for x in ([plans] if isinstance(plans, str | os.PathLike) else plans)]
    if not given:
        raise InputError("there is no plan to evaluate; give at least one")
    files = on_root(comm, lambda: [file for path in given for file in _files(path)])
    seg = seg or _of_a_plan(given, "gtv.nii.gz")
    scan = _of_a_plan(given, "scan/brain.nii.gz")
    inputs = {"plans": files, "recurrence": recurrence, "seg": seg, "scan": scan}

    def work() -> dict[str, Any]:
        choice = settings.recurrence_scheme, settings.recurrence_labels, settings.recurrence_roi
        later = read_recurrence(Path(recurrence), *choice)
        brain = None if scan is None else read_image(scan).cropped()
        earlier = None if seg is None else _read_gross(Path(seg), settings)
        plans = _read_plans(files)
        placed = [(x.file, x.mask) for x in plans]
        for file, mask in placed + ([(Path(seg), earlier)] if seg and earlier else []):
            spaces = _witness(file, Path(recurrence)), mask.grid, Path(recurrence), later.whole.grid
            check_space(*spaces, aligned=settings.aligned, remedy=_ALIGN)
        if brain:
            check_in_brain(Path(recurrence), later, brain)
        volumes, scores = _scores([x.mask for x in plans], later, earlier)
        if not any(x["whole_covered"] for x in scores):
            logger.warning("no plan covers any of %s, which is scored as distant", recurrence)

        def recorded(names: list[str]) -> dict[str, Any]:
            metrics, rows = dict(volumes), []
            for name, own in zip(names, scores, strict=True):
                rows.append({"plan": name} | own)
                metrics |= {_key(name, key): x for key, x in own.items()}
            return run.record(metrics=metrics, notes=[_NOTE], tables={"Coverage": rows})

        for plan in plans:
            if plan.name != plan.alias:
                logger.info("the page calls %s %s", plan.name, plan.alias)
        shown = {x.alias: x.mask for x in plans}
        _report(run, recorded(list(shown)), shown, later, earlier, brain)
        return recorded([x.name for x in plans])

    with RunFolder(
        out, command="evaluate", settings=settings, inputs=inputs, force=force, comm=comm
    ) as run:
        return run.finish(on_root(comm, work))


def _files(path: Path) -> list[Path]:
    if (path / RECORD).is_file():
        run = open_run(path)
        found = [path / name for name in run.files if re.fullmatch(_OF_A_RUN, name)]
        if not found:
            raise InputError(f"{path} is a run of {run.command}; give the OUT of plan or margin")
        return found
    images = [x for x in sorted(path.glob("[!.]*")) if names.stem(x)]
    return images or [path]


def _of_a_plan(given: list[Path], name: str) -> Path | None:
    return next((x / name for x in given if (x / RECORD).is_file() and (x / name).is_file()), None)


def _witness(file: Path, recurrence: Path) -> Path:
    """The file to compare with a recurrence: for DICOM, any RTSTRUCT that lies as a run's masks."""
    structures = file.with_name("rtstruct.dcm")
    if is_dicom(recurrence) and structures.is_file() and file.with_name(RECORD).is_file():
        return file if open_run(file.parent).record["inputs"].get("ct") else structures
    return file


def _read_plans(files: list[Path]) -> list[_Plan]:
    """Those with one name are told apart by their folders."""
    read = [(file, *x) for file in dict.fromkeys(files) for x in read_targets(file).items()]
    counts = Counter(name for _, name, _ in read)
    plans: list[_Plan] = []
    for n, (file, own, mask) in enumerate(read, 1):
        name = f"{file.absolute().parent.name}_{own}" if counts[own] > 1 else own
        if name in (*(x.name for x in plans), "recurrence", "whole_recurrence", "new_growth"):
            raise InputError(f"the name {name} is taken, by a plan or a metric; rename {file}")
        alias = f"plan_{n}"
        if re.fullmatch(_IMPERSONAL, own, re.IGNORECASE):
            alias = f"{alias}_{own}" if counts[own] > 1 else own
        plans.append(_Plan(file, name, alias, mask))
    return plans


def _read_gross(path: Path, settings: EvaluateSettings) -> Image:
    """The core and any cavity, with what they enclose."""
    lesion = read_lesion(
        path, scheme=settings.scheme, labels=settings.labels, roi=settings.roi, resected=True
    )
    gross = union(lesion.core or lesion.tumor, lesion.cavity)
    assert gross is not None
    return gross.with_data(background.filled(gross.data >= 0.5))


def _scores(
    plans: list[Image], later: Recurrence, earlier: Image | None
) -> tuple[dict[str, float], list[dict[str, float]]]:
    """The volumes of the recurrence, and each plan's volume and the shares that it covers."""
    grid = later.whole.grid
    parts: dict[str, NDArray] = {"covered": later.active.data, "whole_covered": later.whole.data}
    volumes = {"recurrence_ml": _ml(later.active), "whole_recurrence_ml": _ml(later.whole)}
    if earlier:
        growth = later.active.data & ~carry_mask(earlier, grid)
        volumes["new_growth_ml"] = _ml(Image(growth, grid.affine))
        parts |= {"growth_covered": growth} if growth.any() else {}
    scores = []
    for plan in plans:
        inside = carry_mask(plan, grid)
        shares = {key: float(inside[part].mean()) for key, part in parts.items()}
        scores.append({"volume_ml": _ml(plan)} | shares)
    return volumes, scores


def _key(plan: str, score: str) -> str:
    """The name among the metrics of one of a plan's scores."""
    return f"{plan}_ml" if score == "volume_ml" else f"{score}_{plan}"


def _ml(mask: Image) -> float:
    return np.count_nonzero(mask.data) * mask.grid.voxel_volume / 1000


def _report(
    run: RunFolder,
    record: dict[str, Any],
    plans: dict[str, Image],
    later: Recurrence,
    earlier: Image | None,
    scan: Image | None,
) -> None:
    plans = {name: mask.cropped() for name, mask in plans.items()}
    tumors = {"earlier tumor": earlier.cropped()} if earlier else {}
    tumors["recurrence"] = later.active.cropped()
    if scan:
        ground, name = scan, "the patient's scan"
    else:
        extent = union(*plans.values(), *tumors.values())
        assert extent is not None
        grid = extent.grid.part((-4, -4, -4), np.add(extent.grid.shape, 4))
        count = sum(np.float32(carry_mask(x, grid)) for x in (*plans.values(), *tumors.values()))
        ground, name = Image(np.asarray(count), grid.affine), "the number of masks at each point"
    layers = [Layer(x, mask, shown=n < 3) for n, (x, mask) in enumerate(plans.items())]
    layers += [Layer(x, mask) for x, mask in tumors.items()]
    if (later.whole.data != later.active.data).any():
        layers.append(Layer("recurrence with oedema", later.whole.cropped(), shown=False))
    panels = [Panel(x, ground, contours={x: mask} | tumors) for x, mask in plans.items()]
    viewer, focus = Viewer(ground, layers, name), heart_of(tumors["recurrence"])
    write_report(run.path(""), record, panels, focus=focus, viewer=viewer)

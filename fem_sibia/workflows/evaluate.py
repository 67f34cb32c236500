"""`evaluate`: the share of a recurrence that each plan covers, beside the plan's volume."""

import logging
import os
import re
from collections import Counter
from collections.abc import Sequence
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
from fem_sibia.io.images.labels import read_lesion
from fem_sibia.io.images.scoring import Recurrence, check_space, read_recurrence, read_targets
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
_NOTE = (
    "A larger plan covers more, so compare plans only at one volume. One patient cannot show "
    "which way of planning is better."
)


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
        targets = _read_plans(files, Path(recurrence), later)
        earlier = None if seg is None else _read_gross(Path(seg), settings)
        metrics, rows = _scores(targets, later, earlier)
        if not any(row["whole_covered"] for row in rows):
            logger.warning("no plan covers any of %s; check that they are aligned", recurrence)
        record = run.record(metrics=metrics, notes=[_NOTE], tables={"Coverage": rows})
        _report(run, record, targets, later, earlier, scan)
        return record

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


def _read_plans(files: list[Path], recurrence: Path, later: Recurrence) -> dict[str, Image]:
    """Those with one name are told apart by their folders."""
    read = [(file, *x) for file in dict.fromkeys(files) for x in read_targets(file).items()]
    counts = Counter(name for _, name, _ in read)
    plans: dict[str, Image] = {}
    for file, name, mask in read:
        check_space(file, mask.grid, recurrence, later.whole.grid)
        name = f"{file.absolute().parent.name}_{name}" if counts[name] > 1 else name
        if name in (*plans, "recurrence", "whole_recurrence", "new_growth"):
            raise InputError(f"the name {name} is taken, by a plan or a metric; rename {file}")
        plans[name] = mask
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
    plans: dict[str, Image], later: Recurrence, earlier: Image | None
) -> tuple[dict[str, float], list[dict[str, Any]]]:
    grid = later.whole.grid
    parts: dict[str, NDArray] = {"covered": later.active.data, "whole_covered": later.whole.data}
    metrics = {"recurrence_ml": _ml(later.active), "whole_recurrence_ml": _ml(later.whole)}
    if earlier:
        growth = later.active.data & ~carry_mask(earlier, grid)
        metrics["new_growth_ml"] = _ml(Image(growth, grid.affine))
        parts |= {"growth_covered": growth} if growth.any() else {}
    rows = []
    for name, plan in plans.items():
        inside = carry_mask(plan, grid)
        shares = {key: float(inside[part].mean()) for key, part in parts.items()}
        rows.append({"plan": name, "volume_ml": _ml(plan)} | shares)
        metrics |= {f"{name}_ml": _ml(plan)} | {f"{key}_{name}": x for key, x in shares.items()}
    return metrics, rows


def _ml(mask: Image) -> float:
    return np.count_nonzero(mask.data) * mask.grid.voxel_volume / 1000


def _report(
    run: RunFolder,
    record: dict[str, Any],
    plans: dict[str, Image],
    later: Recurrence,
    earlier: Image | None,
    scan: Path | None,
) -> None:
    plans = {name: mask.cropped() for name, mask in plans.items()}
    tumors = {"earlier tumor": earlier.cropped()} if earlier else {}
    tumors["recurrence"] = later.active.cropped()
    if scan:
        ground, name = read_image(scan).cropped(), "the patient's scan"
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

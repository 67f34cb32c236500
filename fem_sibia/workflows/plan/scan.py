"""The first step of `plan`: a stripped scan and its labels, on a grid of about 1 mm."""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from fem_sibia.errors import InputError
from fem_sibia.imaging.anatomy import Lesion
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.imaging.pyramid import binned
from fem_sibia.io.files import PathLike
from fem_sibia.io.images import subjects
from fem_sibia.io.images.dicom import references, rtstruct
from fem_sibia.io.images.dicom.files import is_dicom
from fem_sibia.io.images.dicom.series import Series
from fem_sibia.io.images.modality import require_mri
from fem_sibia.io.images.volumes import read_grid, read_labels, write_image
from fem_sibia.io.runs.folder import RunFolder, open_run
from fem_sibia.io.runs.result import Result
from fem_sibia.runtime.ranks import on_root
from fem_sibia.settings.plan import PlanSettings
from fem_sibia.workflows.plan import diffusion
from fem_sibia.workflows.plan.steps import Extras

logger = logging.getLogger(__name__)

LABELS = "core=1,oedema=2,cavity=4"
BRAIN, SEG, TUMOR, MASK = (f"{name}.nii.gz" for name in ("brain", "seg", "tumor", "brain_mask"))
OEDEMA = 2
TENSOR = "tensor_mrtrix.nii.gz"
_OUTLINES = "outlines.nii.gz"

_SPACING = 1.0


def inputs(scan: PathLike, seg: PathLike, settings: PlanSettings) -> tuple[Path, Path, Grid]:
    """The scan and the segmentation that are meant, and the scan's grid; from headers alone."""
    scan, seg = references.pair(Path(scan), Path(seg), settings.roi)
    if not is_dicom(scan):
        return scan, seg, read_grid(scan)
    series = Series.at(scan)
    require_mri(series, scan)
    if absent := rtstruct.lacking(series):
        logger.warning(
            "%s has no %s, so no RTSTRUCT can refer to it, and none will be written; for one, "
            "export the scan again with its UIDs kept or replaced, not removed",
            *(scan, " or ".join(absent)),
        )
    return scan, seg, series.grid


def prepare(
    scan: PathLike, seg: PathLike, extras: Extras, out: Path, settings: PlanSettings, comm: Any
) -> Result:
    """`BRAIN`, `SEG` and `TENSOR` are for later steps; `TUMOR` and `MASK` have the scan's grid."""

    def work() -> dict[str, Any]:
        choice: dict[str, Any] = {
            name: getattr(settings, name) for name in ("scheme", "labels", "roi")
        }
        water = diffusion.read_water(extras, settings.tensor_format) if extras.own_tensors else None
        image, lesion = subjects.read_scans(scan, seg, strip=True, resected=True, **choice)
        inside = image.with_data(image.data > 0)
        write_image(run.path(MASK), inside, labels=True)
        write_image(run.path(TUMOR), image.with_data(lesion.tumor.data >= 0.5), labels=True)
        cover, brain = binned(inside, _SPACING).data, binned(image, _SPACING)
        labels = _labels(Lesion(**{n: binned(x, _SPACING) for n, x in lesion.parts().items()}))
        kept = (cover >= 0.5) | (labels.data > 0)
        brain = brain.with_data(brain.data * kept / np.maximum(cover, 0.1, dtype=np.float32))
        write_image(run.path(BRAIN), brain)
        write_image(run.path(SEG), labels, labels=True)
        if not labels.grid.matches(image.grid):
            write_image(run.path(_OUTLINES), _labels(lesion), labels=True)
        millilitres = brain.grid.voxel_volume / 1000
        metrics = {"brain_ml": kept.sum() * millilitres}
        if water is not None:
            water, motion = diffusion.aligned(water, brain, labels.with_data(labels.data > 0))
            write_image(run.path(TENSOR), water)
            metrics |= motion
        resected = (labels.data == 4).any() and not (labels.data == 1).any()
        return run.record(metrics=metrics, resected=resected)

    given = {"scan": scan, "seg": seg, **extras.own_tensors}
    with RunFolder(
        out, command="scan", settings=settings, inputs=given, force=True, comm=comm
    ) as run:
        return run.finish(on_root(comm, work))


def is_resected(folder: Path) -> bool:
    """Whether this step is done there, and has found a cavity and no core."""
    with suppress(InputError):
        return open_run(folder).record.get("resected", False)
    return False


def outlines(folder: Path, grid: Grid) -> Image:
    """`SEG` on the scan's grid."""
    labels = read_labels(folder / (_OUTLINES if _OUTLINES in open_run(folder).files else SEG))
    return labels if labels.grid.matches(grid) else labels.resampled(grid, nearest=True)


def _labels(lesion: Lesion) -> Image:
    """As in `LABELS`. A tumor whose parts are not told apart is all core."""
    whole = lesion.tumor.data >= 0.5
    labels = whole.astype(np.uint8)
    if lesion.core:
        labels[whole & (lesion.core.data < 0.5 * lesion.tumor.data)] = OEDEMA
    if lesion.cavity:
        labels[~whole & (lesion.cavity.data >= 0.5)] = 4
    return lesion.tumor.with_data(labels)

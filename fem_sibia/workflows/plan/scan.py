"""The first step of `plan`: a stripped scan and its labels, on a grid of about 1 mm."""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging import background
from fem_sibia.imaging.anatomy import T1_CONTRAST, TISSUES, Lesion
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.imaging.intensity import check_anatomy, check_brain
from fem_sibia.imaging.masks import union
from fem_sibia.imaging.pyramid import binned
from fem_sibia.io.files import PathLike
from fem_sibia.io.images import agreement, names, subjects
from fem_sibia.io.images.dicom import references, rtstruct
from fem_sibia.io.images.dicom.ct import open_ct
from fem_sibia.io.images.dicom.files import is_dicom
from fem_sibia.io.images.dicom.series import Series
from fem_sibia.io.images.labels import read_lesion
from fem_sibia.io.images.maps import read_maps
from fem_sibia.io.images.modality import require_mri
from fem_sibia.io.images.pet import check_pet, read_uptake
from fem_sibia.io.images.scans import read_scan
from fem_sibia.io.images.volumes import read_grid, read_labels, write_image
from fem_sibia.io.runs.folder import RunFolder, open_run
from fem_sibia.io.runs.result import Result
from fem_sibia.runtime.ranks import on_root
from fem_sibia.settings.plan import PlanSettings
from fem_sibia.workflows.plan import diffusion
from fem_sibia.workflows.plan.ct import MATRIX, PlanningCT
from fem_sibia.workflows.plan.steps import Extras

logger = logging.getLogger(__name__)

LABELS = "core=1,oedema=2,cavity=4"
BRAIN, SEG, TUMOR, MASK = (f"{name}.nii.gz" for name in ("brain", "seg", "tumor", "brain_mask"))
CORE, OEDEMA, CAVITY = 1, 2, 4
TENSOR = "tensor_mrtrix.nii.gz"
MAPS = tuple(f"{name}.nii.gz" for name in TISSUES)
CT = "ct.nii.gz"
"""Only near the brain, and windowed for the report."""
PET = "pet.nii.gz"
NECROTIC, NECROTIC_LABELS = "core_parts.nii.gz", "core=1,oedema=2,necrosis=3,cavity=4"
"""`SEG` with the core's necrosis apart, where the segmentation tells that. `couple` reads it."""
_NECROSIS = 3
_OUTLINES = "outlines.nii.gz"

_SPACING = 1.0


def tissue_maps(scan: PathLike) -> list[Path]:
    """Those that stand in for a scan, if it is a folder of them."""
    path = Path(scan)
    return names.tissue_maps(path) if path.is_dir() and not is_dicom(path) else []


def inputs(
    scan: PathLike, seg: PathLike, settings: PlanSettings, ct: PathLike | None = None
) -> tuple[Path, Path, Grid]:
    """The scan and the segmentation that are meant, and the scan's grid; from headers alone."""
    scan, seg = references.pair(Path(scan), Path(seg), settings.roi)
    if ct is not None:
        open_ct(Path(ct))
    if not is_dicom(scan):
        grid = read_grid(image := [*tissue_maps(scan), scan][0])
        agreement.require_sides(image)
        return scan, seg, grid
    series = Series.at(scan)
    require_mri(series, scan)
    if ct is None and (absent := rtstruct.lacking(series)):
        logger.warning(
            "%s has no %s, so no RTSTRUCT can refer to it, and none will be written; for one, "
            "export the scan again with its UIDs kept or replaced, not removed",
            *(scan, " or ".join(absent)),
        )
    return scan, seg, series.grid


def prepare(
    scan: PathLike, seg: PathLike, extras: Extras, out: Path, settings: PlanSettings, comm: Any
) -> Result:
    """`TUMOR` and `MASK` have the scan's grid. The other files are for later steps."""

    def work() -> dict[str, Any]:
        choice: dict[str, Any] = {
            name: getattr(settings, name) for name in ("scheme", "labels", "roi")
        }
        water = diffusion.read_water(extras, settings.tensor_format) if extras.own_tensors else None
        if extras.pet:
            check_pet(extras.pet, scan)
        ct = None if extras.ct is None else PlanningCT.read(Path(extras.ct))
        matrix = None
        if ct and references.is_drawn_on(Path(seg), ct.path, Path(scan)):
            image, lesion, matrix = _drawn_on(ct, Path(scan), Path(seg), choice)
        elif maps := tissue_maps(scan):
            image, lesion, tissues = _from_maps(maps, Path(seg), choice)
            for c, name in enumerate(MAPS):
                write_image(run.path(name), tissues.with_data(tissues.data[..., c]))
        else:
            image, lesion = subjects.read_scans(scan, seg, strip=True, resected=True, **choice)
        inside = image.with_data(image.data > 0)
        write_image(run.path(MASK), inside, labels=True)
        write_image(run.path(TUMOR), image.with_data(lesion.tumor.data >= 0.5), labels=True)
        brain, labels = coarsened(image, lesion)
        write_image(run.path(BRAIN), brain)
        write_image(run.path(SEG), labels, labels=True)
        if lesion.necrosis:
            dead = (labels.data == CORE) & (binned(lesion.necrosis, _SPACING).data >= 0.5)
            parts = labels.with_data(np.where(dead, _NECROSIS, labels.data))
            write_image(run.path(NECROTIC), parts, labels=True)
        if not labels.grid.matches(image.grid):
            write_image(run.path(_OUTLINES), _labels(lesion), labels=True)
        millilitres = brain.grid.voxel_volume / 1000
        metrics = {"brain_ml": int(((brain.data > 0) | (labels.data > 0)).sum()) * millilitres}
        if water is not None:
            water, motion = diffusion.aligned(water, brain, labels.with_data(labels.data > 0))
            write_image(run.path(TENSOR), water)
            metrics |= motion
        resected = CAVITY in labels.data and CORE not in labels.data
        if extras.pet and resected:
            logger.warning("%s is not used, since no tumor is left to fit", extras.pet)
        elif extras.pet:
            uptake = read_uptake(extras.pet, lesion)
            write_image(run.path(PET), uptake)
        if ct is None:
            return run.record(metrics=metrics, resected=resected)
        matrix = ct.placed(Path(scan), brain) if matrix is None else matrix
        metrics |= ct.checked(matrix, brain, labels.with_data(labels.data > 0))
        marked = Image(labels.data > 0, matrix @ labels.affine)
        rtstruct.require_slices(open_ct(ct.path), marked, "lesion")
        write_image(run.path(CT), ct.shown(matrix, brain))
        return run.record(metrics=metrics, resected=resected) | {MATRIX: matrix.tolist()}

    given = {"scan": tissue_maps(scan) or scan, "seg": seg, "ct": extras.ct, **extras.scans}
    with RunFolder(
        out, command="scan", settings=settings, inputs=given, force=True, comm=comm
    ) as run:
        return run.finish(on_root(comm, work))


def coarsened(image: Image, lesion: Lesion | None) -> tuple[Image, Image]:
    """A stripped scan and its `LABELS`, with voxels finer than about 1 mm averaged."""
    cover, brain = binned(image.with_data(image.data > 0), _SPACING).data, binned(image, _SPACING)
    lesion = lesion or Lesion(brain.with_data(0 * brain.data))
    labels = _labels(Lesion(**{n: binned(x, _SPACING) for n, x in lesion.parts().items()}))
    kept = (cover >= 0.5) | (labels.data > 0)
    return brain.with_data(brain.data * kept / np.maximum(cover, 0.1, dtype=np.float32)), labels


def _from_maps(maps: list[Path], seg: Path, choice: dict[str, Any]) -> tuple[Image, Lesion, Image]:
    """A T1 as the tissues would show it, for the pictures; the lesion; and the coarser tissues."""
    lesion = read_lesion(seg, scan=maps[0], resected=True, **choice)
    anatomy = read_maps(maps, (union(lesion.tumor, lesion.cavity) or lesion.tumor, seg))
    check_anatomy(anatomy, maps[0].parent)
    assert anatomy.tumor is not None
    shades = anatomy.tissues.data @ T1_CONTRAST + 0.5 * anatomy.tumor.data
    inside = background.filled(anatomy.brain().data >= 0.5)
    image = anatomy.tumor.with_data(100 * np.maximum(shades, T1_CONTRAST.min()) * inside)
    return image, subjects.placed(lesion, image, seg, maps[0]), binned(anatomy.tissues, _SPACING)


def _drawn_on(
    ct: PlanningCT, scan: Path, seg: Path, choice: dict[str, Any]
) -> tuple[Image, Lesion, NDArray]:
    """The stripped scan, a lesion that is brought to it from the CT, and the motion to the CT."""
    if tissue_maps(scan):
        raise InputError(f"{seg} was drawn on the CT; give an MRI in place of the maps in {scan}")
    lesion, image = read_lesion(seg, resected=True, **choice), read_scan(scan, strip=True)
    check_brain(image, scan)
    matrix = ct.placed(scan, image)
    moved = {n: Image(x.data, np.linalg.solve(matrix, x.affine)) for n, x in lesion.parts().items()}
    # A failed alignment is the likelier cause of a tumor outside the brain, and is named first.
    ct.checked(matrix, image, moved["tumor"])
    return image, subjects.placed(Lesion(**moved), image, seg, scan), matrix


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
        labels[~whole & (lesion.cavity.data >= 0.5)] = CAVITY
    return lesion.tumor.with_data(labels)

"""Segmentations, read as a brain's tissues or as a lesion."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fem_sibia.errors import InputError
from fem_sibia.imaging import background, layers
from fem_sibia.imaging.anatomy import TISSUES, Anatomy, Lesion
from fem_sibia.imaging.image import Image
from fem_sibia.imaging.lesions import TUMOR_ROLES, assemble
from fem_sibia.io.files import PathLike
from fem_sibia.io.images import bids, schemes
from fem_sibia.io.images.schemes import Meanings, having, listed
from fem_sibia.io.images.segments import NothingMarked, Segments
from fem_sibia.io.images.volumes import read_image, read_labels
from fem_sibia.runtime.journal import note_reading

logger = logging.getLogger(__name__)

_LARGEST_TUMOR_ML = 700


def read_anatomy(
    path: str | Path, *, scheme: str | None = None, labels: str | None = None, flags: str = "--"
) -> Anatomy:
    """The tissues in one label image, and its tumor if it has one."""
    path, image = Path(path), read_labels(path)
    inside = image.data != 0
    values = image.data[inside]
    present = [int(label) for label in np.unique(values)]
    if not present:
        raise InputError(f"{path}: the image is empty; give a segmentation of the brain")
    meanings = schemes.stated(path, present, scheme, labels, flags)
    if meanings is None:
        meanings = bids.tissue_meanings(path, present) or schemes.infer_tissues(
            path, present, flags
        )
    if unknown := [label for label in present if label not in meanings]:
        raise InputError(
            f"{path}: {flags}labels does not say what {listed(unknown)} stand for; add them to a "
            "tissue, or leave them out with background=..."
        )
    for role in ("gm", "wm"):
        if not having(meanings, [role], present):
            raise InputError(
                f"{path}: none of its labels ({listed(present)}) is {role}; check {flags}scheme "
                f"or {flags}labels, or for a tumor segmentation alone use --t1 and --seg"
            )
    tissues = np.zeros((*image.grid.shape, 3), np.float32)
    tissues[inside] = np.stack(
        [np.isin(values, having(meanings, [role], present)) for role in TISSUES], axis=-1
    )
    parts = {}
    if having(meanings, TUMOR_ROLES, present):
        schemes.check_shapes(path, image, present, meanings, flags)
        parts = _lesion(path, image, present, meanings, "core", False).parts()
        tissues[parts["tumor"].data > 0] = 0
    anatomy = Anatomy(image.with_data(tissues), **parts)
    if (order := layers.true_order(anatomy)) != (0, 1, 2):
        true = {TISSUES[channel]: role for role, channel in zip(TISSUES, order, strict=True)}
        mended = {label: true.get(meanings[label], meanings[label]) for label in present}
        raise InputError(
            f"{path}: its labels are in another order than they were read in, since white matter "
            f"lies within grey, and grey within CSF; give {flags}labels "
            + schemes.spell(mended, present)
            + (f" in place of {flags}scheme" if scheme else "")
        )
    return anatomy


def read_lesion(
    path: str | Path,
    *,
    scheme: str | None = None,
    labels: str | None = None,
    roi: Sequence[str] = (),
    scan: PathLike | None = None,
    needed: str = "core",
    resected: bool = False,
    flags: str = "--",
) -> Lesion:
    """The tumor, from 0 to 1, in a mask, a probability map, a label image or a list of structures.

    Every command reads its segmentations here, so that one file means the same in all.

    `scheme` or `labels` say what the numbers mean. `roi` names the structures, which belong to
    `scan`. `needed` is the finest part that has to be certain: "tumor", "core" or "enhancing".
    With `resected`, a cavity alone will do, and one with nothing but oedema around it has an empty
    core. `flags` begins the flags that errors name.
    """
    path = Path(path)
    segments = Segments.of(path, scan, roi)
    if roi and not segments:
        raise InputError(f"{path} has no named structures; leave out {flags}roi")
    if segments:
        segments = segments.chosen(roi) if roi else segments
        meanings = schemes.stated(path, [x.number for x in segments.drawn], scheme, labels, flags)
        lesion = segments.lesion(meanings, needed, resected, flags)
        if meanings and needed != "tumor":
            schemes.check_shapes(path, *segments.painted(meanings), meanings, flags)
    else:
        lesion = _read_image(path, scheme, labels, needed, resected, flags)
    data = lesion.tumor.data
    if not (data.max() >= 0.5 or (resected and lesion.cavity)):
        raise InputError(
            f"{path}: the tumor is empty (no voxel is labelled tumor or reaches 0.5); check the "
            f"segmentation, and {flags}scheme or {flags}labels"
        )
    millilitres = float(data.sum()) * lesion.tumor.grid.voxel_volume / 1000
    if millilitres > _LARGEST_TUMOR_ML:
        raise InputError(
            f"{path}: the tumor would measure {millilitres:.0f} mL, the size of a brain; give "
            f"the tumor's segmentation, or name its labels with {flags}labels tumor=..."
        )
    return lesion


def _read_image(
    path: Path, scheme: str | None, labels: str | None, needed: str, resected: bool, flags: str
) -> Lesion:
    image = read_image(path)
    inside = image.data > 0
    values = image.data[inside]
    if not values.size:
        raise NothingMarked(f"{path}: the tumor is empty, as all its voxels are 0; check the file")
    whole = np.rint(values)
    present = [int(label) for label in np.unique(whole) if label]
    if not (present and np.all(np.abs(values - whole) < 0.02) and present[-1] < 2**31):
        if scheme is not None or labels is not None:
            raise InputError(
                f"{path}: a scheme was given, but the values are not whole numbers; resample "
                f"labels by nearest neighbour, or for probabilities drop {flags}scheme and "
                f"{flags}labels"
            )
        return _from_probabilities(path, image, needed)

    meanings = schemes.stated(path, present, scheme, labels, flags)
    if meanings is None:
        meanings = bids.tumor_meanings(path, present, flags)
    # Percentages and bytes take many values, or just one if they are a mask.
    if meanings is None and present[-1] >= 50:
        if len(present) == 1:
            meanings = {present[0]: "tumor"}
        elif len(present) > 16 and not schemes.fits("freesurfer", present):
            return _from_probabilities(path, image, needed)
    image = image.with_data(np.zeros(image.grid.shape, np.int32))
    image.data[inside] = whole
    if meanings is None:
        meanings = schemes.infer_tumor(path, image, present, flags, needed)
    if needed != "tumor":
        schemes.check_shapes(path, image, present, meanings, flags)
    return _lesion(path, image, present, meanings, needed, resected)


def _from_probabilities(path: Path, image: Image, needed: str) -> Lesion:
    """What the tumor encloses counts as tumor, with the least value that the tumor has."""
    scale = probability_scale(float(image.data.max()), path)
    data = np.clip(image.data / np.float32(scale), 0, 1)
    if (marked := data >= 0.5).any():
        holes = background.filled(marked.copy()) & ~marked
        data[holes] = data[marked].min()
    return Lesion(
        image.with_data(data), enhancing=image.with_data(marked) if needed == "enhancing" else None
    )


def _lesion(
    path: Path, image: Image, present: list[int], meanings: Meanings, needed: str, resected: bool
) -> Lesion:
    inside = image.data != 0
    values, masks = image.data[inside], {}
    for role in {*TUMOR_ROLES, "cavity"}.intersection(meanings.values()):
        masks[role] = np.zeros_like(inside)
        masks[role][inside] = np.isin(values, having(meanings, [role], present))
    lesion = assemble(masks, image.with_data(np.zeros_like(inside)), needed, resected)
    if lesion.core and lesion.core.data.any():
        share = lesion.core.data[inside]
        note_reading(path, core_labels=[x for x in present if share[values == x].all()])
    return lesion


def probability_scale(peak: float, path: str | Path, *, others: float = 1) -> float:
    """The value that stands for certainty in a map with this maximum: 1, 100 or 255.

    `others` is the scale of the subject's other maps, which decides for a map with a low peak.
    """
    if peak <= 1.25:
        return 1
    if peak > 280 or (peak < 50 and others == 1):
        raise InputError(
            f"{path}: values up to {peak:.4g} are neither labels nor probabilities in 0 to 1, "
            "100 or 255; rescale the map, or resample labels by nearest neighbour"
        )
    scale = others if peak < 90 and others > 1 else 100 if peak <= 110 else 255
    logger.warning("%s: values reach %.4g, so they were divided by %d", path, peak, scale)
    return scale

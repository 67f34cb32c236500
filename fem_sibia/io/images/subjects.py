"""Patients and atlases: a folder of tissue maps, one label image, or a T1 with its tumor."""

import logging
import os
import re
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging import intensity
from fem_sibia.imaging.anatomy import TISSUES, Anatomy, Lesion
from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.labels import probability_scale, read_anatomy, read_lesion
from fem_sibia.io.images.volumes import find_image, read_grid, read_image
from fem_sibia.settings.couple import DEFAULT_ATLAS

logger = logging.getLogger(__name__)

Box = tuple[slice, ...]

_T1, _SEG = "t1[nw]?", "segm?"
_PARTS = ("core", "cavity")
_STRAY = 0.03
"""The share of an image outside the brain, or the field of view, above which that is warned of."""
_STRAY_IN_A_GAP = 0.25
"""The same for a tumor that fills a gap in the tissue maps, and may itself form the surface."""


@dataclass(frozen=True, eq=False)
class Subject:
    anatomy: Anatomy
    files: list[Path]
    reference: Path
    """The file whose grid the anatomy is on."""


@dataclass(frozen=True, eq=False)
class Listing:
    """What a subject will be read from, known from headers alone."""

    files: list[Path]
    grid: Grid
    """That of the first file."""


def atlas_path(atlas: PathLike | None) -> Path | None:
    """Where an atlas is; None for the default one, whether that is given as None or by name."""
    name = DEFAULT_ATLAS if atlas is None else os.fspath(atlas)
    if name == DEFAULT_ATLAS:
        return None
    if not name:  # which Path would take for the current folder
        raise InputError(f"the name of the atlas is empty; give its path, or {DEFAULT_ATLAS}")
    if name.startswith("template:") and not Path(name).exists():
        raise InputError(f"no atlas is called {name}; give a path, or {DEFAULT_ATLAS}")
    return Path(name)


def list_atlas(path: PathLike | None) -> Listing:
    """The files and the grid of an atlas; of the default atlas for None."""
    path = atlas_path(path)
    files = _default_files() if path is None else _tissue_files(path)
    return Listing(files, read_grid(files[0]))


def list_patient(path: str | Path, *, labelled: bool = False) -> Listing:
    """The files and the grid of a patient: tissue maps and tumor, labels, or T1 and tumor.

    `labelled` says that it will be read with a scheme or with labels.
    """
    files = list(find_scans(path) or _patient_files(Path(path), labelled))
    return Listing(files, read_grid(files[0]))


def list_parts(path: str | Path, *, labelled: bool = False) -> list[Path]:
    """The files beside a folder's tissue maps and `tumor` that show its core or a cavity."""
    folder = Path(path)
    if labelled or not folder.is_dir() or find_scans(folder) or not find_image(folder, "tumor"):
        return []
    own = [file for name in _PARTS if (file := find_image(folder, name))]
    return own or _matching(folder, _SEG)[:1]


def find_scans(folder: str | Path) -> tuple[Path, Path] | None:
    """The T1 and the segmentation of a case folder; None if it has tissue maps, which win."""
    folder = Path(folder)
    if not folder.is_dir() or all(find_image(folder, name) for name in TISSUES):
        return None
    t1 = _find_scan(folder, _T1)
    seg = t1 and (_find_scan(folder, _SEG) or find_image(folder, "tumor"))
    return (t1, seg) if t1 and seg else None


def read_scans(
    t1: str | Path, seg: str | Path, *, scheme: str | None = None, labels: str | None = None
) -> tuple[Image, Lesion]:
    """A skull-stripped T1 and, on its grid, the lesion; both checked."""
    scan = read_image(t1)
    intensity.check_brain(scan, t1)
    lesion = read_lesion(seg, scheme=scheme, labels=labels)
    tumor = _on_grid(lesion.tumor, scan.grid, seg, t1)
    marked = tumor.data >= 0.5
    if not marked.any() or np.mean(scan.data[marked] > 0) < 0.5:
        raise InputError(
            f"{seg}: the tumor lies outside the brain of {t1}; give a segmentation in the "
            "space of that scan"
        )
    _warn_outside(_share_outside(tumor.data, scan.data > 0), _STRAY, seg, t1)
    return scan, _within(lesion, tumor)


def read_atlas(
    path: PathLike | None, *, scheme: str | None = None, labels: str | None = None
) -> Subject:
    """A healthy brain; for None, the MNI152 (ICBM 2009a, symmetric) maps that nilearn ships."""
    path = atlas_path(path)
    if path is None:
        files = _default_files()
        return Subject(_default_atlas(files), files, files[0])
    files = _tissue_files(Path(path))
    if len(files) == 1:
        anatomy = read_anatomy(path, scheme=scheme, labels=labels)
        if anatomy.tumor is not None:
            raise InputError(f"{path}: it has tumor labels; an atlas has to be a healthy brain")
    else:
        anatomy = _read_maps(files, None)
        if tumor := find_image(Path(path), "tumor"):
            logger.warning("%s: ignored, because an atlas is taken to be healthy", tumor)
    intensity.check_anatomy(anatomy, path)
    return Subject(anatomy, files, files[0])


def read_patient(
    path: str | Path, *, scheme: str | None = None, labels: str | None = None
) -> Subject:
    """A brain with a tumor. `scheme` or `labels` describe the label image, or the tumor's file."""
    files = _patient_files(Path(path), scheme is not None or labels is not None)
    if len(files) == 1:
        anatomy = read_anatomy(path, scheme=scheme, labels=labels)
        if anatomy.tumor is None:
            raise InputError(
                f"{path}: the tumor is empty: every label reads as healthy tissue; name the "
                "tumor's with --labels, or for a tumor segmentation alone use --t1 and --seg"
            )
    else:
        lesion = read_lesion(files[3], scheme=scheme, labels=labels)
        anatomy = _read_maps(files, lesion.tumor)
        assert anatomy.tumor is not None
        if parts := list_parts(path, labelled=scheme is not None or labels is not None):
            lesion = _read_parts(parts, lesion, files[3])
        anatomy = Anatomy(anatomy.tissues, **_within(lesion, anatomy.tumor).parts())
    intensity.check_anatomy(anatomy, path)
    return Subject(anatomy, files, files[0])


def _read_parts(files: list[Path], lesion: Lesion, tumor: Path) -> Lesion:
    """With the parts in `list_parts`'s files. A `seg` that does not serve is only warned of."""
    named = {file.name.lower().partition(".")[0]: file for file in files}
    if named.keys() <= set(_PARTS):
        return Lesion(lesion.tumor, **{n: read_lesion(file).tumor for n, file in named.items()})
    try:
        _find_scan(files[0].parent, _SEG)
        seg = read_lesion(files[0])
        own = lesion.tumor.cropped()
        shared = np.minimum(seg.tumor.resampled(own.grid).data, own.data).sum()
        if shared < 0.5 * own.data.sum():
            raise InputError(f"{files[0]} does not show the tumor of {tumor}")
    except InputError as error:
        logger.warning("core and oedema are not told apart: %s", error)
        return lesion
    return Lesion(lesion.tumor, seg.core, seg.cavity)


def _within(lesion: Lesion, tumor: Image) -> Lesion:
    """The lesion's parts on the grid of its whole `tumor`: the core inside, the cavity outside."""
    parts = {"tumor": tumor}
    for name, part in lesion.parts().items():
        if name != "tumor":
            data = (part if part.grid.matches(tumor.grid) else part.resampled(tumor.grid)).data
            data = np.minimum(data, tumor.data if name == "core" else 1 - tumor.data)
            if data.max() >= 0.5 and (name != "core" or (tumor.data - data).max() >= 0.5):
                parts[name] = tumor.with_data(data)
    return Lesion(**parts)


def _tissue_files(path: Path) -> list[Path]:
    if not path.exists():
        raise InputError(f"{path}: no such file or folder; check the path")
    if not path.is_dir():
        return [path]
    found = {name: find_image(path, name) for name in TISSUES}
    if missing := [name for name, file in found.items() if file is None]:
        raise InputError(
            f"{path}: no image called {' or '.join(missing)}; give a folder with gm, wm and csf "
            "(such as gm.nii.gz), one label image, or for a patient a folder with t1 and seg"
        )
    return [file for file in found.values() if file]


def _patient_files(path: Path, labelled: bool) -> list[Path]:
    files = _tissue_files(path)
    if not path.is_dir():
        return files
    # Beside a segmentation, `tumor` is a mask or a probability, which has no labels to choose.
    tumor = _find_scan(path, _SEG) if labelled else None
    tumor = tumor or find_image(path, "tumor") or _find_scan(path, _SEG)
    if tumor is None:
        raise InputError(f"{path}: no image called tumor or seg; add the tumor's segmentation")
    return [*files, tumor]


def _matching(folder: Path, kind: str) -> list[Path]:
    """The images called `kind`, or else those whose names end so, as in BraTS."""
    pattern = re.compile(rf"([^.].*[-_])?{kind}\.(nii|nii\.gz|mgz|mgh|hdr)", re.IGNORECASE)
    try:
        matches = [m for file in sorted(folder.iterdir()) if (m := pattern.fullmatch(file.name))]
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}; check its permissions") from error
    return [folder / m[0] for m in [m for m in matches if not m[1]] or matches]


def _find_scan(folder: Path, kind: str) -> Path | None:
    files = _matching(folder, kind)
    if len(files) > 1:
        raise InputError(
            f"{folder}: both {files[0].name} and {files[1].name} could be meant; keep one case in "
            "a folder, or name the files with --t1 and --seg"
        )
    return files[0] if files else None


def _default_files() -> list[Path]:
    # Importing nilearn takes seconds, and only its data is needed.
    spec = find_spec("nilearn")
    folder = Path(spec.origin).parent / "datasets" / "data" if spec and spec.origin else None
    names = [f"mni_icbm152_{kind}_tal_nlin_sym_09a_converted.nii.gz" for kind in ("gm", "wm", "t1")]
    if folder is None or not all((folder / name).is_file() for name in names):
        raise InputError(
            "the default atlas (MNI152) was not found in the nilearn package; install nilearn, "
            "or give --atlas"
        )
    return [folder / name for name in names]


def _default_atlas(files: list[Path]) -> Anatomy:
    """Grey and white matter as shipped, in bytes; CSF is what they leave of the brain."""
    gm, wm, t1 = (read_image(file) for file in files)
    inside = t1.data > 0.2 * t1.data.max()  # nilearn's own brain mask
    box = _box(inside)
    grey, white = (image.data[box] * inside[box] / np.float32(255) for image in (gm, wm))
    excess = np.maximum(grey + white, 1)
    maps = [grey / excess, white / excess, np.maximum(inside[box] - grey - white, 0)]
    return Anatomy(_stacked(maps, box, gm.grid))


def _read_maps(files: list[Path], tumor: Image | None) -> Anatomy:
    images = [read_image(file) for file in files[:3]]
    grid, folder = images[0].grid, files[0].parent
    images = [_on_grid(x, grid, file, files[0]) for x, file in zip(images, files, strict=False)]
    peaks = [float(image.data.max()) for image in images]
    if min(peaks[:2]) <= 0:
        raise InputError(f"{files[int(peaks[0] > 0)]}: the map is empty; give its probabilities")
    box = _box((images[0].data > 0) | (images[1].data > 0) | (images[2].data > 0))
    scales = [1.0, 1.0, 1.0]
    for c in np.argsort(peaks)[::-1]:
        scales[c] = probability_scale(peaks[c], files[c], others=max(scales))
    maps = [np.maximum(x.data[box], 0) / scale for x, scale in zip(images, scales, strict=True)]

    total = maps[0] + maps[1] + maps[2]
    excess = float(np.maximum(total - 1, 0).sum() / np.minimum(total, 1).sum())
    if excess > 0.2:
        raise InputError(
            f"{folder}: gm, wm and csf sum to {1 + excess:.2f} on average, not 1; give the "
            "probabilities of three different tissues, from one segmentation"
        )
    if total.max() > 1.02:  # less is the rounding of maps stored in bytes
        logger.log(
            logging.WARNING if excess > 0.01 else logging.INFO,
            "%s: gm, wm and csf sum to more than 1 (by %.1f%% on average); rescaled",
            *(folder, 100 * excess),
        )

    room: NDArray | float = 1.0
    if tumor is not None:
        tumor = _on_grid(tumor, grid, files[3], files[0])
        room = 1 - tumor.data[box]
        if tumor.data[box].sum() < 0.5 * tumor.data.sum():
            raise InputError(
                f"{files[3]}: the tumor lies outside the brain of {files[0]}; give a "
                "segmentation in the space of the tissue maps"
            )
        tissue, whole = total > 0.1, tumor.data.sum()
        outside = 1 - (1 - _share_outside(tumor.data[box], tissue)) * tumor.data[box].sum() / whole
        in_a_gap = np.maximum(total - room, 0)[room < 1].sum() < _STRAY * whole
        _warn_outside(outside, _STRAY_IN_A_GAP if in_a_gap else _STRAY, files[3], files[0])
        if np.any((total > room + 0.1) & (room < 0.9)):
            logger.info("%s: the tissue maps overlap the tumor, and were thinned there", folder)
    factor = np.divide(room, total, out=np.ones_like(total), where=total > room)
    return Anatomy(_stacked([x * factor for x in maps], box, grid), tumor)


def _on_grid(image: Image, grid: Grid, path: str | Path, reference: str | Path) -> Image:
    """Aligned by the headers with the reference, which has to cover it."""
    if image.grid.matches(grid):
        return Image(image.data, grid.affine)
    image = image.with_data(np.maximum(image.data, 0)).cropped()
    result = image.resampled(grid)
    # A flip is exact but for the rounding of the header, which must not widen the support.
    result.data[result.data < 1e-4 * image.data.max()] = 0
    np.minimum(result.data, image.data.max(), out=result.data)
    before, after = (x.data.sum(dtype=np.float64) * x.grid.voxel_volume for x in (image, result))
    if after < 0.7 * before:
        raise InputError(
            f"{path}: by its header, {1 - after / before:.0%} of it lies outside {reference}; "
            "give images of one subject in one space"
        )
    if (cut := _share_cut_off(image, grid)) > _STRAY:
        logger.warning(
            "%s: by its header, %.0f%% of it lies outside the field of view of %s, and is left out",
            *(path, 100 * cut, reference),
        )
    logger.info("%s: on another grid than %s; aligned by their headers", path, reference)
    return result


def _share_cut_off(image: Image, grid: Grid) -> float:
    index = np.argwhere(image.data)
    there = transform(np.linalg.solve(grid.affine, image.affine), index)
    outside = np.any((there < -0.501) | (there > np.array(grid.shape) - 0.499), axis=1)
    return float(np.average(outside, weights=image.data[*index.T])) if len(index) else 0.0


def _share_outside(tumor: NDArray, brain: NDArray) -> float:
    """Of a tumor. A voxel with brain on both sides along some axis is in a hole, not outside."""
    index = np.argwhere((tumor > 0) & ~brain)
    for axis in range(3):
        if len(index):
            first = brain.argmax(axis)
            last = brain.shape[axis] - 1 - np.flip(brain, axis).argmax(axis)
            line, place = tuple(np.delete(index, axis, 1).T), index[:, axis]
            index = index[
                ~np.asarray(brain.any(axis))[line] | (place < first[line]) | (place > last[line])
            ]
    return float(tumor[*index.T].sum() / tumor.sum())


def _warn_outside(share: float, limit: float, path: str | Path, reference: str | Path) -> None:
    if share > limit:
        logger.warning(
            "%s: %.0f%% of the tumor lies outside the brain of %s; check that they are aligned",
            *(path, 100 * share, reference),
        )


def _box(mask: NDArray) -> Box:
    used = (np.flatnonzero(mask.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1)))
    return tuple(slice(index[0], index[-1] + 1) for index in used)


def _stacked(maps: list[NDArray], box: Box, grid: Grid) -> Image:
    data = np.zeros((*grid.shape, 3), np.float32)
    for channel, values in enumerate(maps):
        data[box][..., channel] = values
    return Image(data, grid.affine)

"""Patients and atlases: a folder of tissue maps, one label image, or a T1 with its tumor."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from fem_sibia.errors import InputError
from fem_sibia.imaging import intensity
from fem_sibia.imaging.anatomy import TISSUES, Anatomy, Lesion
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.imaging.masks import union
from fem_sibia.io.files import PathLike
from fem_sibia.io.images import maps, names
from fem_sibia.io.images.dicom.files import is_dicom
from fem_sibia.io.images.labels import read_anatomy, read_lesion
from fem_sibia.io.images.names import SEG, find_image, find_scan
from fem_sibia.io.images.scans import read_scan
from fem_sibia.io.images.volumes import read_grid, read_image
from fem_sibia.settings.couple import DEFAULT_ATLAS

logger = logging.getLogger(__name__)

_PARTS = ("core", "cavity", "enhancing")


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
    return own or names.matching(folder, SEG)[:1]


def find_scans(folder: str | Path) -> tuple[Path, Path] | None:
    """The scan and the segmentation of a case folder; None if it has tissue maps, which win."""
    folder = Path(folder)
    if not folder.is_dir() or len(names.tissue_maps(folder)) == 3:
        return None
    t1 = names.find_anatomical(folder)
    seg = t1 and (find_scan(folder, SEG) or find_image(folder, "tumor"))
    return (t1, seg) if t1 and seg else None


def read_scans(
    t1: PathLike,
    seg: PathLike,
    *,
    scheme: str | None = None,
    labels: str | None = None,
    roi: Sequence[str] = (),
    strip: bool = False,
    resected: bool = False,
) -> tuple[Image, Lesion]:
    """A skull-stripped scan and, on its grid, the lesion, as in `read_lesion`; both checked."""
    lesion = read_lesion(
        Path(seg), scheme=scheme, labels=labels, roi=roi, scan=t1, resected=resected
    )
    scan = read_scan(t1, strip=strip, lesion=union(lesion.tumor, lesion.cavity) if strip else None)
    intensity.check_brain(scan, t1)
    return scan, placed(lesion, scan, seg, t1)


def placed(lesion: Lesion, scan: Image, seg: PathLike, t1: PathLike) -> Lesion:
    """The lesion of `seg` on the grid of the stripped scan of `t1`, in whose brain it must lie."""
    if lesion.cavity and lesion.tumor.data.max() < 0.5:
        cavity = maps.place_tumor(lesion.cavity, scan, seg, t1)
        return Lesion(cavity.with_data(np.zeros_like(cavity.data)), cavity=cavity)
    found = _within(lesion, maps.place_tumor(lesion.tumor, scan, seg, t1))
    if lesion.core and not lesion.core.data.any():
        found = replace(found, core=found.tumor.with_data(np.zeros_like(found.tumor.data)))
    return found


def read_atlas(
    path: PathLike | None,
    *,
    scheme: str | None = None,
    labels: str | None = None,
    flags: str = "--",
) -> Subject:
    """A healthy brain; for None, the MNI152 (ICBM 2009a, symmetric) maps that nilearn ships."""
    path = atlas_path(path)
    if path is None:
        files = _default_files()
        return Subject(maps.read_mni152(files), files, files[0])
    files = _tissue_files(Path(path))
    if len(files) == 1:
        anatomy = read_anatomy(path, scheme=scheme, labels=labels, flags=flags)
        if anatomy.tumor is not None:
            raise InputError(f"{path}: it has tumor labels; an atlas has to be a healthy brain")
    else:
        anatomy = maps.read_maps(files)
        if tumor := find_image(Path(path), "tumor"):
            logger.warning("%s: ignored, because an atlas is taken to be healthy", tumor)
    intensity.check_anatomy(anatomy, path)
    return Subject(anatomy, files, files[0])


def read_patient(
    path: str | Path,
    *,
    scheme: str | None = None,
    labels: str | None = None,
    roi: Sequence[str] = (),
) -> Subject:
    """A brain with a tumor. `scheme` or `labels` describe the label image, or the tumor's file."""
    files = _patient_files(Path(path), scheme is not None or labels is not None)
    if len(files) == 1:
        if roi:
            raise InputError(f"{path} is a label image, with no named structures; leave out --roi")
        anatomy = read_anatomy(path, scheme=scheme, labels=labels)
        if anatomy.tumor is None:
            raise InputError(
                f"{path}: the tumor is empty: every label reads as healthy tissue; name the "
                "tumor's with --labels, or for a tumor segmentation alone use --t1 and --seg"
            )
    else:
        lesion = read_lesion(files[-1], scheme=scheme, labels=labels, roi=roi)
        if parts := list_parts(path, labelled=scheme is not None or labels is not None):
            lesion = _read_parts(parts, lesion, files[-1])
        tumor = lesion.tumor
        if lesion.cavity:  # a tumor that is read alone has taken in what it encloses
            room = 1 - lesion.cavity.resampled(tumor.grid).data
            tumor = tumor.with_data(np.minimum(tumor.data, room))
        anatomy = maps.read_maps(files[:-1], (tumor, files[-1]))
        assert anatomy.tumor is not None
        anatomy = Anatomy(anatomy.tissues, **_within(lesion, anatomy.tumor).parts())
    intensity.check_anatomy(anatomy, path)
    return Subject(anatomy, files, files[0])


def _read_parts(files: list[Path], lesion: Lesion, tumor: Path) -> Lesion:
    """With the parts in `list_parts`'s files. A `seg` that does not serve is only warned of."""
    named = {names.stem(file) or "": file for file in files}
    if named.keys() <= set(_PARTS):
        rim = named.pop("enhancing", None)  # which, unlike the others, is hollow
        parts = {name: read_lesion(file).tumor for name, file in named.items()}
        return Lesion(lesion.tumor, enhancing=read_image(rim) if rim else None, **parts)
    try:
        find_scan(files[0].parent, SEG)
        seg = read_lesion(files[0])
        own = lesion.tumor.cropped()
        shared = np.minimum(seg.tumor.resampled(own.grid).data, own.data).sum()
        if shared < 0.5 * own.data.sum():
            raise InputError(f"{files[0]} does not show the tumor of {tumor}")
    except InputError as error:
        logger.warning("core and oedema are not told apart: %s", error)
        return lesion
    return replace(seg, tumor=lesion.tumor)


def _within(lesion: Lesion, tumor: Image) -> Lesion:
    """The lesion's parts on the grid of its whole `tumor`: the core inside, the cavity outside."""
    parts = {"tumor": tumor}
    for name, part in lesion.parts().items():
        if name != "tumor":
            data = (part if part.grid.matches(tumor.grid) else part.resampled(tumor.grid)).data
            data = np.minimum(data, 1 - tumor.data if name == "cavity" else tumor.data)
            if data.max() >= 0.5 and (name != "core" or (tumor.data - data).max() >= 0.5):
                parts[name] = tumor.with_data(data)
    return Lesion(**parts)


def _tissue_files(path: Path) -> list[Path]:
    if not path.exists():
        raise InputError(f"{path}: no such file or folder; check the path")
    if not path.is_dir():
        return [path]
    if not (files := names.tissue_maps(path)):
        if is_dicom(path):
            raise InputError(
                f"{path} holds DICOM; name its scan with --t1, and its tumor with --seg"
            )
        missing = [name for name in TISSUES if not find_image(path, name)]
        raise InputError(
            f"{path}: no image called {' or '.join(missing)}; give a folder with gm, wm and csf "
            "(such as gm.nii.gz, or as SPM, FAST or fMRIPrep name them), one label image, or for "
            "a patient a folder with t1 and seg"
        )
    return files


def _patient_files(path: Path, labelled: bool) -> list[Path]:
    files = _tissue_files(path)
    if not path.is_dir():
        return files
    # Beside a segmentation, `tumor` is a mask or a probability, which has no labels to choose.
    tumor = find_scan(path, SEG) if labelled else None
    tumor = tumor or find_image(path, "tumor") or find_scan(path, SEG)
    if tumor is None:
        raise InputError(f"{path}: no image called tumor or seg; add the tumor's segmentation")
    return [*files, tumor]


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

"""Headers of image files: where the voxels are, in the file and in the world."""

import logging
import math
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from isal import igzip, isal_zlib
from nibabel.freesurfer.mghformat import MGHError, MGHHeader
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError
from numpy.typing import DTypeLike, NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging.image import Grid
from fem_sibia.io.files import PathLike, open_input
from fem_sibia.io.images import itk
from fem_sibia.io.images.compression import GZIP_MAGIC
from fem_sibia.io.images.dicom import index, structures
from fem_sibia.io.images.dicom.files import is_dicom
from fem_sibia.io.images.dicom.series import Series

logger = logging.getLogger(__name__)

MAX_VOXELS = 800**3
"""The size limit of one volume."""

_LARGEST = 1e30
"""Of an affine's entries, which later steps hold in single precision."""
_MILLIMETRES = {1: 1000.0, 3: 0.001}  # NIfTI's codes for metres and microns
_SILENT = logging.Logger("nibabel's repairs", logging.CRITICAL + 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Header:
    grid: Grid
    extra: tuple[int, ...]
    """The lengths of the axes after the third, as stored."""
    dtype: np.dtype
    voxel_file: Path
    offset: int = 0
    slope: float = 1.0
    intercept: float = 0.0
    intent: int = 0
    time_step: float | None = None
    """In seconds, if the fourth axis is time."""
    doubt: str | None = None
    """A warning about the placement, for whoever reads the voxels."""
    oriented: bool = True
    """Whether the file says which way its axes point."""
    ambiguous: bool = False
    """Whether ITK may place the voxels elsewhere than we do."""
    load: Callable[[], NDArray] | None = None
    """Gives all voxels (X, Y, Z, C), if a library reads them and not we from `offset`."""
    frame: str | None = None
    """DICOM's frame of reference."""
    series: str | None = None
    """The UID of DICOM's series."""

    @property
    def channels(self) -> int:
        return math.prod(self.extra)


@contextmanager
def decompressed(path: PathLike) -> Iterator[Any]:
    """The content of a file, gzipped or not, whatever its name says."""
    with open_input(path) as stream:
        try:
            zipped = stream.read(2) == GZIP_MAGIC
            stream.seek(0)
            yield igzip.IGzipFile(fileobj=stream, mode="rb") if zipped else stream
        except (EOFError, OSError, isal_zlib.error):  # type: ignore[misc]  # a slip in its stubs
            raise damaged(path) from None


def damaged(path: PathLike) -> InputError:
    return InputError(f"{path} is cut off or damaged; copy or export it again")


def files_of(path: PathLike) -> tuple[Path, Path]:
    """The file with the header and the file with the voxels, which differ for .hdr and .img."""
    path = Path(path)
    if itk.is_itk(path) and path.is_file():
        return path, itk.data_file(path)
    name = path.name.lower().removesuffix(".gz")
    if not name.endswith((".hdr", ".img")) or not path.is_file():
        return path, path
    stem, other = path.name[: len(name) - 4], ".img" if name.endswith(".hdr") else ".hdr"
    for ending in (other, other.upper(), other + ".gz", other.upper() + ".GZ"):
        if (partner := path.with_name(stem + ending)).exists():
            return (path, partner) if other == ".img" else (partner, path)
    raise InputError(f"{path}: its other half, {stem}{other}, is missing; keep the two together")


def read_header(path: PathLike, *, channels: bool = True) -> Header:
    """Without `channels`, of the one volume of a DICOM series that the path names."""
    if is_dicom(Path(path)):
        return _checked(_dicom(Path(path), channels), path)
    header_file, voxel_file = files_of(path)
    with decompressed(header_file) as stream:
        block = stream.read(540)
    if block and itk.is_itk(header_file):
        return _checked(_itk(header_file), path)
    size = next((n for n in (348, 540) for o in "<>" if block[:4] == struct.pack(o + "i", n)), 0)
    # FreeSurfer keeps what an image is for in the upper bytes of the version.
    is_mgh = block[:2] == bytes(2) and block[3:4] == b"\x01"
    if not size and not is_mgh:
        what = "is not a NIfTI, Analyze or MGH image" if block else "is empty"
        raise InputError(
            f"{path} {what}; give a .nii, .nii.gz, .mgz, .hdr, .nrrd or .mha file, or DICOM"
        )
    if len(block) < (size or 284):
        raise damaged(path)
    try:
        with np.errstate(all="ignore"):
            header = _mgh(block, voxel_file) if is_mgh else _nifti(block[:size], path, voxel_file)
    except InputError:
        raise
    except (
        HeaderDataError,
        WrapStructError,
        MGHError,
        KeyError,
        ValueError,
        OverflowError,
    ) as error:
        raise InputError(f"{path} has an invalid header ({error}); export it again") from None
    return _checked(header, path)


def warn_if_itk_differs(*paths: PathLike) -> None:
    """Of the images that a map joins."""
    for path in paths:
        if read_header(path).ambiguous:
            logger.warning(
                "%s: its header is ambiguous, so ITK and ANTs may place it elsewhere and misapply "
                "the map; use `fem-sibia warp`, or first save it with its sform as its qform too",
                path,
            )


def _dicom(path: Path, channels: bool) -> Header:
    own = index.entries(path)
    if len(own) == 1 and own[0].has_structures:
        drawn = structures.read(own[0], None)
        if not any(mask for _, _, mask in drawn[1]):
            raise InputError(f"{path} holds no structure with a volume; export it again")
        load = partial(structures.as_labels, *drawn)
        return Header(grid=drawn[0], extra=(), dtype=np.dtype(np.int32), voxel_file=path, load=load)
    series = Series.at(path, channels=channels)
    return Header(
        grid=series.grid,
        extra=(len(series.volumes),),
        dtype=np.dtype(np.float32),
        voxel_file=path,
        load=series.voxels,
        frame=series.header.get("FrameOfReferenceUID"),
        series=series.uid,
    )


def _itk(path: Path) -> Header:
    file = itk.File(path)
    return Header(
        grid=file.grid,
        extra=file.extra,
        dtype=np.dtype(complex if file.is_complex else float),
        voxel_file=path,
        oriented=file.is_placed,
        load=file.voxels,
    )


def _split(shape: tuple[int, ...]) -> tuple[tuple[int, int, int], tuple[int, ...]]:
    nx, ny, nz, *extra = [int(n) for n in shape] + [1] * (3 - len(shape))
    return (nx, ny, nz), tuple(extra)


def _mgh(block: bytes, path: Path) -> Header:
    raw = MGHHeader(struct.pack(">i", 1) + block[4:90])
    shape, extra = _split(raw.get_data_shape())
    placed = struct.unpack_from(">h", block, 28)[0] > 0
    return Header(
        grid=Grid(shape, raw.get_affine().astype(float)),
        extra=extra,
        dtype=raw.get_data_dtype(),
        voxel_file=path,
        offset=raw.get_data_offset(),
        oriented=placed,
    )


def _nifti(block: bytes, path: PathLike, voxel_file: Path) -> Header:
    magic = block[4:7] if len(block) == 540 else block[344:347]
    kinds: dict[bytes, Any] = {
        b"n+1": nibabel.Nifti1Header,
        b"ni1": nibabel.nifti1.Nifti1PairHeader,
        b"n+2": nibabel.Nifti2Header,
        b"ni2": nibabel.nifti2.Nifti2PairHeader,
    }
    raw = kinds.get(magic, nibabel.Spm2AnalyzeHeader)(block, check=False)
    raw.check_fix(logger=_SILENT)
    shape, extra = _split(raw.get_data_shape())
    slope, intercept = raw.get_slope_inter()
    offset, intent, time_step, doubt, ambiguous = raw.get_data_offset(), 0, None, None, True
    if magic in kinds:
        affine, doubt = _placement(raw, shape, path)
        oriented = bool(raw["sform_code"] or raw["qform_code"])
        # ITK takes the size of a voxel from pixdim, whatever the sform says.
        ambiguous = not np.allclose(Grid(shape, affine).spacing, raw["pixdim"][1:4], 1e-3, 0)
        intent, units = int(raw["intent_code"]), int(raw["xyzt_units"])
        affine[:3] *= _MILLIMETRES.get(units & 7, 1.0)
        if seconds := {8: 1.0, 16: 1e-3, 24: 1e-6}.get(units & 56):
            time_step = float(raw["pixdim"][4]) * seconds
        if magic[1:2] == b"+":
            offset = max(offset, len(block) + 4)
    elif voxel_file.with_suffix(".mat").is_file():  # SPM keeps the orientation there
        affine, oriented = nibabel.Spm2AnalyzeImage.from_filename(voxel_file).affine, True
    else:
        affine, oriented = raw.get_best_affine(), False
    return Header(
        grid=Grid(shape, affine),
        extra=extra,
        dtype=raw.get_data_dtype(),
        voxel_file=voxel_file,
        offset=offset,
        slope=1.0 if slope is None else slope,
        intercept=intercept or 0.0,
        intent=intent,
        time_step=time_step,
        doubt=doubt,
        oriented=oriented,
        ambiguous=ambiguous or doubt is not None or not oriented,
    )


def _placement(raw: Any, shape: tuple[int, int, int], path: PathLike) -> tuple[NDArray, str | None]:
    """NIfTI's rule: the sform if its code is set, or else the qform."""
    if not raw["sform_code"]:
        return raw.get_best_affine(), None
    sform = raw.get_sform()
    if raw["qform_code"]:
        try:
            qform = raw.get_qform()
        except ValueError:  # a broken quaternion, which is not needed
            return sform, None
        grid = Grid(shape, sform)
        gap = np.linalg.norm(grid.corners() - Grid(shape, qform).corners(), axis=1).max()
        # A quaternion in single precision resolves half turns to about 1e-3 radians.
        if gap > 2e-3 * np.linalg.norm(grid.spacing * shape):
            gap *= _MILLIMETRES.get(int(raw["xyzt_units"]) & 7, 1.0)
            return sform, (
                f"{path}: its qform and sform differ by up to {gap:.3g} mm; the sform is used"
            )
    return sform, None


def _checked(header: Header, path: PathLike) -> Header:
    grid = header.grid
    size = " x ".join(map(str, grid.shape + header.extra))
    if min(grid.shape + header.extra) < 1 or header.offset < 0:
        raise InputError(f"{path} has an invalid header (size {size}); export it again")
    if min(grid.shape) == 1:
        raise InputError(f"{path} is a single slice ({size}); give a 3D volume")
    if header.dtype.kind not in "iuf":
        kind = "complex" if header.dtype.kind == "c" else "colour"
        raise InputError(f"{path} holds {kind} values; give an image of real numbers")
    is_finite = (abs(grid.affine) < _LARGEST).all()
    if not is_finite or not grid.voxel_volume > 1e-3 * grid.spacing.prod():
        raise InputError(f"{path}: its affine is singular or not finite; mend its sform or qform")
    if (voxels := math.prod(grid.shape)) > MAX_VOXELS:
        raise InputError(
            f"{path} has {size} voxels, beyond the limit of {MAX_VOXELS:,} (800 cubed); "
            + coarser(grid, MAX_VOXELS / voxels)
        )
    return header


def coarser(grid: Grid, fraction: float) -> str:
    """The remedy for a grid of which only `fraction` of the voxels fit."""
    spacing = (grid.voxel_volume / max(fraction, 1e-12)) ** (1 / 3)
    step = 10.0 ** (math.floor(math.log10(spacing)) - 1)
    return f"crop it, or resample it to {math.ceil(spacing / step) * step:.2g} mm or coarser"


def nifti_header(
    grid: Grid,
    extra: tuple[int, ...],
    dtype: DTypeLike,
    *,
    intent: int = 0,
    time_step: float | None = None,
) -> bytes:
    """Everything before the voxels of a .nii file.

    Both forms are set and coded as scanner space: readers differ in which one they prefer.
    """
    shape = grid.shape + extra
    kind = nibabel.Nifti1Header if max(shape) < 2**15 else nibabel.Nifti2Header
    raw = kind()
    raw.set_data_shape(shape)
    raw.set_data_dtype(dtype)
    raw.set_qform(grid.affine, code="scanner")
    raw.set_sform(grid.affine, code="scanner")
    raw.set_xyzt_units("mm", "sec" if time_step else None)
    raw.set_slope_inter(1, 0)
    raw["pixdim"][4] = time_step or 1
    raw["intent_code"] = intent
    raw["vox_offset"] = kind.single_vox_offset
    return raw.binaryblock + bytes(4)

"""Diffusion-weighted scans with FSL's gradient files, and the tensors that DIPY fits to them."""

import math
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging import tensors
from fem_sibia.imaging.image import Image
from fem_sibia.imaging.masks import carry_wall
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.headers import read_header
from fem_sibia.io.images.names import SUFFIXES
from fem_sibia.io.images.tensors import Repairs, axes_to_world, in_true_frame, repair
from fem_sibia.io.images.volumes import read_image
from fem_sibia.io.text import read_text

_UNWEIGHTED = 50.0
"""The largest b-value, in s/mm², that counts as no weighting."""
_GAUSSIAN = 1600.0
"""Above this b-value the signal departs from the tensor model."""
_LARGEST = 1e30
"""A number beyond this is a mark or damage, in any unit."""


def beside(dwi: PathLike, kind: str) -> Path:
    """The `bval` or `bvec` file that belongs to a scan, named as by dcm2niix or by FSL."""
    path = Path(dwi)
    stem = next((path.name[: -len(s)] for s in SUFFIXES if path.name.lower().endswith(s)), "")
    for name in (f"{stem}.{kind}", f"{stem}.{kind}s", f"{stem}.{kind.upper()}", f"{kind}s"):
        if path.with_name(name).is_file():
            return path.with_name(name)
    raise InputError(f"{dwi} has no {stem}.{kind} beside it; name the file with --{kind}")


def read_gradients(bval: PathLike, bvec: PathLike, volumes: int) -> tuple[NDArray, NDArray]:
    """The b-values (N,) in s/mm², and the unit directions (N, 3) in the files' own frame."""
    values, vectors = _read_table(bval), _read_table(bvec)
    if min(values.shape) != 1 or values.size != volumes:
        raise InputError(
            f"{bval} holds {len(values)} x {values.shape[1]} numbers; "
            f"give one row with a b-value for each of the scan's {volumes} volumes"
        )
    if vectors.shape not in ((3, volumes), (volumes, 3)):
        raise InputError(
            f"{bvec} holds {len(vectors)} x {vectors.shape[1]} numbers; give 3 x {volumes} or "
            f"{volumes} x 3 for the scan's {volumes} volumes, with decimal points"
        )
    values, vectors = values.ravel(), np.nan_to_num(vectors.T if len(vectors) == 3 else vectors)
    if not (values >= 0).all() or not (values > _UNWEIGHTED).any() or values.max() > 1e5:
        raise InputError(f"{bval} runs from {values.min():g} to {values.max():g}; give b in s/mm²")
    lengths = np.linalg.norm(vectors, axis=1)
    wrong = (values > _UNWEIGHTED) & (np.abs(lengths - 1) > 0.05)
    if wrong.any():
        volume = int(np.argmax(wrong))
        raise InputError(
            f"{bvec}: direction {volume + 1} has length {lengths[volume]:.3g} at "
            f"b = {values[volume]:g}; give unit vectors, and remove any derived (trace) volume"
        )
    return values, vectors / np.where(lengths > 0, lengths, 1)[:, None]


def _read_table(path: PathLike) -> NDArray:
    rows = []
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        words = re.findall(r"[^\s,;]+", line.partition("#")[0].replace("\N{MINUS SIGN}", "-"))
        try:
            row = [float(word.strip('"')) for word in words]
        except ValueError:
            row = [math.inf]
        if any(abs(x) > _LARGEST for x in row):
            raise InputError(f"{path}: line {number} is not a row of numbers; remove or mend it")
        if row:
            rows.append(row)
    if len({len(row) for row in rows}) != 1:
        fault = "rows of different lengths" if rows else "no numbers"
        raise InputError(f"{path} has {fault}; give a full table, with decimal points")
    return np.array(rows)


def fit_tensors(
    dwi: PathLike, bval: PathLike, bvec: PathLike, mask: Image | None = None
) -> tuple[Image, Repairs]:
    """Tensors by weighted least squares, in the boolean `mask` or else in the brain DIPY finds."""
    try:
        from dipy.core.gradients import gradient_table
        from dipy.reconst.dti import TensorModel
    except ImportError:
        raise InputError(
            f"fitting {dwi} needs DIPY; install it with `pip install 'fem-sibia[dwi]'`"
        ) from None
    if (volumes := read_header(dwi).channels) < 7:
        raise InputError(f"{dwi} has {volumes} volumes; a tensor fit needs a scan with at least 7")
    values, vectors = read_gradients(bval, bvec, volumes)
    unweighted = values <= _UNWEIGHTED
    if not unweighted.any():
        raise InputError(f"{bval} has no b = 0; give a scan with an unweighted volume")
    used = values <= _GAUSSIAN
    if not _determines_tensor(vectors[used & ~unweighted]):
        used[:] = True
    if not _determines_tensor(vectors[used & ~unweighted]):
        raise InputError(f"{bvec} has fewer than 6 independent directions; a tensor needs 6")

    scan = read_image(dwi, channels=True)
    baseline = scan.data[..., unweighted].mean(axis=3)
    if mask is None:
        inside = _find_brain(scan.with_data(scan.data[..., used].mean(axis=3)))
    else:
        inside = carry_wall(mask, scan.grid)
    inside = inside & (baseline > 0)
    if not inside.any():
        raise InputError(f"{dwi} has no signal in the brain mask; check that the two are aligned")
    directions = vectors[used] @ axes_to_world(scan.affine, "fsl").T
    table = gradient_table(values[used], bvecs=directions, b0_threshold=_UNWEIGHTED)
    fit = TensorModel(table, fit_method="WLS").fit(scan.data[inside][:, used])
    # DIPY lifts negative eigenvalues to nearly zero, which would hide them from the count.
    eigenvalues = np.where(fit.evals > 1e-5 / values[used].max(), fit.evals, -fit.evals)
    matrices = fit.evecs * eigenvalues[:, None] @ fit.evecs.transpose(0, 2, 1)
    field = np.zeros((*inside.shape, 6), np.float32)
    field[inside], repairs = repair(dwi, tensors.from_matrices(matrices))
    in_true_frame(scan.with_data(field), bvec, "fsl")
    return scan.with_data(field), repairs


def _find_brain(mean: Image) -> NDArray:
    """From the mean over all volumes, in which CSF and the eyes do not outshine the tissue."""
    from dipy.segment.mask import median_otsu
    from scipy import ndimage

    radius = int(np.clip(round(6 / mean.grid.spacing.mean()), 1, 4))
    # The root lowers the threshold below the dark, iron-rich nuclei.
    bright = median_otsu(np.sqrt(np.maximum(mean.data, 0)), median_radius=radius, numpass=2)[1]
    parts = ndimage.label(bright)[0]
    largest = np.bincount(parts[bright], minlength=2)[1:].argmax() + 1
    return ndimage.binary_fill_holes(parts == largest)


def _determines_tensor(directions: NDArray) -> bool:
    design = tensors.from_matrices(directions[:, :, None] * directions[:, None])
    return len(design) >= 6 and np.linalg.matrix_rank(design, tol=1e-2) == 6

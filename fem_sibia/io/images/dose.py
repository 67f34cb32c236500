"""The total dose of a course of radiotherapy, from an image or an RTDOSE."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging.image import Image
from fem_sibia.io import courses
from fem_sibia.io.images.dicom import files
from fem_sibia.io.images.itk import LPS_TO_RAS
from fem_sibia.io.images.volumes import read_image

_HIGHEST_PEAK = 150.0
"""Gy."""
_THINNEST = 0.5
"""Millimetres between the planes that uneven ones are interpolated to, at the least."""
_ION_PLAN = "1.2.840.10008.5.1.4.1.1.481.8"


@dataclass(frozen=True, eq=False)
class Dose:
    image: Image
    """In Gy."""
    frame: str | None = None
    """DICOM's frame of reference."""
    plans: frozenset[str] = frozenset()
    """The UIDs of the plans whose doses it sums."""


def read_dose(path: Path, fractions: int) -> Dose:
    """Read a dose, and refuse one that cannot be the total of so many `fractions`, in Gy."""
    dose = _rtdose(path) if files.is_dicom(path) else Dose(read_image(path))
    peak = float(dose.image.data.max())
    is_too_much = courses.is_too_much(courses.target_dose(dose.image), fractions)
    if is_too_much or not courses.LEAST_GRAY * fractions <= peak <= _HIGHEST_PEAK:
        raise InputError(
            f"{path} reaches {peak:.4g}, which is no total dose in Gy if its number of fractions "
            f"is {fractions}; correct that, or rescale the dose if it is in cGy or per cent, or "
            "for one fraction"
        )
    return replace(dose, image=dose.image.with_data(dose.image.data.clip(0)))


def _rtdose(path: Path) -> Dose:
    if path.is_dir():
        raise InputError(f"{path} is a folder; name the RTDOSE file of the whole plan")
    with files.reading(path) as pydicom:
        item = pydicom.dcmread(path, force=True)
        stated = [item.get(name) for name in ("Modality", "DoseUnits", "DoseSummationType")]
        if stated[:2] != ["RTDOSE", "GY"] or stated[2] not in ("PLAN", "MULTI_PLAN"):
            raise InputError(
                f"{path} is {' '.join(filter(None, stated))}; give a whole plan's RTDOSE, in Gy"
            )
        plans = files.items(item, "ReferencedRTPlanSequence")
        _require_physical(path, item, {x.get("ReferencedSOPClassUID") for x in plans})
        axes = np.reshape(item.ImageOrientationPatient, (2, 3)).astype(float)
        data = item.pixel_array.T.astype(np.float32) * float(item.DoseGridScaling)
        data, step = _on_even_planes(path, data, _heights(path, item, np.cross(*axes)))
        affine = np.eye(4)
        spacing = [*map(float, item.PixelSpacing[::-1]), step]
        affine[:3, :3] = np.column_stack([*axes, np.cross(*axes)]) * spacing
        affine[:3, 3] = item.ImagePositionPatient
        if not abs(np.linalg.det(affine)) > 1e-3:
            raise InputError(f"{path}: its voxels have no size or no direction; export it again")
        uids = frozenset(filter(None, (x.get("ReferencedSOPInstanceUID") for x in plans)))
        return Dose(Image(data, LPS_TO_RAS @ affine), item.get("FrameOfReferenceUID") or None, uids)


def _require_physical(path: Path, item: Any, plan_classes: set[str | None]) -> None:
    """The model weighs each fraction itself, so a dose must not be converted to EQD2 or BED.

    An ion plan's effective dose is weighted by RBE only, and is what photons would have to give.
    """
    kind, words = item.get("DoseType") or "PHYSICAL", item.get("DoseComment") or ""
    is_converted = re.search(r"(?<![a-z])(eqd|bed(?![a-z]))", words, re.IGNORECASE)
    if kind == "EFFECTIVE" and plan_classes == {_ION_PLAN} and not is_converted:
        return
    if kind != "PHYSICAL":
        raise InputError(
            f"{path} has the DoseType {kind}, so it is not the dose that was delivered; export "
            "the plan's PHYSICAL dose"
        )


def _heights(path: Path, item: Any, normal: NDArray) -> NDArray:
    """Millimetres along the normal, from the first plane to each."""
    offsets = np.array(item.get("GridFrameOffsetVector") or 0, float).ravel()
    if not offsets[0]:
        return offsets
    # The standard's other form gives the z of each transverse plane in the patient.
    if abs(offsets[0] - float(item.ImagePositionPatient[2])) > 0.05 or abs(normal[2]) < 0.9999:
        raise InputError(
            f"{path}: its GridFrameOffsetVector starts neither at 0 nor at its first plane's z, so "
            "its planes have no certain place; export it again"
        )
    return (offsets - offsets[0]) * np.sign(normal[2])


def _on_even_planes(path: Path, data: NDArray, heights: NDArray) -> tuple[NDArray, float]:
    """The values on evenly spaced planes between the same two ends, and the signed step."""
    gaps = np.diff(heights) * np.sign(heights[-1])
    if data.ndim != 3 or data.shape[2] != len(heights) or not gaps.min() > 0:
        raise InputError(
            f"{path} is one plane, or its GridFrameOffsetVector does not list its planes in "
            "order; export the dose as a volume"
        )
    if abs(heights - np.linspace(0, heights[-1], len(heights))).max() > 0.05 * gaps.min():
        length = abs(heights[-1])
        even = np.linspace(0, length, round(length / max(gaps.min(), _THINNEST)) + 1)
        at = np.interp(even, abs(heights), np.arange(len(heights)))
        below = np.minimum(at.astype(int), len(gaps) - 1)
        share = (at - below).astype(np.float32)
        data = data[..., below] * (1 - share) + data[..., below + 1] * share
    return data, float(heights[-1]) / (data.shape[2] - 1)

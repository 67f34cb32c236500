"""The total dose of a course of radiotherapy, from an image or an RTDOSE."""

from pathlib import Path

import numpy as np

from fem_sibia.errors import InputError
from fem_sibia.imaging.image import Image
from fem_sibia.io.images.dicom import files
from fem_sibia.io.images.itk import LPS_TO_RAS
from fem_sibia.io.images.volumes import read_image
from fem_sibia.io.visits import MOST_GRAY


def read_dose(path: Path, fractions: int) -> tuple[Image, str | None]:
    """In Gy, with DICOM's frame of reference."""
    dose, frame = _rtdose(path) if files.is_dicom(path) else (read_image(path), None)
    if not 0.5 * fractions <= (peak := float(dose.data.max())) <= MOST_GRAY:
        raise InputError(
            f"{path} reaches {peak:.4g}, which is no total dose of {fractions} fractions in Gy; "
            "rescale it if it is in cGy or per cent, or for one fraction"
        )
    return dose.with_data(dose.data.clip(0)), frame


def _rtdose(path: Path) -> tuple[Image, str | None]:
    if path.is_dir():
        raise InputError(f"{path} is a folder; name the RTDOSE file of the whole plan")
    with files.reading(path) as pydicom:
        item = pydicom.dcmread(path, force=True)
        stated = [item.get(name) for name in ("Modality", "DoseUnits", "DoseSummationType")]
        if stated[:2] != ["RTDOSE", "GY"] or stated[2] not in ("PLAN", "MULTI_PLAN"):
            raise InputError(
                f"{path} is {' '.join(filter(None, stated))}; give a whole plan's RTDOSE, in Gy"
            )
        axes = np.reshape(item.ImageOrientationPatient, (2, 3)).astype(float)
        steps = np.diff(np.array(item.GridFrameOffsetVector, float))
        if np.ptp(steps) > 0.05 * abs(steps.mean()):
            raise InputError(f"{path}: its planes are unevenly spaced; export it on an even grid")
        affine = np.eye(4)
        spacing = [*map(float, item.PixelSpacing[::-1]), steps.mean()]
        affine[:3, :3] = np.column_stack([*axes, np.cross(*axes)]) * spacing
        affine[:3, 3] = item.ImagePositionPatient
        data = item.pixel_array.T.astype(np.float32) * float(item.DoseGridScaling)
        return Image(data, LPS_TO_RAS @ affine), item.get("FrameOfReferenceUID")

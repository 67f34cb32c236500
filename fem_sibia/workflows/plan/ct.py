"""The planning CT: where the MRI lies in it, and whether that is to be believed."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError, SolverError
from fem_sibia.imaging import intensity, pyramid
from fem_sibia.imaging.image import Image, transform
from fem_sibia.io.images.dicom.ct import open_ct, read_ct
from fem_sibia.io.images.dicom.files import is_dicom
from fem_sibia.io.images.volumes import read_image
from fem_sibia.registration import cranium
from fem_sibia.registration.seating import Seating

logger = logging.getLogger(__name__)

MATRIX = "scan_to_ct"
"""In a record."""

_MOST_MISPLACED = 0.01
_LEAST_CONFIRMED = 0.55
"""A real CT confirms 0.75 or more of its patient's brain, and at most 0.33 of a mirrored one."""
_MOST_UNSEEN, _STRAY = 0.5, 0.02
_AROUND = 8.0
"""Millimetres around the brain that a page may show: the skull, but no face."""
_WINDOW = (-20, 100)
"""Hounsfield units, as for a brain."""


@dataclass(frozen=True, eq=False)
class PlanningCT:
    path: Path
    image: Image
    """In Hounsfield units."""

    @classmethod
    def read(cls, path: Path) -> "PlanningCT":
        """From a DICOM series, or from an image file in Hounsfield units."""
        if is_dicom(path):
            return cls(path, read_ct(open_ct(path)))
        if not intensity.is_ct(image := read_image(path)):
            raise InputError(
                f"{path} does not show air, soft tissue and bone at their Hounsfield units; give "
                "the planning CT"
            )
        return cls(path, image)

    def placed(self, scan: Path, brain: Image) -> NDArray:
        """From the world of a scan, whose `brain` is given, to the CT's."""
        logger.info("aligning %s with %s", scan, self.path)
        head = brain if scan.is_dir() and not is_dicom(scan) else read_image(scan)
        try:
            return cranium.place(head, brain.with_data(brain.data > 0), self.image)
        except SolverError as error:
            raise self._failure(str(error)) from None

    def checked(self, matrix: NDArray, brain: Image, lesion: Image) -> dict[str, Any]:
        """The metrics of an alignment. Raises SolverError if they speak against it."""
        found = Seating.of(brain, lesion, self._moved(matrix))
        if found.unseen > _MOST_UNSEEN:
            raise self._failure(f"{found.unseen:.0%} of the brain lies beyond it")
        if cause := _fault(found):
            if self._fits_mirrored(brain, lesion):
                cause = "its mirror image fits, so one header swaps left and right"
            raise self._failure(cause)
        if found.unseen > _STRAY:
            logger.warning(
                "%.0f%% of the brain lies beyond the CT, where the RTSTRUCT's structures end",
                100 * found.unseen,
            )
        centre = transform(brain.affine, np.argwhere(brain.data > 0).mean(axis=0))
        return {
            "ct_shift_mm": np.linalg.norm(transform(matrix, centre) - centre),
            "ct_turn_deg": np.degrees(np.arccos(min((np.trace(matrix) - 2) / 2, 1))),
            "ct_brain_in_bone": found.misplaced,
            "ct_confirmed": found.confirmed,
        }

    def shown(self, matrix: NDArray, brain: Image) -> Image:
        """From 0 to 1 in and near the brain, on its lattice, and zero elsewhere."""
        from scipy import ndimage

        brain = pyramid.padded(brain.cropped(), _AROUND)
        near = ndimage.distance_transform_edt(brain.data <= 0, brain.grid.spacing) < _AROUND
        shades = self._moved(matrix)
        shades = shades.with_data((shades.data.clip(*_WINDOW) - _WINDOW[0]) / int(np.ptp(_WINDOW)))
        return brain.with_data(near * shades.resampled(brain.grid).data)

    def _fits_mirrored(self, brain: Image, lesion: Image) -> bool:
        mirrored = PlanningCT(self.path, self._moved(np.diag([-1.0, 1, 1, 1])))
        matrix = cranium.place(brain, brain.with_data(brain.data > 0), mirrored.image)
        return not _fault(Seating.of(brain, lesion, mirrored._moved(matrix)))

    def _moved(self, matrix: NDArray) -> Image:
        return Image(self.image.data, np.linalg.solve(matrix, self.image.affine))

    def _failure(self, cause: str) -> SolverError:
        return SolverError(
            f"the scan could not be aligned with the CT {self.path}: {cause}; check that "
            "both show the whole head of one patient"
        )


def _fault(found: Seating) -> str | None:
    if found.misplaced > _MOST_MISPLACED:
        return f"{found.misplaced:.1%} of the brain lies in its bone or air"
    if found.confirmed < _LEAST_CONFIRMED:
        return f"its sulci match the scan's in only {found.confirmed:.0%} of the brain"
    return None

"""A plan's masks as an RTSTRUCT."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fem_sibia.imaging.image import Image
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.dicom.files import is_dicom
from fem_sibia.io.images.dicom.rtstruct import Roi, lacking, write_rtstruct
from fem_sibia.io.images.dicom.series import Series

ROIS = {
    "tumor": Roi("tumor", "GTV", (255, 70, 50)),
    "margin": Roi("margin", "CTV", (0, 230, 255)),
    "margin_euclidean": Roi("margin_euclidean", "CTV", (110, 255, 70)),
    "gtv": Roi("GTV", "GTV", (255, 0, 0)),
    "ctv": Roi("CTV", "CTV", (255, 160, 0)),
    "ctv_model": Roi("CTV^model", "CTV", (255, 0, 255)),
    "ptv": Roi("PTV", "PTV", (40, 90, 255)),
    "brainstem": Roi("Brainstem", "ORGAN", (0, 170, 70)),
    "chiasm": Roi("OpticChiasm", "ORGAN", (255, 255, 0)),
    "hippocampus_left": Roi("Hippocampus_L", "ORGAN", (160, 110, 255)),
    "hippocampus_right": Roi("Hippocampus_R", "ORGAN", (255, 170, 200)),
    "ventricles": Roi("Brain^Ventricles", "ORGAN", (150, 200, 255)),
    "cerebellum": Roi("Cerebellum", "ORGAN", (190, 150, 100)),
}
"""By the stem of the mask's file. From `gtv` on, the names are those of AAPM's TG-263, in which a
qualifier follows a caret, and `Ventricle` is the heart's."""


def write(
    path: Path, masks: Mapping[str, Image], series: PathLike, motion: ArrayLike | None = None
) -> None:
    """Of masks named as in `ROIS`, after a rigid `motion`, if there is a `series` to refer to."""
    if is_dicom(Path(series)) and not lacking(own := Series.at(Path(series))):
        matrix = np.eye(4) if motion is None else np.array(motion)
        drawn = ((ROIS[name], Image(x.data, matrix @ x.affine)) for name, x in masks.items())
        write_rtstruct(path, own, drawn)

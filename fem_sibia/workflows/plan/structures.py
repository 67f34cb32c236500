"""A plan's masks as an RTSTRUCT."""

from collections.abc import Mapping
from pathlib import Path

from numpy.typing import NDArray

from fem_sibia.io.files import PathLike
from fem_sibia.io.images.dicom.files import is_dicom
from fem_sibia.io.images.dicom.rtstruct import Roi, lacking, write_rtstruct
from fem_sibia.io.images.dicom.series import Series
from fem_sibia.io.runs.folder import RunFolder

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


def write(run: RunFolder, scan: PathLike, masks: Mapping[str, NDArray]) -> None:
    """Of masks on the scan's grid, named as in `ROIS`, if there is a series to refer to."""
    if is_dicom(Path(scan)) and not lacking(series := Series.at(Path(scan))):
        drawn = ((ROIS[name], mask) for name, mask in masks.items())
        write_rtstruct(run.path("rtstruct.dcm"), series, drawn)

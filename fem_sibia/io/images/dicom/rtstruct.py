"""Masks on a DICOM series, written as an RTSTRUCT that refers to its slices."""

import logging
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging import contours
from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.io.files import replacing
from fem_sibia.io.images.dicom import files, stacks
from fem_sibia.io.images.dicom.index import Slice
from fem_sibia.io.images.dicom.references import MAKER
from fem_sibia.io.images.dicom.series import Series
from fem_sibia.io.images.itk import LPS_TO_RAS
from fem_sibia.runtime.version import VERSION

logger = logging.getLogger(__name__)

_STUDY: tuple[str, ...] = (
    "PatientName",
    "PatientID",
    "PatientBirthDate",
    "PatientSex",
    "StudyInstanceUID",
)
_STUDY += ("StudyDate", "StudyTime", "StudyID", "AccessionNumber", "ReferringPhysicianName")
_STUDY += ("FrameOfReferenceUID", "PositionReferenceIndicator")
_UIDS = ("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID", "SOPClassUID")
_PATIENT_GROUPS = (0x0010, 0x0012)
"""Who it is, by whose ID, in which trial, and whether that was removed."""
_DETACHED_STUDY = "1.2.840.10008.3.1.2.3.1"
_RESEARCH = "For research only. Not for diagnosis or treatment."
_WIDE, _WIDEST = 1.5, 10.5
"""Slices are missing from a gap of so many usual ones, or of so many millimetres."""
_GRAZED = 0.002
"""The share of a structure that may lie where there is no slice."""


@dataclass(frozen=True)
class Roi:
    name: str
    kind: str
    """Its RTROIInterpretedType."""
    colour: tuple[int, int, int]


def lacking(series: Series) -> list[str]:
    """The UIDs without which no RTSTRUCT can refer to it."""
    absent = [key for key in _UIDS if not series.header.get(key)]
    return absent + ["SOPInstanceUID"] * (not all(x.uid for x in series.volumes[0].slices))


def require_slices(series: Series, mask: Image, name: str) -> None:
    """Refuse a target, given in the series' world, that reaches where slices are missing."""
    if (share := _share_without_slices(series, mask)) > _GRAZED:
        raise InputError(
            f"{series.path} has no slices through {share:.1%} of the {name}, which would have no "
            "contours there; export the series again, with all of its slices"
        )


def _share_without_slices(series: Series, mask: Image) -> float:
    """Of the mask, beyond the series' ends or in a gap that is wider than those around it."""
    from scipy import ndimage

    slices = series.volumes[0].slices
    heights = stacks.heights(slices, slices[0])
    heights -= heights[0]
    gaps = np.diff(heights)
    usual = ndimage.median_filter(gaps, 7, mode="mirror")
    is_wide = gaps > np.minimum(_WIDE * usual, _WIDEST)
    reach = np.where(is_wide, np.minimum(usual, _WIDEST / 2), gaps)
    below, above = heights - np.r_[reach[0], reach] / 2, heights + np.r_[reach, reach[-1]] / 2
    at = transform(np.linalg.solve(slices[0].affine, mask.affine), np.argwhere(mask.data >= 0.5))
    nearest = np.searchsorted(below[1:], at[:, 2])
    missed = (at[:, 2] < below[0] - stacks.SAME_PLANE) | (
        at[:, 2] > above[nearest] + stacks.SAME_PLANE
    )
    return float(missed.sum() / max(len(at), 1))


def write_rtstruct(path: Path, series: Series, masks: Iterable[tuple[Roi, Image]]) -> None:
    """The masks are in the series' world, on any grids. An empty one is listed, and not drawn.

    Raises InputError for a target that the slices would not show whole.
    """
    from pydicom import FileMetaDataset, uid

    scan, now, frames = series.header, datetime.now(), series.volumes[0].slices
    referenced = _item(
        SeriesInstanceUID=scan.SeriesInstanceUID,
        ContourImageSequence=[_image(frame, scan) for frame in frames],
    )
    study = _item(
        ReferencedSOPClassUID=_DETACHED_STUDY,
        ReferencedSOPInstanceUID=scan.StudyInstanceUID,
        RTReferencedSeriesSequence=[referenced],
    )
    frame_of_reference = scan.FrameOfReferenceUID
    dataset = _item(
        **{key: str(scan.get(key) or "") for key in _STUDY},
        SpecificCharacterSet="ISO_IR 192",
        SOPClassUID=uid.RTStructureSetStorage,
        SOPInstanceUID=uid.generate_uid(None),
        Modality="RTSTRUCT",
        SeriesInstanceUID=uid.generate_uid(None),
        SeriesNumber=900,
        InstanceNumber=1,
        SeriesDescription="fem-sibia, for research only",
        OperatorsName="",
        Manufacturer=MAKER,
        SoftwareVersions=VERSION,
        StructureSetLabel="RESEARCH ONLY",
        StructureSetDescription=_RESEARCH,
        StructureSetDate=f"{now:%Y%m%d}",
        StructureSetTime=f"{now:%H%M%S}",
        ApprovalStatus="UNAPPROVED",
        ReferencedFrameOfReferenceSequence=[
            _item(FrameOfReferenceUID=frame_of_reference, RTReferencedStudySequence=[study])
        ],
        StructureSetROISequence=[],
        ROIContourSequence=[],
        RTROIObservationsSequence=[],
    )
    dataset.update(_patient(series))
    for n, (roi, mask) in enumerate(masks, 1):
        dataset.StructureSetROISequence.append(
            _item(
                ROINumber=n,
                ROIName=roi.name,
                ROIDescription=_RESEARCH,
                ReferencedFrameOfReferenceUID=frame_of_reference,
                ROIGenerationAlgorithm="AUTOMATIC",
            )
        )
        own = mask.cropped()
        own = own.with_data(own.data.astype(np.float32))
        drawn = [_contour(frame, scan, x) for frame in frames for x in _outlines(own, frame)]
        _check_drawn(series, roi, own, bool(drawn))
        sequence = {"ContourSequence": drawn} if drawn else {}
        dataset.ROIContourSequence.append(
            _item(ReferencedROINumber=n, ROIDisplayColor=list(roi.colour), **sequence)
        )
        dataset.RTROIObservationsSequence.append(
            _item(
                ObservationNumber=n,
                ReferencedROINumber=n,
                RTROIInterpretedType=roi.kind,
                ROIInterpreter="",
            )
        )
    # An explicit syntax has no room for a contour of more than 64 kB.
    dataset.file_meta = FileMetaDataset(_item(TransferSyntaxUID=uid.ImplicitVRLittleEndian))
    with replacing(path) as stream:
        dataset.save_as(stream, enforce_file_format=True)


def _check_drawn(series: Series, roi: Roi, mask: Image, has_contours: bool) -> None:
    is_lost = not has_contours and (mask.data >= 0.5).any()
    if roi.kind != "ORGAN":
        require_slices(series, mask, roi.name)
        if is_lost:
            raise InputError(
                f"no slice of {series.path} passes through the {roi.name}, which would have no "
                "contours; give a series with thinner slices"
            )
    elif is_lost or _share_without_slices(series, mask) > _GRAZED:
        logger.warning("%s has no contours where %s has no slices", roi.name, series.path)


def _outlines(mask: Image, frame: Slice) -> list[NDArray]:
    """Of the mask's section by the plane of a slice, in that slice's pixels."""
    around = mask.grid.part((-1, -1, -1), np.add(mask.grid.shape, 1)).corners()
    at = transform(np.linalg.inv(frame.affine), around)
    ends = np.clip([at.min(axis=0)[:2], at.max(axis=0)[:2] + 1], 0, frame.size).astype(int)
    if at[:, 2].min() > 0 or at[:, 2].max() < 0 or (ends[0] == ends[1]).any():
        return []
    part = Grid((*frame.size, 1), frame.affine).part((*ends[0], 0), (*ends[1], 1))
    return [x + ends[0] for x in contours.outlines(mask.resampled(part).data[..., 0] >= 0.5)]


def _item(**values: Any) -> Any:
    from pydicom import Dataset

    item: Any = Dataset()
    with warnings.catch_warnings(action="ignore"):  # of the scan's values that break the standard
        item.update(values)
    return item


def _patient(series: Series) -> Any:
    """Decoded, since it will be written in another character set."""
    patient, path = _item(), series.volumes[0].slices[0].path
    for tag in (x for x in series.header.keys() if x.group in _PATIENT_GROUPS and x.element):  # noqa: SIM118
        with suppress(InputError), files.reading(path):  # a damaged one must not cost the plan
            own = _item(SpecificCharacterSet=series.header.get("SpecificCharacterSet", ""))
            own.add(series.header[tag])
            own.decode()
            patient.add(own[tag])
    return patient


def _image(frame: Slice, scan: Any) -> Any:
    is_enhanced = "PerFrameFunctionalGroupsSequence" in scan
    number = {"ReferencedFrameNumber": frame.number + 1} if is_enhanced else {}
    return _item(
        ReferencedSOPClassUID=scan.SOPClassUID, ReferencedSOPInstanceUID=frame.uid, **number
    )


def _contour(frame: Slice, scan: Any, polygon: NDArray) -> Any:
    from pydicom.dataelem import RawDataElement
    from pydicom.tag import Tag

    points = transform(LPS_TO_RAS @ frame.affine, np.pad(polygon, ((0, 0), (0, 1))))
    item = _item(
        ContourImageSequence=[_image(frame, scan)],
        ContourGeometricType="CLOSED_PLANAR",
        NumberOfContourPoints=len(points),
    )
    # As bytes: pydicom takes seconds to check a plan's numbers one by one.
    text, tag = "\\".join(f"{x:.4f}" for x in points.ravel().tolist()), Tag("ContourData")
    text += " " * (len(text) % 2)
    item[tag] = RawDataElement(tag, "DS", len(text), text.encode(), 0, True, True)
    item.set_original_encoding(True, True, "iso8859")
    return item

"""The structures of an RTSTRUCT or a DICOM SEG, as masks on a grid."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging import contours
from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.imaging.masks import carry_mask
from fem_sibia.io.images.dicom import files, series
from fem_sibia.io.images.itk import LPS_TO_RAS

type Structure = tuple[int, str, Callable[[], NDArray]]
"""Its number, its name, and what gives its mask."""

_MARGIN = 3.0
"""Millimetres around the structures, on a grid of their own."""


def read(path: Path, grid: Grid | None, frame: str | None) -> tuple[Grid, list[Structure]] | None:
    """On a scan's `grid`, which is in a DICOM `frame` of reference; None if it is a plain image."""
    header = files.headers(path)[path]
    if header.get("Modality") not in files.STRUCTURES:
        return None

    def checked(own: str, mask: Callable[[], NDArray]) -> NDArray:
        if frame and own and own != frame:
            raise InputError(
                f"{path} is in another frame of reference than the scan, so its coordinates mean "
                "nothing there; give the scan that it was drawn on, or one from the same session"
            )
        with files.reading(path):
            return mask()

    with files.reading(path):
        reader = _contoured if header.Modality == "RTSTRUCT" else _segmented
        grid, found = reader(path, header, grid)
    if not found:
        raise InputError(f"{path} holds no structure with a volume; export it again")
    return grid, [(int(n), str(name), partial(checked, own, mask)) for n, name, own, mask in found]


def as_labels(grid: Grid, structures: list[Structure]) -> NDArray:
    """Their numbers (X, Y, Z, 1). Where they overlap, the smallest counts."""
    labels, masks = np.zeros((*grid.shape, 1), np.int32), {n: mask() for n, _, mask in structures}
    for number in sorted(masks, key=lambda n: -masks[n].sum()):
        labels[masks[number]] = number
    return labels


def _contoured(path: Path, header: Any, grid: Grid | None) -> tuple[Grid, list[tuple]]:
    drawn = {
        int(item.ReferencedROINumber): [
            transform(LPS_TO_RAS, np.reshape(contour.ContourData, (-1, 3)).astype(float))
            for contour in item.get("ContourSequence", ())
            if contour.ContourGeometricType.startswith("CLOSED") and len(contour.ContourData) >= 9
        ]
        for item in header.ROIContourSequence
    }
    every = [polygon for polygons in drawn.values() for polygon in polygons]
    if grid is None:
        points = np.concatenate(every or [np.zeros((1, 3))])
        ends = np.floor(points.min(axis=0) - _MARGIN), np.ceil(points.max(axis=0) + _MARGIN)
        grid = Grid((1, 1, 1), np.eye(4)).part(*ends)
    return grid, [
        (
            roi.ROINumber,
            roi.get("ROIName", ""),
            roi.get("ReferencedFrameOfReferenceUID"),
            partial(contours.filled, drawn[int(roi.ROINumber)], grid, every),
        )
        for roi in header.StructureSetROISequence
        if drawn.get(int(roi.ROINumber))
    ]


def _segmented(path: Path, header: Any, grid: Grid | None) -> tuple[Grid, list[tuple]]:
    """A SEG leaves out the slices that are empty."""
    frames = series.frames_of(path, header)
    affine, measures = frames[0].affine.copy(), frames[0].group("PixelMeasures")
    places = np.array([frame.affine[:3, 3] for frame in frames])
    heights = places @ affine[:3, 2]
    gaps = np.diff(np.unique(heights.round(2)))
    stated = abs(float(measures.get("SpacingBetweenSlices") or measures.get("SliceThickness") or 1))
    # What it states is the thickness as often as the spacing, which then shows in the gaps.
    step = gaps.min() if len(gaps) and (gaps.min() < 1.9 * stated or len(gaps) > 3) else stated
    index = np.rint((heights - heights.min()) / step).astype(int)
    first, last = places[heights.argmin()], places[heights.argmax()]
    affine[:3, 2], affine[:3, 3] = (
        (last - first) / index.max() if index.max() else step * affine[:3, 2],
        first,
    )
    own = Grid((header.Columns, header.Rows, index.max() + 1), affine).part(
        (0, 0, -1), (header.Columns, header.Rows, index.max() + 2)
    )
    stored, target = cache(partial(series.pixels, path)), grid or own

    def mask(number: int) -> NDArray:
        found = np.zeros(own.shape, bool)
        for frame, z in zip(frames, index + 1, strict=True):
            values = stored()[frame.number].T
            if header.SegmentationType == "LABELMAP":
                found[..., z] |= values == number
            elif frame.group("SegmentIdentification").ReferencedSegmentNumber == number:
                found[..., z] |= values > header.get("MaximumFractionalValue", 1) / 2
        return carry_mask(Image(found, own.affine), target)

    frame = header.get("FrameOfReferenceUID")
    return target, [
        (x.SegmentNumber, x.SegmentLabel, frame, partial(mask, x.SegmentNumber))
        for x in header.SegmentSequence
        if x.SegmentNumber  # a label map lists its background as 0
    ]

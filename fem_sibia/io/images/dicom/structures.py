"""The structures of an RTSTRUCT or a DICOM SEG, as masks on a grid."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging import contours
from fem_sibia.imaging.image import Grid, transform
from fem_sibia.imaging.masks import check_cut_off
from fem_sibia.io.images.dicom import files, references
from fem_sibia.io.images.dicom.index import Entry
from fem_sibia.io.images.dicom.references import Underlay
from fem_sibia.io.images.dicom.seg import Frames
from fem_sibia.io.images.itk import LPS_TO_RAS

logger = logging.getLogger(__name__)

type Structure = tuple[int, str, Callable[[], NDArray] | None]
"""Its number, its name, and what gives its mask if it is drawn."""

_MARGIN = 3.0
"""Millimetres around the structures, on a grid of their own."""
_LONGEST = 2500.0
"""Millimetres, of a patient."""


@dataclass(frozen=True, eq=False)
class _Drawn:
    number: int
    name: str
    frame: str | None
    shape: Callable[[str], Any] | None
    """Given a name for messages, what has `holding` and `filled`, as `planes.Sections` has."""


def read(entry: Entry, scan: Underlay | None) -> tuple[Grid, list[Structure]]:
    """On the scan's grid, or else on one that holds them."""
    path, header = entry.path, files.read_header(entry.path)
    drawn_on = references.of(entry).series
    on_grid = scan is not None and (not (scan.series and drawn_on) or scan.series in drawn_on)
    if scan and (count := drawn_on.get(scan.series or "", 0)) > scan.grid.shape[2]:
        logger.warning(
            "%s was drawn on %d images of the series in %s, but %d are read; look for the rest",
            *(path, count, scan.path, scan.grid.shape[2]),
        )
    with files.reading(path):
        if entry.modality == "RTSTRUCT":
            grid, found = _contoured(path, header, scan.grid if scan else None, on_grid)
        else:
            frames = Frames.of(entry, header, scan.grid if scan and on_grid else None)
            grid, frame = scan.grid if scan else frames.grid, header.get("FrameOfReferenceUID")
            found = [
                _Drawn(int(x.SegmentNumber), str(x.get("SegmentLabel", "")), frame, frames.shape(x))
                for x in header.SegmentSequence
                if x.SegmentNumber  # a label map lists its background as 0
            ]
    if not found:
        raise InputError(f"{path} holds no structure with a volume; export it again")
    if len({x.number for x in found}) < len(found):
        raise InputError(f"{path} gives several of its structures one number; export it again")

    def mask(own: _Drawn) -> NDArray:
        if scan and scan.frame and own.frame and own.frame != scan.frame:
            raise InputError(
                f"{path} is in another frame of reference than the scan, so its coordinates mean "
                "nothing there; give the scan that it was drawn on, or one from the same session"
            )
        assert own.shape
        name = f"{own.name!r} of {path}"
        with files.reading(path):
            shape = own.shape(name)
            start, stop = shape.holding(grid)
            whole = shape.filled(grid.part(start, stop), name)
        low, high = np.clip(start, 0, grid.shape), np.clip(stop, 0, grid.shape)
        inside = np.zeros(grid.shape, bool)
        if (low < high).all():
            inside[*map(slice, low, high)] = whole[*map(slice, low - start, high - start)]
        if scan and whole.any():
            check_cut_off(1 - inside.sum() / whole.sum(), name, scan.path)
        return inside

    return grid, [(x.number, x.name, partial(mask, x) if x.shape else None) for x in found]


def as_labels(grid: Grid, structures: Sequence[Structure]) -> NDArray:
    """Their numbers (X, Y, Z, 1). Where they overlap, the smallest counts."""
    labels = np.zeros((*grid.shape, 1), np.int32)
    masks = {number: mask() for number, _, mask in structures if mask}
    for number in sorted(masks, key=lambda n: -masks[n].sum()):
        labels[masks[number]] = number
    return labels


def _contoured(
    path: Path, header: Any, scan: Grid | None, on_grid: bool
) -> tuple[Grid, list[_Drawn]]:
    listed: dict[int, list[Any]] = {}
    for item in files.items(header, "ROIContourSequence"):
        own = listed.setdefault(int(item.ReferencedROINumber), [])
        own += files.items(item, "ContourSequence")

    def kinds(number: int) -> list[str]:
        return [files.value(x, "ContourGeometricType") or "" for x in listed.get(number, ())]

    @cache
    def polygons(number: int) -> list[NDArray]:
        pairs = zip(listed.get(number, ()), kinds(number), strict=True)
        with files.reading(path):
            closed = [_points(x) for x, kind in pairs if kind.startswith("CLOSED")]
        return [x for x in closed if len(x) > 2 and np.linalg.norm(contours.area(x)) > 1e-6]

    readable = {}
    for number in listed:
        with suppress(InputError):  # which matters only if that structure is asked for
            readable[number] = polygons(number)
    grid = scan or _holding([x for own in readable.values() for x in own])

    def shape(number: int, name: str) -> Any:
        if count := sum(kind.startswith("OPEN") for kind in kinds(number)):
            raise InputError(
                f"{name}: {count} of its contours are not closed, and so enclose nothing; close or "
                "delete them, and export the file again"
            )
        return contours.sections(
            polygons(number),
            grid,
            name,
            others=[x for n, own in readable.items() if n != number for x in own],
            on_grid=on_grid,
            exclusive="CLOSEDPLANAR_XOR" in kinds(number),
        )

    return grid, [
        _Drawn(
            number := int(roi.ROINumber),
            str(roi.get("ROIName", "")),
            roi.get("ReferencedFrameOfReferenceUID"),
            partial(shape, number) if readable.get(number, number in listed) else None,
        )
        for roi in files.items(header, "StructureSetROISequence")
    ]


def _points(contour: Any) -> NDArray:
    """From the text as it is stored: over 64 kB, explicit VR gives it no type (PS3.5 6.2.2)."""
    stored = contour.get_item("ContourData")
    text = (stored.value or b"").strip(b"\0 ") if stored is not None else b""
    points = np.array(text.split(b"\\") if text else [], float).reshape(-1, 3)
    # Some programs count the coordinates, or the first point twice.
    stated = int(files.value(contour, "NumberOfContourPoints") or 0)
    if stated > len(points) + 1 and stated != points.size:
        raise ValueError(f"a contour is cut off after {len(points)} of its {stated} points")
    if not (abs(points) < _LONGEST).all():
        raise ValueError(f"a contour has the coordinate {abs(points).max():g}")
    return transform(LPS_TO_RAS, points)


def _holding(polygons: list[NDArray]) -> Grid:
    points = np.concatenate(polygons or [np.zeros((1, 3))])
    ends = np.floor(points.min(axis=0) - _MARGIN), np.ceil(points.max(axis=0) + _MARGIN)
    return Grid((1, 1, 1), np.eye(4)).part(*ends)

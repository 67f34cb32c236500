"""A series of DICOM images as one volume: classic or enhanced, oblique or tilted, in any order."""

import logging
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging.image import Grid
from fem_sibia.io.images.dicom import files
from fem_sibia.io.images.itk import LPS_TO_RAS

logger = logging.getLogger(__name__)

_SAME_PLANE = 0.01
"""Millimetres."""
_UNEVEN = 0.1
"""The share of their spacing by which slices may lie off an even lattice."""


@dataclass(frozen=True, eq=False)
class Slice:
    """A frame of a DICOM file."""

    path: Path
    header: Any
    number: int
    """Within its file."""

    def group(self, name: str) -> Any:
        return files.of_frame(self.header, self.number, name)

    @cached_property
    def affine(self) -> NDArray:
        """From (column, row, millimetres along the normal) to RAS."""
        across, down = np.reshape(self.group("PlaneOrientation").ImageOrientationPatient, (2, 3))
        # PixelSpacing begins with the distance between rows.
        height, width = map(float, self.group("PixelMeasures").PixelSpacing)
        affine = np.eye(4)
        affine[:3, :3] = np.column_stack([across * width, down * height, np.cross(across, down)])
        affine[:3, 3] = self.group("PlanePosition").ImagePositionPatient
        return LPS_TO_RAS @ affine


def frames_of(path: Path, header: Any) -> list[Slice]:
    """Those that have a place in the patient."""
    frames = [Slice(path, header, n) for n in range(int(header.get("NumberOfFrames") or 1))]
    return [
        x
        for x in frames
        if "Rows" in header and x.group("PlanePosition").get("ImagePositionPatient")
    ]


def all_series(folder: Path) -> dict[str, list[Slice]]:
    """The images in a folder and below it, by the UID of their series. Copies count once."""
    series: dict[str, list[Slice]] = defaultdict(list)
    seen = set()
    for path, header in files.headers(folder).items():
        with files.reading(path):
            own = str(header.get("SOPInstanceUID")), str(header.get("ImagePositionPatient"))
            if header.get("Modality") not in (*files.STRUCTURES, "RTDOSE") and own not in seen:
                seen.add(own)
                series[str(header.get("SeriesInstanceUID"))] += frames_of(path, header)
    return {uid: frames for uid, frames in series.items() if frames}


def listed(series: dict[str, list[Slice]]) -> str:
    return "; ".join(
        f"{x[0].header.get('Modality', '')} {x[0].header.get('SeriesDescription', '')!r} "
        f"({len(x)} slices): {x[0].path}"
        for x in series.values()
    )


@dataclass(frozen=True, eq=False)
class Series:
    grid: Grid
    slices: list[list[Slice]]
    """For each place along the grid's third axis, its frame of each volume."""

    @classmethod
    def at(cls, path: Path) -> "Series":
        """The one series in a folder, or that to which a file belongs."""
        if path.is_dir():
            found = all_series(path)
            if len(found) > 1:
                raise InputError(
                    f"{path} holds {len(found)} series; choose one by giving its file: "
                    + listed(found)
                )
            frames = next(iter(found.values()), [])
        else:
            header = files.headers(path)[path]
            if (kind := header.get("Modality")) in files.STRUCTURES:
                raise InputError(f"{path} is a DICOM {kind}, and no scan; give the scan's series")
            with files.reading(path):
                frames = frames_of(path, header)
            if len(frames) == 1:
                frames = all_series(path.parent)[str(header.get("SeriesInstanceUID"))]
        if not frames:
            raise InputError(f"{path} holds no DICOM image with a position; give the scan's series")
        with files.reading(path):
            return cls._stacked(path, _largest_stack(frames))

    @classmethod
    def _stacked(cls, path: Path, frames: list[Slice]) -> "Series":
        header, affine = frames[0].header, frames[0].affine.copy()
        if "MOSAIC" in header.get("ImageType", ()) or header.get("SamplesPerPixel", 1) != 1:
            raise InputError(f"{path} is a mosaic or in colour; convert it, as with dcm2niix")
        frames = sorted(frames, key=lambda x: (int(x.header.get("InstanceNumber") or 0), x.number))
        heights = np.array([frame.affine[:3, 3] @ affine[:3, 2] for frame in frames])
        order = np.argsort(heights)
        starts = np.flatnonzero(np.diff(heights[order]) > _SAME_PLANE) + 1
        slices = [[frames[n] for n in np.sort(rows)] for rows in np.split(order, starts)]
        places = np.array([own[0].affine[:3, 3] for own in slices])
        if len(slices) > 1:
            affine[:3, 2], affine[:3, 3] = (places[-1] - places[0]) / (len(places) - 1), places[0]
            _require_even(path, places, affine[:3, 2], [len(own) for own in slices])
        return cls(Grid((header.Columns, header.Rows, len(slices)), affine), slices)

    @property
    def header(self) -> Any:
        return self.slices[0][0].header

    @property
    def files(self) -> list[Path]:
        return list(dict.fromkeys(frame.path for own in self.slices for frame in own))

    def voxels(self) -> NDArray:
        """(X, Y, Z, volumes), rescaled."""
        out = np.empty((*self.grid.shape, len(self.slices[0])), np.float32)
        places = defaultdict(list)
        for z, own in enumerate(self.slices):
            for volume, frame in enumerate(own):
                places[frame.path].append((frame, z, volume))
        for path, own_places in places.items():
            stored = pixels(path)
            for frame, z, volume in own_places:
                scale = frame.group("PixelValueTransformation")
                slope, intercept = (
                    scale.get("RescaleSlope") or 1,
                    scale.get("RescaleIntercept") or 0,
                )
                out[:, :, z, volume] = stored[frame.number].T * float(slope) + float(intercept)
        return out


def pixels(path: Path) -> NDArray:
    """(frames, rows, columns), as stored."""
    with files.reading(path) as pydicom:
        dataset = pydicom.dcmread(path, force=True)
        if "TransferSyntaxUID" not in dataset.file_meta:
            dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
        return dataset.pixel_array.reshape(-1, dataset.Rows, dataset.Columns)


def _largest_stack(frames: list[Slice]) -> list[Slice]:
    """Less a localiser that the scanner has put among them."""
    stacks: list[list[Slice]] = []
    for frame in frames:
        for stack in stacks:
            same = all(frame.header.get(k) == stack[0].header.get(k) for k in ("Rows", "Columns"))
            if same and np.allclose(frame.affine[:3, :3], stack[0].affine[:3, :3], atol=1e-3):
                stack.append(frame)
                break
        else:
            stacks.append([frame])
    largest = max(stacks, key=len)
    if others := len(frames) - len(largest):
        logger.warning("%d images of the DICOM series lie otherwise, and are left out", others)
    return largest


def _require_even(path: Path, places: NDArray, step: NDArray, counts: list[int]) -> None:
    off = np.linalg.norm(places - places[0] - np.outer(np.arange(len(places)), step), axis=1)
    gaps = np.linalg.norm(np.diff(places, axis=0), axis=1)
    if off.max() > _UNEVEN * np.linalg.norm(step):
        raise InputError(
            f"{path}: a slice is missing after number {gaps.argmax() + 1} of {len(places)}, or "
            f"they are unevenly spaced: the gap is {gaps.max():.3g} mm, and elsewhere "
            f"{gaps.min():.3g}; export the whole series again"
        )
    if len(set(counts)) > 1:
        raise InputError(
            f"{path}: its slices have {min(counts)} to {max(counts)} images each, so some are "
            "missing or repeated; export the series again"
        )

"""A series of DICOM images on one grid: classic or enhanced, oblique or tilted, in any order."""

import logging
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging.image import Grid, transform
from fem_sibia.io.images.dicom import files, index, stacks
from fem_sibia.io.images.dicom.index import Entry, Slice
from fem_sibia.io.images.dicom.pixels import read_pixels
from fem_sibia.io.images.dicom.stacks import Stack, Volume
from fem_sibia.io.images.itk import LPS_TO_RAS

logger = logging.getLogger(__name__)

_UNEVEN = 0.1
"""The share of their spacing by which slices may lie off an even lattice."""


@dataclass(frozen=True, eq=False)
class Series:
    path: Path
    volumes: list[Volume]
    chosen: int = 0
    """The one that its path names."""

    @classmethod
    def at(cls, path: Path, *, channels: bool = False) -> "Series":
        """The one volume in a folder, or that which a file or a key names.

        With `channels`, the volumes that have the same slices come with it.
        """
        folder, found, named = _find(path)
        if not named:
            raise InputError(f"{path} holds no DICOM image with a position; give the scan's series")
        if len(found) > 1 or (len(named) > 1 and not channels):
            count = f"{len(found)} series" if len(found) > 1 else f"{len(named)} volumes"
            raise InputError(
                f"{path} holds {count}; choose one by giving the path that follows it: "
                + stacks.listed(found, folder)
            )
        volumes = found[0] if channels else named
        series = cls(path, volumes, volumes.index(named[0]))
        with files.reading(path):
            header = series.header
            if "MOSAIC" in (header.get("ImageType") or ()) or header.get("SamplesPerPixel", 1) != 1:
                raise InputError(f"{path} is a mosaic or in colour; convert it, as with dcm2niix")
        return series

    @cached_property
    def grid(self) -> Grid:
        """Raises InputError unless its slices are evenly spaced."""
        return _grid(self.path, self.volumes)

    @property
    def slices(self) -> list[tuple[Slice, ...]]:
        """For each place along the grid's third axis, its frame of each volume."""
        return list(zip(*(volume.slices for volume in self.volumes), strict=True))

    @cached_property
    def header(self) -> Any:
        return files.read_header(self.volumes[0].slices[0].path)

    @property
    def uid(self) -> str:
        return self.volumes[0].slices[0].series

    @property
    def files(self) -> list[Path]:
        return list(dict.fromkeys(frame.path for own in self.slices for frame in own))

    def voxels(self) -> NDArray:
        """(X, Y, Z, volumes), rescaled."""
        slices = self.volumes[0].slices
        out = np.empty((*slices[0].size, len(slices), len(self.volumes)), np.float32)
        places = defaultdict(list)
        for z, own in enumerate(self.slices):
            for volume, frame in enumerate(own):
                places[frame.path].append((frame, z, volume))
        for path, own_places in places.items():
            stored = read_pixels(path)
            for frame, z, volume in own_places:
                out[:, :, z, volume] = stored[frame.number].T * frame.scale[0] + frame.scale[1]
        return out


def _find(path: Path) -> tuple[Path, list[Stack], list[Volume]]:
    """The folder that a path is in, the volumes there that it may mean, and their stacks."""
    place, key = files.without_key(path)
    is_file, own = not place.is_dir(), index.entries(place)
    if not any(entry.is_image for entry in own):
        if kind := next((entry.modality for entry in own if entry.has_structures), None):
            raise InputError(f"{path} is a DICOM {kind}, and no scan; give the scan's series")
        return place, [], []
    folder = place.parent if is_file else place
    inside = index.around(own[0]) if is_file else own
    marks = {(x.series, x.uid, x.number, x.position, x.kind) for x in own[0].slices}

    def is_named(volume: Volume) -> bool:
        if key:
            return volume.key == key
        return not is_file or any(
            (x.series, x.uid, x.number, x.position, x.kind) in marks for x in volume.slices
        )

    def meant(entries: list[Entry]) -> list[Stack]:
        found = [x for x in stacks.stacks_of(entries) if any(map(is_named, x))]
        whole = {x[0].slices[0].series for x in found if not x[0].is_localiser}
        return [x for x in found if not (x[0].is_localiser and x[0].slices[0].series in whole)]

    if not (found := meant(inside)):
        listed = stacks.listed(stacks.stacks_of(inside), folder)
        raise InputError(f"{folder} has no volume with the key {key}, but {listed}")
    if len(found) == 1:
        if more := _continued(found[0], folder, inside, copies=is_file):
            logger.info("the series of %s goes on in %s", path, more[0].path.parent)
            found = meant(inside + more)
        _warn_of_others(found[0], inside)
    return folder, found, [x for stack in found for x in stack if is_named(x)]


def _continued(stack: Stack, folder: Path, inside: list[Entry], *, copies: bool) -> list[Entry]:
    """The files outside its folder with planes that it lacks, and none twice.

    A folder that repeats some of its planes is another copy, which counts only with `copies`.
    """
    first, slices = stack[0].slices[0], list(stack[0].slices)
    more, is_parallel = [], partial(stacks.is_parallel, first)
    for entries in index.beside(folder, inside):
        known = stacks.heights(slices, first)
        alike = [x for x in entries if x.slices and all(map(is_parallel, x.slices))]
        new = [
            x
            for x in alike
            if abs(stacks.heights(x.slices, first)[:, None] - known).min() > stacks.SAME_PLANE
        ]
        if copies or len(new) == len(alike):
            more += new
            slices += [frame for x in new for frame in x.slices]
    return more


def _warn_of_others(stack: Stack, inside: list[Entry]) -> None:
    """Of a localiser that the scanner has put among the slices, and of files that have no place."""
    first = stack[0].slices[0]
    if stack[0].is_localiser:
        return
    own = [entry for entry in inside if entry.series == first.series and not entry.has_structures]
    others = [x for x in stacks.stacks_of(own) if x[0].is_localiser]
    if count := sum(len(x[0].slices) * len(x) for x in others) + sum(not x.slices for x in own):
        logger.warning("%d images of the DICOM series lie otherwise, and are left out", count)


def _grid(path: Path, volumes: list[Volume]) -> Grid:
    slices = volumes[0].slices
    affine, places = slices[0].affine, transform(LPS_TO_RAS, [x.position for x in slices])
    if len(slices) > 1:
        affine[:3, 2] = step = (places[-1] - places[0]) / (len(places) - 1)
        off = np.linalg.norm(places - places[0] - np.outer(np.arange(len(places)), step), axis=1)
        gaps = np.linalg.norm(np.diff(places, axis=0), axis=1)
        if off.max() > _UNEVEN * np.linalg.norm(step):
            raise InputError(
                f"{path}: a slice is missing after number {gaps.argmax() + 1} of {len(places)}, or "
                f"they are unevenly spaced: the gap is {gaps.max():.3g} mm, and elsewhere "
                f"{gaps.min():.3g}; give a folder with all of the series, or export it again"
            )
    if counts := next((x.counts for x in volumes if len(x.counts) > 1), None):
        raise InputError(
            f"{path}: its slices have {min(counts)} to {max(counts)} images each, so some are "
            "missing or repeated; export the series again"
        )
    return Grid((*slices[0].size, len(slices)), affine)

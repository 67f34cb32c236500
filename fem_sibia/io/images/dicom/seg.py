"""Where the frames of a DICOM SEG lie. It leaves out the slices that are empty."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging import planes
from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.imaging.masks import carry_mask
from fem_sibia.io.images.dicom import index, stacks
from fem_sibia.io.images.dicom.pixels import read_pixels

_MOST_SLICES = 10_000


@dataclass(frozen=True, eq=False)
class _Mask:
    """Serves in the place of `planes.Sections`, where the slices are known."""

    image: Image

    def holding(self, grid: Grid) -> tuple[NDArray, NDArray]:
        own = self.image.grid
        return planes.box_around(own.affine, own.shape, np.array([-1, own.shape[2]]), grid)

    def filled(self, grid: Grid, _name: str) -> NDArray:
        return carry_mask(self.image, grid)


@dataclass(frozen=True, eq=False)
class Frames:
    header: Any
    pixels: NDArray
    slices: list[list[index.Slice]]
    heights: NDArray
    frame: NDArray
    """From (column, row, height) to RAS."""
    step: float
    is_known: bool
    """Whether the slices are known to be a `step` apart, so that those left out are empty."""

    @classmethod
    def of(cls, entry: index.Entry, header: Any, scan: Grid | None) -> "Frames":
        """`scan` is the grid that it may have been drawn on."""
        if not entry.slices:
            raise InputError(f"{entry.path} has no frame with a position; export it again")
        if "ConcatenationUID" in header:
            raise InputError(f"{entry.path} is one part of a SEG; export that as a single file")
        own, frame = stacks.planes(entry.slices), entry.slices[0].affine
        places = np.array([plane[0].affine[:3, 3] for plane in own])
        heights = (places - places[0]) @ frame[:3, 2]
        if len(own) > 1:  # a tilted gantry shears the stack
            frame[:3, 2] = (places[-1] - places[0]) / heights[-1]
        frame[:3, 3] = places[0]
        aside = transform(np.linalg.inv(frame), [x.affine[:3, 3] for x in entry.slices])[:, :2]
        if abs(aside).max() > 0.5 or not all(
            stacks.is_parallel(x, own[0][0]) for x in entry.slices
        ):
            raise InputError(f"{entry.path}: its frames form no stack; export it on one series")

        measures = index.group(header, 0, "PixelMeasures")
        spacing, thickness = (
            abs(float(measures.get(key) or 0)) for key in ("SpacingBetweenSlices", "SliceThickness")
        )
        known = [spacing]
        if scan and len(slices := planes.slices_of(scan, frame)) > 1:
            between = slices[1] - slices[0]
            is_on_scan = abs(slices).min() < 0.1 * between and 0.5 < thickness / between < 1.5
            known += [between] * bool(is_on_scan)
        # What it states as its thickness is not always the spacing, which then shows in the gaps.
        step = next(filter(None, (_fitted(heights, x) for x in known)), 0.0)
        least = np.diff(heights).min() if len(own) > 1 else 1.0
        guess = _fitted(heights, thickness) or _fitted(heights, least) or least
        if heights[-1] > _MOST_SLICES * (step or guess):
            raise InputError(f"{entry.path} spans over {_MOST_SLICES:,} slices; export it again")
        return cls(header, read_pixels(entry.path), own, heights, frame, step or guess, bool(step))

    @property
    def grid(self) -> Grid:
        """With an empty slice at either end."""
        size, count = self.slices[0][0].size, round(self.heights[-1] / self.step) + 1
        affine = self.frame @ np.diag([1, 1, self.step, 1])
        return Grid((*size, count), affine).part((0, 0, -1), (*size, count + 1))

    def shape(self, segment: Any) -> Callable[[str], Any] | None:
        """None for a segment without a pixel."""
        number = int(segment.SegmentNumber)
        drawn = [z for z in range(len(self.slices)) if self._mask(number, z).any()]
        return partial(self._shape, number, drawn) if drawn else None

    def _mask(self, number: int, z: int) -> NDArray:
        if self.header.SegmentationType == "LABELMAP":
            return (self.pixels[[x.number for x in self.slices[z]]] == number).any(axis=0).T
        own = [x.number for x in self.slices[z] if self._segments[x.number] == number]
        return (self.pixels[own] > self.header.get("MaximumFractionalValue", 1) / 2).any(axis=0).T

    @cached_property
    def _segments(self) -> list[int]:
        """Of each frame."""
        own = (
            index.group(self.header, n, "SegmentIdentification") for n in range(len(self.pixels))
        )
        return [int(x.ReferencedSegmentNumber) for x in own]

    def _shape(self, number: int, drawn: list[int], _name: str) -> _Mask | planes.Sections:
        if self.is_known:
            grid = self.grid
            found = np.zeros(grid.shape, bool)
            for z in drawn:
                found[..., round(self.heights[z] / self.step) + 1] |= self._mask(number, z)
            return _Mask(Image(found, grid.affine).cropped())
        masks = [self._mask(number, z) for z in drawn]
        lattice = self.step * np.arange(self.grid.shape[2])
        series = lattice if _fitted(self.heights, self.step) else self.heights
        return planes.Sections(masks, self.heights[drawn], self.frame, [series], self.step)


def _fitted(heights: NDArray, step: float) -> float:
    """The step, with the digits that the heights add to it; 0 if they are not on its lattice."""
    if not step or len(heights) == 1:
        return step
    counts = np.rint(np.diff(heights) / step)
    if counts.min() < 1:
        return 0.0
    fitted = float(heights[-1] / counts.sum())
    off = abs(heights[1:] - fitted * counts.cumsum()).max()
    return fitted if off < 0.1 * step and abs(fitted / step - 1) < 0.05 else 0.0

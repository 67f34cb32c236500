"""From a structure's cross-sections, in parallel planes at any distances, to a mask."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging.image import Grid, Image, transform

logger = logging.getLogger(__name__)

SAME_PLANE = 0.05
"""Millimetres."""

_NEAR = 0.15
"""Millimetres by which a plane of another structure may be off, and still be the same."""
_THICK, _THICKEST = 6.0, 10.5
"""Millimetres between slices: the most that is usual, and the most that there is."""
_WIDE = 1.5
"""A gap of so many usual ones has room for another plane."""
_SKIPPED = 3.5
"""A gap of fewer usual ones lacks one plane or two."""


@dataclass(frozen=True, eq=False)
class Sections:
    """Where a structure is drawn. Files do not say where it is not, so that has to be inferred."""

    masks: Sequence[NDArray]
    heights: NDArray
    """Ascending."""
    frame: NDArray
    """From (pixel, pixel, height in millimetres) to the world."""
    series: Sequence[NDArray] = ()
    """Sets of heights that may be the slices it was drawn on, the likeliest first."""
    thickness: float = 1.0
    """Of a lone plane, if nothing else shows it."""
    contoured: bool = False
    """Whether it was outlined slice by slice, so that one may have been overlooked."""

    def filled(self, grid: Grid, name: str) -> NDArray:
        """Outlines are blended between planes, and each end reaches half way to the next one."""
        mask = np.zeros(grid.shape, bool)
        for body in self._bodies():
            body._add_to(mask, grid, name, (body if len(body.masks) > 2 else self)._usual_gap())
        return mask

    def _bodies(self) -> Iterator["Sections"]:
        """Those that lie side by side. Each may have been drawn on planes of its own."""
        from scipy import ndimage

        labels = ndimage.label(np.logical_or.reduce(self.masks), np.ones((3, 3)))[0]
        for label, box in enumerate(ndimage.find_objects(labels), 1):
            masks = np.array([x[box] for x in self.masks]) & (labels[box] == label)
            used, frame = masks.any(axis=(1, 2)), self.frame.copy()
            frame[:3, 3] = transform(frame, [box[0].start, box[1].start, 0])
            yield replace(self, masks=list(masks[used]), heights=self.heights[used], frame=frame)

    def _add_to(self, mask: NDArray, grid: Grid, name: str, usual: float) -> None:
        breaks = [n + 1 for n in range(len(self.heights) - 1) if self._is_break(n, usual, name)]
        for run in np.split(np.arange(len(self.heights)), breaks):
            own = self.heights[run]
            below, above = (own[1] - own[0], own[-1] - own[-2]) if len(own) > 1 else (usual, usual)
            levels = np.array([own[0] - below, *own, own[-1] + above])
            self._fill(mask, grid, [self.masks[n] for n in run], levels)

    def _usual_gap(self) -> float:
        """The structure's own, unless it has too few planes to tell."""
        gaps = np.diff(self.heights)
        if len(gaps) < 2:
            for known in self.series:
                if len(known) > len(self.heights) and _among(self.heights, known):
                    at = np.abs(known - self.heights[0]).argmin()
                    return float(np.diff(known[max(at - 1, 0) : at + 2]).min())
        gaps = np.sort(gaps[gaps <= _THICKEST])
        return float(gaps[(len(gaps) - 1) // 2]) if len(gaps) else self.thickness

    def _is_break(self, n: int, usual: float, name: str) -> bool:
        """Whether the structure ends after plane `n`, and begins anew on the next."""
        gaps, ends = np.diff(self.heights), self.heights[n : n + 2]
        if gaps[n] <= _WIDE * usual:
            return False
        known = next((x for x in self.series if _among(ends, x)), None)
        skipped = False
        if known is not None:
            inside = ((known > ends[0] + _NEAR) & (known < ends[1] - _NEAR)).sum()
            if not inside and gaps[n] <= _THICKEST:
                return False
            # One that is drawn on only some slices says nothing by leaving out another.
            skipped = usual < _WIDE * gaps[n] / (inside + 1)
        if not (self.masks[n] & self.masks[n + 1]).any():
            return True
        # Thicker slices from here on, or a contour on every second one.
        beside = np.delete(gaps[max(n - 1, 0) : n + 2], min(n, 1))
        is_repeated = (abs(beside / gaps[n] - 1) < 0.25).any()
        areas = [self.masks[k].sum() if 0 <= k <= len(gaps) else 0 for k in range(n - 1, n + 3)]
        if areas[1] < 0.9 * areas[0] and areas[2] < 0.9 * areas[3] and not is_repeated:
            return True  # two bodies, each tapering to its end
        if gaps[n] <= (_THICKEST if is_repeated else 0 if skipped else _THICK):
            return False
        # A slice or two between faces that are wider than the gap were skipped by mistake.
        shared = (self.masks[n] & self.masks[n + 1]).sum() * abs(np.linalg.det(self.frame[:3, :3]))
        if self.contoured and gaps[n] < _SKIPPED * usual and shared > gaps[n] ** 2:
            raise InputError(
                f"{name} is not drawn over {gaps[n]:.3g} mm between two of its planes; interpolate "
                "its contours there, or export its two parts as two structures"
            )
        logger.warning(
            "%s is not drawn over %.3g mm between two of its planes, and is left empty there",
            *(name, gaps[n]),
        )
        return True

    def _fill(self, mask: NDArray, grid: Grid, masks: list[NDArray], levels: NDArray) -> None:
        from scipy import ndimage

        pixel, reach = np.linalg.norm(self.frame[:3, :2], axis=0), np.diff(levels).max()
        used = np.argwhere(np.logical_or.reduce(masks))
        low, high = used.min(axis=0), used.max(axis=0) + 1
        layers = []
        for own in masks:
            inside = np.pad(own[*map(slice, low, high)], 2)
            depth, gap = (ndimage.distance_transform_edt(x, pixel) for x in (inside, ~inside))
            layers.append((depth - gap - (inside - 0.5) * pixel.min()).clip(-reach, reach))
        layers = [-abs(layers[0]), *layers, -abs(layers[-1])]
        distances = Image(np.stack(layers, axis=-1, dtype=np.float32), np.eye(4))

        frame = self.frame.copy()
        frame[:3, 3] = transform(frame, [*low - 2, 0])
        start, stop = box_around(frame, layers[0].shape, levels[[0, -1]], grid)
        start, stop = np.clip(start, 0, grid.shape), np.clip(stop, 0, grid.shape)
        points = transform(np.linalg.inv(frame), grid.part(start, stop).points())
        # The nudge decides for a voxel that lies exactly half way past an end.
        points[..., 2] = np.interp(points[..., 2] + 1e-3 * reach, levels, np.arange(len(levels)))
        mask[*map(slice, start, stop)] |= distances.sample(points) > 0

    def holding(self, grid: Grid) -> tuple[NDArray, NDArray]:
        """The indices of a part of the grid's lattice that holds all of the structure."""
        reach = max(_THICKEST, self.thickness) / 2
        ends = self.heights[[0, -1]] + [-reach, reach]
        return box_around(self.frame, self.masks[0].shape, ends, grid)


def box_around(
    frame: NDArray, shape: Sequence[int], heights: NDArray, grid: Grid
) -> tuple[NDArray, NDArray]:
    corners = np.array(np.meshgrid([-1, shape[0]], [-1, shape[1]], heights)).reshape(3, -1)
    index = transform(np.linalg.solve(grid.affine, frame), corners.T)
    return np.floor(index.min(axis=0)).astype(int), np.ceil(index.max(axis=0)).astype(int) + 1


def slices_of(grid: Grid, frame: NDArray) -> NDArray:
    """The heights of a grid's slices, if one of its axes runs through the planes alone."""
    rise = np.linalg.solve(frame, grid.affine)[2]
    through = np.flatnonzero(abs(rise[:3]) > 1e-3 * grid.spacing)
    if len(through) != 1:
        return np.zeros(0)
    return np.sort(rise[3] + rise[through[0]] * np.arange(grid.shape[through[0]]))


def distinct(heights: NDArray) -> NDArray:
    heights = np.sort(heights)
    return heights[np.diff(heights, prepend=-np.inf) > SAME_PLANE]


def _among(heights: NDArray, known: NDArray) -> bool:
    return bool(len(known) and (abs(heights[:, None] - known).min(axis=1) <= _NEAR).all())

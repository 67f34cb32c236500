"""The models' predictions, scored against the held-out outlines and put in order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from statistics import fmean
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fem_sibia.geodesic.plans import ROUNDING
from fem_sibia.growth.skill import HeldOut, Sectors
from fem_sibia.imaging.image import Image, transform
from fem_sibia.imaging.pyramid import binned
from fem_sibia.settings.compare import CompareSettings
from fem_sibia.workflows.compare.trial import Fitted, Trial

_AROUND = 10.0
"""Millimetres around all that was seen or predicted, for a prediction at a lower threshold."""
_BANK = 2.0
"""Millimetres of tissue beside fluid that are not scored. An outline there follows the barrier and
the errors of its drawing, whatever the law."""
_FAINT = 0.05
"""The concentration that counts as predicted, if the scan shows the concentration itself."""


@dataclass(frozen=True, eq=False)
class Ranking:
    trial: Trial
    fitted: Mapping[str, Sequence[Fitted]]
    """Each model's results of the trial's fits."""
    settings: CompareSettings

    @cached_property
    def _lesion(self) -> Image:
        """The scan's image in voxels of about 1 mm, on a grid that holds every prediction."""
        image, least = binned(self.trial.scan.image, 1.0), self.trial.levels.threshold or _FAINT
        points = [image.grid.corners()]
        for cells in (x.cells for fits in self.fitted.values() for x in fits):
            points.append(transform(cells.affine, np.argwhere(cells.data[..., 0] > least)))
        index = transform(np.linalg.inv(image.affine), np.vstack(points))
        more = _AROUND / image.grid.spacing
        grid = image.grid.part(np.floor(index.min(0) - more), np.ceil(index.max(0) + more))
        return image.resampled(grid, nearest=True)

    @cached_property
    def _room(self) -> NDArray:
        """As an outline does, a prediction goes over a thin sulcus, but not into wider fluid."""
        solid = self.trial.tissues.resampled(self._lesion.grid).data[..., :2].sum(axis=3) >= 0.5
        return (ndimage.binary_closing(solid) | solid) & (self._lesion.data[..., 2] < 0.5)

    @cached_property
    def _held(self) -> HeldOut:
        lesion, sectors = self._lesion, Sectors.around(self.trial.scan)
        seen = lesion.with_data(lesion.data[..., : len(self.trial.levels.thresholds)].copy())
        depth = ndimage.distance_transform_edt(np.pad(self._room, 1), lesion.grid.spacing)
        counted = depth[1:-1, 1:-1, 1:-1] > _BANK * ROUNDING
        return HeldOut(seen, sectors, self.settings.outline_error, counted)

    @cached_property
    def concentrations(self) -> dict[str, Image]:
        """Each sector is from the fit that did not see it."""
        grid, fold = self._lesion.grid, self._held.numbers % len(self.trial.fits)
        found = {}
        for name, fits in self.fitted.items():
            c = np.zeros(grid.shape, np.float32)
            for n, fit in enumerate(fits):
                np.copyto(c, fit.concentration(grid), where=(fold == n) & self._room)
            found[name] = Image(c, grid.affine)
        return found

    def _shown(self, name: str, seen: NDArray | None = None) -> NDArray:
        """What a scan would show of a model's prediction, or its best match with the `seen`."""
        c, counted, parts = self.concentrations[name].data, self._held.counted, []
        for part, level in enumerate(self.trial.levels.thresholds):
            if seen is None:
                parts.append(c > level if level else c)
                continue
            ours, theirs = c[counted], seen[..., part][counted]
            if level:
                parts.append(c >= _best_threshold(ours, theirs))
            else:
                parts.append(c * (theirs.sum() / max(ours.sum(), 1e-9)))
        return np.stack(parts, axis=3)

    def outline(self, name: str) -> Image:
        """Of the whole tumor, as it was scored."""
        seen = self._held.seen.data if self.settings.score == "shape" else None
        return self._lesion.with_data(self._shown(name, seen)[..., 0].astype(np.float32))

    def _millilitres(self, parts: NDArray) -> float:
        return float(parts[..., 0].sum()) * self._lesion.grid.voxel_volume / 1000

    def metrics(self) -> dict[str, Any]:
        """`best_model` is None unless the first is ahead of every other by more than its margin."""
        held, names = self._held, list(self.fitted)
        kinds = {
            "shape": {name: held.score(partial(self._shown, name)) for name in names},
            "dice": {name: held.score(self._shown(name)) for name in names},
        }
        scores = kinds[self.settings.score]
        first, *others = order = sorted(names, key=lambda name: -scores[name].dice)
        rows: dict[str, dict[str, Any]] = {}
        for name in order:
            fits, margin = self.fitted[name], held.margin(scores[first], scores[name], len(names))
            rows[name] = {
                "model": name,
                **{kind: own[name].dice for kind, own in kinds.items()},
                "behind": scores[first].dice - scores[name].dice,
                "margin": None if name == first else margin,
                "predicted_ml": self._millilitres(self._shown(name)),
                "parameters": {x: fmean(f.parameters[x] for f in fits) for x in fits[0].parameters},
            }
        tied = [name for name in others if rows[name]["behind"] <= rows[name]["margin"]]
        return {
            "best_model": None if tied else first,
            "contenders": [first, *tied],
            "ranking": list(rows.values()),
            **self.trial.metrics,
            "parts": ["tumor", "core"][: held.seen.data.shape[3]],
            "score": self.settings.score,
            "held_out_ml": self._millilitres(held.seen.data),
        }


def _best_threshold(c: NDArray, seen: NDArray) -> float:
    """The concentration whose outline has the highest Dice with a part of the tumor."""
    if not (some := c > 0).any():
        return np.inf
    levels, which, counts = np.unique(-c[some], return_inverse=True, return_counts=True)
    shared = np.bincount(which, seen[some]).cumsum()
    return -levels[(shared / (counts.cumsum() + seen.sum())).argmax()]

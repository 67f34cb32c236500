"""How well `register` has matched two scans: what to distrust, and the page that shows it."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.imaging.coverage import direction
from fem_sibia.imaging.image import Image
from fem_sibia.imaging.masks import union
from fem_sibia.imaging.pyramid import binned, padded
from fem_sibia.maps.picture import Picture
from fem_sibia.registration.edges import Unmatched
from fem_sibia.report import Layer, Panel, Viewer, write_report
from fem_sibia.report.numbers import amount
from fem_sibia.workflows import outputs

logger = logging.getLogger(__name__)

_POOR = 0.5
"""Of the brain, unmatched. A sound map that is shifted by 3 mm has more."""
_NOTABLE_ML = 5.0
_STRAINED, _RARE = 3.0, 0.03
"""A change of volume, and the share of the brain in which sound maps exceed it."""
_BIAS = 12.0
"""Millimetres over which a scanner's brightness varies."""
_BRIGHT, _NOISE = 0.92, 0.15
"""Of the brightness nearby."""
_LEFT = "The difference is a share of the brightness nearby, so a scanner's bias is not in it."


@dataclass(frozen=True, eq=False)
class Match:
    """Normalised scans in the fixed world: the moving one `before` the velocities, and `after`."""

    picture: Picture
    before: Image
    after: Image
    fixed: Image
    lesions: Sequence[Image]
    scale: float
    rigid: bool
    across: bool

    @cached_property
    def unmatched(self) -> Unmatched:
        return Unmatched.of(self.after, self._target, self.scale)

    @cached_property
    def _target(self) -> Image:
        return self.fixed.resampled(self.after.grid)

    @cached_property
    def _determinant(self) -> Image:
        return self.picture.determinant_in(self.fixed)

    @cached_property
    def _worst(self) -> NDArray | None:
        """A point amid the largest unmatched piece, if that is a place and not the whole brain."""
        points, is_poor = self.unmatched.largest, self.unmatched.share > _POOR
        if is_poor or self.unmatched.largest_ml * self.scale**3 < _NOTABLE_ML:
            return None
        return points[np.square(points - points.mean(axis=0)).sum(axis=1).argmin()]

    def check(self) -> None:
        if (share := self.unmatched.share) > _POOR:
            logger.warning(
                "this is a poor match: the edges of the scans disagree in %.0f%% of the brain, so "
                "expect what the map carries to be some millimetres off, anywhere",
                100 * share,
            )

    def doubts(self) -> Iterator[str]:
        if self._worst is not None:
            yield (
                f"The edges disagree most in {amount(self.unmatched.largest_ml, 'mL')} mL towards "
                f"the {direction(self._worst - outputs.centre_of(self.fixed))} of the brain, where "
                "the viewer opens. Nothing vouches for the map where it is outlined as unmatched."
            )
        if self.across:
            yield "An edge that only one contrast shows is unmatched even under the right map."
        if self.lesions:
            yield "A lesion was left out of the match, so the map in and beside it is a guess."
        if self.rigid:
            yield (
                "The map only turns and shifts. It is right only for one person's brain, and "
                "only where that has kept its shape."
            )
            return
        det = self._determinant.data / np.linalg.det(self.picture.affine)
        det = det[det != 0]
        if (strained := np.mean((det > _STRAINED) | (det < 1 / _STRAINED))) > _RARE:
            yield (
                f"The map changes the volume of {strained:.0%} of the brain more than threefold. "
                "Look at those places in the picture of det J: only ventricles, sulci and lesions "
                "differ so much."
            )
        yield (
            "Scans that look alike need not correspond: a map can join the wrong folds of the "
            "cortex, and inside even white matter it has nothing to go by."
        )

    def write_page(self, folder: Path, record: Mapping[str, Any]) -> None:
        """It opens on the registered scan, under what the fixed one says should be there."""
        fixed, after = self._target, self.after
        even, name = _evened(fixed, self.scale), "bright tissue of the fixed scan"
        outline = {name: fixed.with_data(np.clip(0.5 + 5 * (even - _BRIGHT), 0, 1))}
        doubted = {"unmatched": self.unmatched.region}
        if lesion := union(*self.lesions):
            doubted["lesion, left out"] = lesion
        layers = [Layer("the moving scan, registered", after, "scan")]
        layers += [Layer(name, outline[name], shown=self.across)]
        layers += [Layer(label, image) for label, image in doubted.items()]
        panels = [
            Panel("Fixed", fixed, contours=outline),
            Panel("Moving, after the affine step", self.before, contours=outline),
            Panel("Moving, registered", after, contours=outline),
        ]
        if self.across:
            panels.append(Panel("What is left", after, contours=doubted))
        else:
            apart = abs(_evened(after, self.scale) - even)
            left = after.with_data(100 * apart * (apart > _NOISE))
            heat = Layer("difference", left, "heat", "%", top=100, noisy=True)
            layers.append(heat)
            scale: dict[str, Any] = {"maximum": heat.top, "quantity": heat.name, "unit": heat.unit}
            panels.append(Panel("What is left", after, "gray", left, doubted, _LEFT, **scale))
        if not self.rigid:
            caption = "The moving brain's volume, over that of the same tissue in the fixed one."
            panels.append(Panel("det J", self._determinant, "jacobian", caption=caption))
        focus = outputs.centre_of(fixed) if self._worst is None else self._worst
        write_report(
            folder, record, panels, focus=focus, viewer=Viewer(fixed, layers, "the fixed scan")
        )


def _evened(scan: Image, scale: float) -> NDArray:
    """Over the brain's mean brightness around each point."""
    both = scan.with_data(np.stack([scan.data, scan.data > 0.1], axis=3, dtype=np.float32))
    sums = padded(binned(both, _BIAS / 2 / scale), _BIAS / scale).blurred(_BIAS / scale)
    gain = sums.with_data(sums.data[..., 1] / (sums.data[..., 0] + 1e-6))
    return scan.data * gain.resampled(scan.grid).data

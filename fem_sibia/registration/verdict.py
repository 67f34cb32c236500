"""Whether an affine map is a match, what is doubtful about it, and why it has failed."""

import logging
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import SolverError
from fem_sibia.imaging import coverage, pyramid
from fem_sibia.imaging.image import Image
from fem_sibia.registration.overlap import Unshared

logger = logging.getLogger(__name__)

_LEAST_OVERLAP = 0.75
_LEAST_CORRELATION = 0.15
_MOST_STRETCH = 2.0
_USUAL_STRETCH = 1.35
"""Of one axis against another, between two whole brains."""
_LEAST_COVERAGE = 0.45
_LARGEST_TURN = 55.0
"""Degrees. No head lies more askew in a scanner."""
_SWAPPED_AXES, _REAL_MATCH = 75.0, 0.4
"""A wrong header turns by a right angle or more. A smaller turn shows one only in a match with
this correlation, since a phantom that resembles no brain fits about as well at any angle."""
_MIRRORED = 0.78
"""The share of the loss below which a mirror image is the true match. One person's scans give 0.4
to 0.71, in any two contrasts, and two people's 0.85 or more."""
_FAILED = "the affine alignment failed"
_REORIENT = "correct its orientation, as by converting its DICOM again"


def check_coverage(image: Image, other: Image, name: str) -> None:
    sides = " and ".join(coverage.sides(image))
    if not sides:
        return
    cut = f"the {name}'s field of view cuts off the brain's {sides}"
    if (share := coverage.volume(image) / max(coverage.volume(other), 1e-30)) < _LEAST_COVERAGE:
        raise SolverError(
            f"{_FAILED}: {cut}, and leaves {share:.0%} of the other's volume; give a scan of the "
            "whole brain"
        )
    logger.warning("%s; the map is less certain near the cut, and a guess beyond it", cut)


@dataclass(frozen=True, eq=False, kw_only=True)
class Verdict:
    """Of the best map. `matrix` takes the second image's world to the first's."""

    names: tuple[str, str]
    matrix: NDArray
    overlap: float
    correlation: float
    mirrored_loss: float
    """The loss of the best mirror image, as a share of this map's."""
    unshared: Unshared | None
    swapped: bool = False
    """Whether the first image is the fixed one."""

    @property
    def to_moving(self) -> NDArray:
        return np.linalg.inv(self.matrix) if self.swapped else self.matrix

    @property
    def is_poor(self) -> bool:
        """Whether to try for a better one."""
        most, _, least = np.linalg.svd(self.matrix[:3, :3], compute_uv=False)
        return bool(self._failure() or self.unshared or most > _USUAL_STRETCH * least)

    def outdoes(self, other: "Verdict") -> bool:
        better = other._failure() or self.correlation > other.correlation + 0.1
        return bool(better and not self._failure())

    def judge(self) -> None:
        """Raise SolverError with the likeliest cause of a failure, or else warn of each doubt."""
        logger.info("affine step: overlap %.3f, correlation %.2f", self.overlap, self.correlation)
        if cause := self._failure():
            raise SolverError(f"{_FAILED}: {cause}")
        if self.mirrored_loss < _MIRRORED:
            raise SolverError(f"{_FAILED}: {self._mirror()}")
        if (turn := self._turn()) > _LARGEST_TURN:
            turned = (
                f"by their headers, the {self.names[1]} is turned by {turn:.0f}° against the "
                f"{self.names[0]}"
            )
            # A reversed axis looks like a half turn, unless the two are one person's brain.
            is_header = turn > _SWAPPED_AXES or self.correlation > _REAL_MATCH
            if is_header and self.mirrored_loss < 1 / _MIRRORED:
                raise SolverError(
                    f"{_FAILED}: {turned}, so one header is wrong, and may also swap left and "
                    f"right; {_REORIENT}"
                )
            logger.warning("%s; the map undoes that", turned)
        for part in self._parts():
            logger.warning("%s; that part is left out, and the map there is a guess", part)

    def _failure(self) -> str | None:
        most, _, least = np.linalg.svd(self.matrix[:3, :3], compute_uv=False)
        stretched = max(most, 1 / least, most / least) > _MOST_STRETCH
        apart = self.overlap < _LEAST_OVERLAP or not np.linalg.det(self.matrix[:3, :3]) > 0
        if not (stretched or apart or self.correlation < _LEAST_CORRELATION):
            return None
        if self.mirrored_loss < _MIRRORED:
            return self._mirror()
        if stretched and not apart:
            return (
                f"lengths in the {self.names[0]} would be {least:.2g} to {most:.2g} times those in "
                f"the {self.names[1]}; check the voxel sizes in the headers"
            )
        if self.unshared and max(share for _, share, _ in self.unshared.parts) > 0.1:
            return f"{' and '.join(self._parts())}; give two whole brains, stripped alike"
        if apart:
            return (
                f"at best the outlines overlap by {self.overlap:.0%}, so one image is not a whole "
                "brain without its skull"
            )
        return (
            f"the outlines match, but the insides correlate by only {self.correlation:.2f}, so the "
            "two images do not show the same tissues"
        )

    def _mirror(self) -> str:
        return (
            f"the {self.names[1]} matches the mirror image of the {self.names[0]}, so one header "
            f"has an axis reversed; {_REORIENT}"
        )

    def _turn(self) -> float:
        u, _, vt = np.linalg.svd(self.matrix[:3, :3])
        return float(np.degrees(np.arccos(np.clip((np.trace(u @ vt) - 1) / 2, -1, 1))))

    def _parts(self) -> list[str]:
        return [
            f"the {self.names[side]} lacks {share:.0%} of the brain that the "
            f"{self.names[1 - side]} shows, at the {place}"
            for side, share, place in (self.unshared.parts if self.unshared else [])
        ]


def likeness(
    moving: Image, fixed: Image, unit: NDArray, ignored: Image | None
) -> tuple[float, float]:
    """The Dice overlap of the outlines of two levels, and the correlation within them."""
    from scipy import ndimage

    fixed = pyramid.padded(fixed, 0.2)
    a = fixed.data
    b = Image(moving.data, np.linalg.solve(unit, moving.affine)).resampled(fixed.grid).data
    seen = (a[..., -1] < 0.5) & (b[..., -1] < 0.5)
    in_a, in_b = (seen & (x[..., :-1].sum(axis=3) > 0.25) for x in (a, b))
    volumes = in_a.sum() + in_b.sum()
    if ignored:
        # As much as half of one brain may be missing. Beyond that, it counts against the match.
        out = ignored.resampled(fixed.grid).data > 0.5
        volumes -= min((out & (in_a ^ in_b)).sum(), (in_a & in_b).sum())
    overlap = 2 * (in_a & in_b).sum() / max(volumes, 1)
    core = ndimage.binary_erosion(in_a & in_b, iterations=3)
    if core.sum() > 100:
        # Less a wide blur, so that a bias field neither hides a match nor feigns one.
        da, db = (
            (x - ndimage.gaussian_filter(x, (3, 3, 3, 0)) / cover)[core][:, :-1]
            for cover in [ndimage.gaussian_filter(core * 1.0, 3)[..., None] + 1e-9]
            for x in (a * core[..., None], b * core[..., None])
        )
        if max(da.std(), db.std()) > 0.02:  # two plain shapes have no inside to compare
            return overlap, float((da * db).mean() / (da.std() * db.std() + 1e-12))
    return overlap, 1.0

"""The 12-parameter affine step: a quasi-Newton fit of a robust misfit, from coarse to fine.

The model is f(x) = g(x) m(A x), with a gain g that is linear in x and takes up a difference of
scale and most of a bias field. The unknown is a 4 x 4 matrix that acts on (x, 1): three rows of
A and one of g. Both images are first centred on their brain and scaled to unit size, so that
neither their position nor their size matters, and every constant below is a pure number.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError, SolverError
from fem_sibia.imaging import coverage, pyramid
from fem_sibia.imaging.image import Image, transform
from fem_sibia.registration import verdict
from fem_sibia.registration.descent import Misfit, fit_rigid, matrix_of, refine, search, summed
from fem_sibia.registration.overlap import Unshared, unshared
from fem_sibia.runtime.ranks import dealt

if TYPE_CHECKING:
    from mpi4py import MPI

# The unit of length is the cube root of the brain's volume, about 115 mm: these are 2, 4 and 8 mm.
_SPACINGS = (1 / 56, 1 / 28, 1 / 14)
_BLURS = (0.4, 0.6, 0.6)  # in spacings
_WINDOW = 2.5 * _SPACINGS[0]
_TOLERANCE = 0.01  # the step, in spacings, that ends a level
_SYMMETRIC = 0.05
"""The share of the loss by which a mirror image may differ and still be no different."""
_SAMPLING = 3e-4
"""A difference of losses that is no more than what the places of the voxels can make."""
_ROUNDS = 3
_WILDEST = 2.5
"""A map that stretches by more has failed, and shows nothing of what is missing."""
_OFF_CENTRE = 0.25
"""How far the centre of half a brain lies from that of the whole."""


def align(moving: Image, fixed: Image, **options: Any) -> NDArray:
    """The 4 x 4 matrix that takes a world point of `fixed` to its match in `moving`; see `find`.

    Raises SolverError if the best affine map does not make the images alike.
    """
    found = find(moving, fixed, **options)
    found.judge()
    return found.to_moving


def find(
    moving: Image,
    fixed: Image,
    *,
    moving_weight: Image | None = None,
    fixed_weight: Image | None = None,
    rigid: bool = False,
    thorough: bool = True,
    names: tuple[str, str] = ("moving image", "fixed image"),
    comm: "MPI.Comm | None" = None,
) -> verdict.Verdict:
    """The best affine or `rigid` map, good or not.

    Both images show a brain on a background of zero, in the same contrast or as the same
    channels. A weight, on any grid, is 0 where its image is to be ignored and 1 elsewhere. What
    lies beyond a field of view that cuts the brain is ignored too, and if `thorough`, so is a part
    that only one brain has. With `comm`, every rank passes the whole images and gets the same map.
    """
    if moving.data[0, 0, 0].size != fixed.data[0, 0, 0].size:
        raise InputError("the images to align have different numbers of channels")
    verdict.check_coverage(moving, fixed, names[0])
    verdict.check_coverage(fixed, moving, names[1])
    tasks = [
        partial(_levels, moving, moving_weight, names[0]),
        partial(_levels, fixed, fixed_weight, names[1]),
    ]
    pyramids = [task() for task in tasks] if comm is None else dealt(comm, tasks)
    smaller = int(coverage.volume(moving) >= coverage.volume(fixed))

    def levels(target: int) -> _Levels:
        (a, a_frame), (b, b_frame) = pyramids[1 - target], pyramids[target]
        return _Levels(a, b, a_frame, b_frame, (names[1 - target], names[target]), rigid, comm)

    # The misfit is a mean over the target, which had better be the image that shows less.
    target = smaller if coverage.cuts(moving).any() else 1
    found = levels(target).as_a_whole(_ROUNDS if thorough else 0)
    if thorough and found.is_poor and (part := levels(smaller).as_a_part()).outdoes(found):
        found, target = part, smaller
    return replace(found, swapped=not target)


@dataclass(frozen=True)
class _Levels:
    """Two pyramids with their frames, and a further region of the target that does not count."""

    source: list[Image]
    target: list[Image]
    source_frame: NDArray
    target_frame: NDArray
    names: tuple[str, str]
    rigid: bool
    comm: "MPI.Comm | None"
    ignored: Image | None = None

    def as_a_whole(self, rounds: int) -> verdict.Verdict:
        """From the centres and the sizes of the two brains, turned in any way."""
        return self.findings(
            self.refined(search(self.misfit(2, 3, None), self.comm), (2, 1, 0)), rounds
        )

    def as_a_part(self) -> verdict.Verdict:
        """From the sizes in the headers, with the target upright and anywhere in the source."""
        from scipy import ndimage

        level = self.target[1]
        inside = ndimage.binary_erosion(summed(level.data[..., :-1]) > 0.5)
        around = pyramid.padded(level.with_data(inside), 1.0)
        within = replace(self, ignored=around.with_data(1 - around.data.astype(np.float32)))
        misfit, starts = within.misfit(1, 5, None), []
        for shift in (np.zeros(3), *np.eye(3), *-np.eye(3)):
            start = np.eye(4)
            start[:3, 3] = _OFF_CENTRE * shift
            starts.append(fit_rigid(misfit, start, self._true_scale))
        return self.findings(
            within.refined(min(starts, key=lambda fit: fit[1])[0], (1,)), _ROUNDS, 1
        )

    def findings(self, unknown: NDArray, rounds: int, least_rounds: int = 0) -> verdict.Verdict:
        """After refining without what one brain lacks.

        The map stretches that brain to make up for it, so the part shows only bit by bit.
        """
        levels, missing = self, None
        for n in range(rounds + 1):
            before, missing = missing, self.unshared(unknown)
            settled = not missing or (before and missing.share < 1.05 * before.share)
            if n == rounds or (n >= least_rounds and settled):
                break
            levels = replace(self, ignored=missing.region if missing else None)
            unknown = levels.refined(unknown, (1, 0))
        unit = matrix_of(unknown)
        overlap, correlation = verdict.likeness(
            self.source[1], self.target[1], unit, levels.ignored
        )
        return verdict.Verdict(
            names=self.names,
            matrix=self.source_frame @ unit @ np.linalg.inv(self.target_frame),
            overlap=overlap,
            correlation=correlation,
            mirrored_loss=levels.mirrored_loss(unknown),
            unshared=missing,
        )

    def misfit(self, level: int, stride: int, comm: "MPI.Comm | None") -> "Misfit":
        target = self.target[level]
        if self.ignored:
            target = target.with_data(target.data.copy())
            hidden = target.data[..., -1]
            np.maximum(hidden, self.ignored.resampled(target.grid).data, out=hidden)
        return Misfit.between(self.source[level], target, stride=stride, comm=comm)

    def refined(self, unknown: NDArray, levels: tuple[int, ...]) -> NDArray:
        for level in levels:
            misfit = self.misfit(level, 1 if level else 2, self.comm)
            tolerance = _TOLERANCE * _SPACINGS[level]
            if self.rigid:
                unknown = fit_rigid(misfit, unknown, self._true_scale, tolerance, 30)[0]
            else:
                unknown = refine(misfit, unknown, tolerance)
        return unknown

    @property
    def _true_scale(self) -> float:
        """That of a rigid motion, between the two pyramids' units."""
        return self.target_frame[0, 0] / self.source_frame[0, 0]

    def unshared(self, unknown: NDArray) -> Unshared | None:
        source, target, matrix = self.source[1], self.target[1], matrix_of(unknown)
        stretches = np.linalg.svd(matrix[:3, :3], compute_uv=False)
        if not 1 / _WILDEST < stretches.min() <= stretches.max() < _WILDEST:
            return None
        hidden = Image(source.data[..., -1], np.linalg.solve(matrix, source.affine))
        first, second = (x.with_data(x.data[..., :-1]) for x in (source, target))
        return unshared(first, second, matrix, (hidden, target.with_data(target.data[..., -1])))

    def mirrored_loss(self, unknown: NDArray) -> float:
        """That of the best mirror image, as a share of this map's."""
        rough = self.misfit(2, 3, None)
        starts = [fit_rigid(rough, unknown * (1 - 2 * axis)) for axis in np.eye(4)[:3]]
        maps = [min(starts, key=lambda fit: fit[1])[0], unknown]
        # The finest level has the say, since a tumor or contrast agent sways it less.
        for level, stride in (1, 3), (0, 4):
            misfit = self.misfit(level, stride, self.comm)
            maps = [refine(misfit, x, 5 * _TOLERANCE * _SPACINGS[level]) for x in maps]
            mirrored, own = (misfit(x, curvature=False)[0] + 2e-4 for x in maps)
            if abs(mirrored / own - 1) < _SYMMETRIC:
                break
        return mirrored / own if abs(mirrored - own) > _SAMPLING else 1.0


def _levels(image: Image, weight: Image | None, name: str) -> tuple[list[Image], NDArray]:
    """The pyramid in unit coordinates, and the matrix from those to the world.

    The last channel is one minus the weight, which is rightly zero beyond the grid.
    """
    image = image.cropped(0)
    unseen = coverage.unseen(image)
    image = (image.resampled(unseen.grid) if unseen else image).canonical()
    data = np.maximum(image.data, 0, dtype=np.float32).reshape(*image.grid.shape, -1)
    ignored = np.zeros((*image.grid.shape, 1), np.float32)
    if weight is not None:
        lesion = weight.with_data(1 - weight.data.astype(np.float32, copy=False))
        ignored[..., 0] = lesion.cropped().resampled(image.grid).data.clip(0, 1)
        data *= 1 - ignored
    if unseen:
        ignored = np.maximum(ignored, unseen.canonical().data[..., None])

    total = summed(data)
    if not np.isfinite(total).all() or not total.any():
        raise SolverError(f"the affine alignment failed: the {name} is empty or not finite")
    inside = total > 0.1 * _typical(total)
    size = float(np.cbrt(np.count_nonzero(inside) * image.grid.voxel_volume))
    profiles = [inside.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1))]
    frame = np.diag([size, size, size, 1.0])
    frame[:3, 3] = transform(image.affine, [p @ np.arange(len(p)) / p.sum() for p in profiles])
    data /= np.float32(total.sum(dtype=np.float64) / np.count_nonzero(inside))

    level = Image(np.concatenate([data, ignored], axis=3), np.linalg.solve(frame, image.affine))
    levels = []
    for spacing, blur in zip(_SPACINGS, _BLURS, strict=True):
        level = pyramid.binned(level, spacing)
        smooth = pyramid.padded(level, max(3 * spacing, 2.5 * _WINDOW)).blurred(blur * spacing)
        # Dividing by the blurred weight keeps the hole of a lesion from darkening its rim.
        smooth.data[..., :-1] /= np.maximum(1 - smooth.data[..., -1:], 0.1)
        levels.append(smooth)
    if data.shape[3] == 1:
        levels[0] = _local_contrast(levels[0])
    return levels, frame


def _local_contrast(level: Image) -> Image:
    """A scan less its local mean, over its local deviation.

    The finest level then matches the edges inside the brain, however faint, and not mainly its
    outline, which depends on how the skull was stripped.
    """
    values, weight = level.data[..., 0], 1 - level.data[..., 1]
    cover = np.maximum(1 - level.with_data(level.data[..., 1]).blurred(_WINDOW).data, 0.05)

    def local_mean(x: NDArray) -> NDArray:
        return level.with_data(x * weight).blurred(_WINDOW).data / cover

    detail = values - local_mean(values)
    contrast = 0.2 * detail / np.sqrt(local_mean(detail**2) + 0.05**2)
    return level.with_data(np.stack([contrast, level.data[..., 1]], axis=-1))


def _typical(values: NDArray) -> float:
    """The intensity of bright tissue, whatever the amount of faint background."""
    sample = values[values > 0]
    sample = sample[:: 1 + sample.size // 100_000]
    return float(np.median(sample[sample >= sample.mean(dtype=np.float64) * 0.999]))

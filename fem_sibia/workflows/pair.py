"""The two scans of `register`, from their files to the images of each level."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging import boundaries, coverage, intensity
from fem_sibia.imaging.image import Image, scaled
from fem_sibia.imaging.masks import union
from fem_sibia.imaging.pyramid import padded
from fem_sibia.io.files import PathLike
from fem_sibia.io.images import agreement, bids, skull
from fem_sibia.io.images.headers import warn_if_itk_differs
from fem_sibia.io.images.labels import read_lesion
from fem_sibia.io.images.scans import brain_of, write_mask
from fem_sibia.io.images.segments import Segments
from fem_sibia.io.images.volumes import read_image
from fem_sibia.registration import contrasts, overlap
from fem_sibia.registration.domain import Domain
from fem_sibia.registration.stages import Pair, Stage
from fem_sibia.runtime.ranks import dealt, on_root
from fem_sibia.settings.register import RegisterSettings

logger = logging.getLogger(__name__)

_ADULT_ML = (900, 1550)
"""The least brain that is solved for as it is, and the one for which the defaults were chosen."""


@dataclass(frozen=True, eq=False)
class Scans:
    """Cropped, turned to RAS and normalised; `original` is the moving one's own intensities."""

    original: Image
    moving: Image
    fixed: Image
    moving_lesion: Image | None
    fixed_lesion: Image | None

    @classmethod
    def read(
        cls,
        paths: tuple[PathLike, PathLike],
        lesions: tuple[PathLike | None, PathLike | None],
        settings: RegisterSettings,
        folder: Path,
        comm: MPI.Comm,
    ) -> "Scans":
        """Each pair has the moving scan's first. The masks of `strip` are written to `folder`."""
        agreement.require_one_convention(Path(x) for x in (*paths, *lesions) if x is not None)
        warn_if_itk_differs(*paths)
        if settings.roi and not any(lesions):
            raise InputError("--roi needs a lesion to choose from; add one, or leave it out")
        masks = (folder / f"{side}_mask.nii.gz" for side in ("moving", "fixed"))
        tasks = [partial(_brain, *own, settings) for own in zip(paths, lesions, masks, strict=True)]
        (original, first, moving), (_, second, fixed) = dealt(comm, tasks)

        def prepare() -> tuple[Image, Image, Image | None, Image | None]:
            scans = [image.cropped() for image in intensity.normalise(first, second)]
            placed = list(map(_placed, (moving, fixed), scans, lesions, paths))
            return scans[0], scans[1], placed[0], placed[1]

        return cls(original, *on_root(comm, prepare))

    def align(self, settings: RegisterSettings, comm: MPI.Comm) -> contrasts.Alignment:
        logger.info("affine step")
        moving, fixed = (
            lesion and lesion.with_data(1 - lesion.data)
            for lesion in (self.moving_lesion, self.fixed_lesion)
        )
        return contrasts.align(
            self.moving,
            self.fixed,
            moving_weight=moving,
            fixed_weight=fixed,
            differ={"auto": None, "same": False, "different": True}[settings.contrasts],
            rigid=settings.rigid,
            comm=comm,
        )

    def lesions(self, matrix: NDArray) -> list[Image]:
        """In the fixed world, to which `matrix` is the affine step."""
        pairs = (self.moving_lesion, matrix), (self.fixed_lesion, np.eye(4))
        return [Image(x.data, np.linalg.solve(m, x.affine)).cropped() for x, m in pairs if x]

    def enlargement(self, matrix: NDArray) -> float:
        """The factor of lengths that makes the fixed brain as large as an adult's."""
        moving = coverage.volume(self.moving) / np.linalg.det(matrix)
        millilitres = max(coverage.volume(self.fixed), moving) / 1000
        if millilitres >= _ADULT_ML[0]:
            return 1.0
        factor, voxel = np.cbrt(_ADULT_ML[1] / millilitres), self.fixed.grid.spacing.min()
        # Voxels that would be about a millimetre become exactly one, and so are not resampled.
        return float(1 / voxel if 0.8 < factor * voxel < 1.2 else factor)

    def scaled(self, factor: float) -> "Scans":
        images = {name: scaled(x, factor) for name, x in vars(self).items() if x and factor != 1}
        return replace(self, **images)

    def without_unshared(self, matrix: NDArray, comm: MPI.Comm) -> "Scans":
        """With what only one brain has as a further lesion."""

        def lesion() -> Image | None:
            moving = union(self.moving_lesion, coverage.unseen(self.moving))
            own = self.fixed_lesion
            return union(
                own, overlap.region(self.moving, self.fixed, matrix, moving=moving, fixed=own)
            )

        return replace(self, fixed_lesion=on_root(comm, lesion))

    def stepped(self, comm: MPI.Comm) -> "Scans":
        """With the boundaries of the tissues brought out, if both are T1 scans."""
        tasks = [partial(boundaries.stepped, scan) for scan in (self.moving, self.fixed)]
        moving, fixed = dealt(comm, tasks)
        return replace(self, moving=moving, fixed=fixed) if moving and fixed else self

    def pair(self, domain: Domain, stage: Stage) -> Pair:
        voxel, reach = stage.voxel, stage.voxel * (1 if stage.misfit in ("huber", "l2") else 3)
        moving = _ignored(self.moving, self.moving_lesion, reach)
        fixed = _ignored(self.fixed, self.fixed_lesion, reach)
        return Pair(
            domain.moving(coverage.continued(self.moving, 3 * reach), voxel, stage.blur),
            domain.fixed(coverage.continued(self.fixed, 3 * reach), voxel, stage.blur),
            domain.moving(moving, voxel) if moving else None,
            domain.fixed(fixed, voxel) if fixed else None,
        )


def _brain(
    path: PathLike, lesion_path: PathLike | None, mask: Path, settings: RegisterSettings
) -> tuple[Image, Image, Image | None]:
    """A scan as it is, the same with a background of zero, and its lesion."""
    lesion = None if lesion_path is None else _lesion(Path(lesion_path), path, settings.roi)
    original = read_image(path)
    grid, original = original.grid, original.cropped().canonical()
    scan = brain_of(skull.stripped(original, lesion, path) if settings.strip else original, path)
    intensity.check_brain(scan, path, adult=False)
    if settings.strip:
        write_mask(mask, scan, grid)
    return original, scan if scan is original else scan.cropped(), lesion


def _lesion(path: Path, scan: PathLike, roi: Sequence[str]) -> Image:
    """Whatever it marks, be that a tumor or not."""
    if Segments.of(path, scan, roi) or bids.label_table(path):
        lesion = read_lesion(path, roi=roi, scan=scan, needed="tumor", resected=True)
        mask = union(lesion.tumor, lesion.cavity) or lesion.tumor
    else:
        mask = read_image(path)
    return mask.with_data((mask.data >= 0.5).astype(np.float32)).cropped()


def _placed(
    lesion: Image | None, scan: Image, path: PathLike | None, scan_path: PathLike
) -> Image | None:
    if lesion is None:
        return None
    mask = lesion.resampled(scan.grid)
    covered = float(mask.data[scan.data > 0].mean())
    if covered == 0:
        raise InputError(f"{path}: it marks nothing in the brain of {scan_path}; check its side")
    if covered > 0.5:
        raise InputError(
            f"{path}: it covers {covered:.0%} of the brain of {scan_path}; a lesion mask is 1 on "
            "the lesion and 0 on healthy tissue"
        )
    return mask


def _ignored(scan: Image, lesion: Image | None, reach: float) -> Image | None:
    return union(coverage.unseen(scan, reach), lesion and _widened(lesion, reach))


def _widened(lesion: Image, reach: float) -> Image:
    """With every point whose misfit, `reach` millimetres wide each way, would see the lesion."""
    from scipy import ndimage

    lesion = padded(lesion.cropped(), reach)
    size = 2 * np.ceil(reach / lesion.grid.spacing - 1e-3).astype(int) + 1
    return lesion.with_data(ndimage.maximum_filter(lesion.data, size))

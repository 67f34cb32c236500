"""The metric and the walls of `margin --t1`: the default atlas's, carried to the patient."""

import logging
import shutil
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fem_sibia.anatomy.parcellation import Parcellation
from fem_sibia.errors import InputError
from fem_sibia.imaging import background, pyramid, tensors
from fem_sibia.imaging.anatomy import TISSUES
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.imaging.masks import carry_wall
from fem_sibia.io.files import PathLike
from fem_sibia.io.images import subjects
from fem_sibia.io.images.volumes import read_image, write_image
from fem_sibia.io.runs.folder import Run, RunFolder, open_run
from fem_sibia.io.runs.staging import RECORD
from fem_sibia.runtime import guest
from fem_sibia.runtime.ranks import on_root
from fem_sibia.settings.margin import MarginSettings
from fem_sibia.settings.register import RegisterSettings
from fem_sibia.workflows.margin.labels import read_present

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

logger = logging.getLogger(__name__)

FOLDER = "atlas"
BLUR = 6.0
"""Millimetres. An atlas's gyri are not the patient's, so only its broad layout is trusted."""
FLUID = 0.1
"""The speed in sulci and beyond the atlas, over that in white matter."""
_FIBRES = 0.5
"""The share of a fibre atlas's tensor beside an isotropic one of its size."""
_RESOLUTION = 2.0


def is_run(path: PathLike) -> bool:
    return (Path(path) / RECORD).is_file()


def register_atlas(
    run: RunFolder, tumor: PathLike, t1: PathLike, settings: MarginSettings, comm: "Comm | None"
) -> Path:
    """Collective: a run of `register` inside `run`, from the atlas to the scan less its tumor."""
    with guest.keeping_signal_handlers():
        guest.start_petsc(comm)
        from fem_sibia.workflows.register import register

    def write_source() -> None:
        lesion = read_present(tumor, None, t1, settings)
        source = lesion.tumor.data + (lesion.cavity.data if lesion.cavity else 0) >= 0.5
        write_image(run.path("source.nii.gz"), lesion.tumor.with_data(source), labels=True)

    on_root(comm, write_source)
    logger.info("registering the atlas")
    folder = register(
        subjects.list_atlas(None).files[-1],
        t1,
        run.path(FOLDER),
        fixed_lesion=run.path("source.nii.gz"),
        settings=RegisterSettings(resolution=_RESOLUTION, strip=settings.strip),
        comm=comm,
    ).folder
    if settings.strip:
        on_root(
            comm, lambda: shutil.copy(folder / "fixed_mask.nii.gz", run.path("brain_mask.nii.gz"))
        )
    return folder


@dataclass(frozen=True, eq=False)
class CarriedAtlas:
    """The atlas at the voxels of a patient's `brain`, which are no finer than about 1 mm."""

    brain: Image
    warp: Image
    own: Image | None
    """The patient's tissues, if the run has estimated them."""

    @classmethod
    def of(cls, folder: PathLike, scan: Image | None) -> "CarriedAtlas":
        """Through the map of a run. Without a stripped `scan`, the brain is the atlas's too."""
        run = open_run(folder)
        if not run.grid("moving").matches(subjects.list_atlas(None).grid):
            raise InputError(f"{folder} is not a run with the default atlas; give --t1 the scan")
        warp = run.warp()
        if scan is None:
            warp = pyramid.binned(warp, 1.0)
            there = _atlas_tissues().sample(warp.grid.points() + warp.data)
            scan = warp.with_data(there.sum(axis=3) > 0.5)
        inside = pyramid.binned(scan.with_data(scan.data > 0).cropped(), 1.0)
        inside = pyramid.padded(inside, 3.0)
        brain = inside.with_data(background.filled(inside.data > 0.5))
        return cls(brain, warp, _own_tissues(run, brain.grid))

    def mapped(self, points: NDArray) -> NDArray:
        return points + self.warp.sample(points)

    @cached_property
    def points(self) -> NDArray:
        """Where each voxel lies in the atlas."""
        return self.mapped(self.brain.grid.points())

    def parcellation(self, lesion: Image) -> Parcellation:
        return Parcellation(self.brain, self.points, carry_wall(lesion, self.brain.grid), self.own)

    def speed(self, ratio: float, blur: float = BLUR, fluid: float = FLUID) -> Image:
        """1 in white matter, and as in a tissue of 1 / `ratio` its diffusivity in grey."""
        relative = np.array([ratio**-0.5 - fluid, 1 - fluid, 0], np.float32)
        tissues = _atlas_tissues()
        excess = pyramid.binned(tissues.with_data(tissues.data @ relative), 2.0)
        speed = np.zeros(self.brain.grid.shape, np.float32)
        smooth = pyramid.padded(excess, 3 * blur).blurred(blur)
        speed[self.brain.data] = fluid + smooth.sample(self.points[self.brain.data])
        return self.brain.with_data(speed)

    def tensors(self, speed: Image, fibres: Image | None) -> Image:
        """Those of tumor cells. The atlas's `fibres` give their shape, and turn with the map."""
        shape = np.tile(np.array([1, 1, 1, 0, 0, 0], np.float32), (*speed.grid.shape, 1))
        if fibres is not None:
            own = tensors.resample(fibres, speed.grid, mapping=self.mapped)
            known = tensors.valid(own)
            if known[self.brain.data].mean() < 0.25:
                raise InputError(
                    "the fibre atlas misses most of the brain; give one in MNI152 space"
                )
            unit = own.data[known] / own.data[known, :3].mean(axis=1, keepdims=True)
            shape[known] += _FIBRES * (unit - shape[known])
        shape *= np.square(speed.data)[..., None]
        return speed.with_data(shape)


def _atlas_tissues() -> Image:
    return subjects.read_atlas(None).anatomy.tissues.cropped()


def _own_tissues(run: Run, grid: Grid) -> Image | None:
    names = [f"patient/{name}.nii.gz" for name in TISSUES]
    if not set(names) <= set(run.files):
        return None
    maps = [read_image(run.folder / name).resampled(grid).data for name in names]
    return Image(np.stack(maps, axis=3), grid.affine)

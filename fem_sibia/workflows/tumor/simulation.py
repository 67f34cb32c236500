"""A tumor grown in a whole brain: what `grow` does, and how `couple` and `fit` get their output."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fem_sibia.backends.choice import Backend
from fem_sibia.errors import InputError, SolverError
from fem_sibia.growth.gaussians import Gaussians
from fem_sibia.growth.habitat import Brain
from fem_sibia.growth.push import Mechanics
from fem_sibia.growth.tumor import Tumor, volume_changes
from fem_sibia.imaging import tensors as tensor_fields
from fem_sibia.imaging.anatomy import TISSUES
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.imaging.walls import Walls
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.compression import shortened
from fem_sibia.io.images.tensors import read_tensors
from fem_sibia.io.xdmf import write_series
from fem_sibia.maps.flows import Shift
from fem_sibia.settings.tensors import Weighting

logger = logging.getLogger(__name__)

_FRAMES = 8
_TRACE = 1e-12
"""A concentration below this share of the peak counts as none, which lets frames be cropped."""


@dataclass(frozen=True, eq=False)
class Simulation:
    """Concentrations on the growth mesh, on every rank."""

    frames: list[tuple[float, Image]]

    @property
    def seed(self) -> Image:
        return self.frames[0][1]

    @property
    def final(self) -> Image:
        return self.frames[-1][1]

    def write(self, path: Path, tissues: Image, pushes: Sequence[Shift] = ()) -> None:
        """The growth as a time series for ParaView, with the push at each frame if given."""
        static = {name: tissues.with_data(tissues.data[..., c]) for c, name in enumerate(TISSUES)}
        frames = [(time, {"concentration": frame}) for time, frame in self.frames]
        for (_, fields), push in zip(frames, pushes, strict=False):
            fields["push"] = push.forth
        write_series(path, "concentration", frames, region=tissues, static=static, compact=True)

    def pushes(self, tumor: Tumor, tissues: Image, backend: Backend, comm: MPI.Comm) -> list[Shift]:
        """The push at each frame, in the world of the tissues. Collective."""
        changes, stages = volume_changes(tumor.mass_effect), []
        for _, frame in self.frames:
            seen = [frame.data if t is None else frame.data >= t for t in tumor.levels.thresholds]
            parts = np.stack([seen[-1], np.subtract(seen[0], seen[-1], dtype=np.float32)], axis=-1)
            stages.append(frame.with_data(parts @ changes))
        mechanics = Mechanics(tissues, Walls.of(tissues), np.eye(4), comm, backend.forms.elasticity)
        pushes = list(mechanics.play(stages))
        mechanics.close()
        return pushes


def simulate(
    tumor: Tumor, brain: Brain, tensors: Image | None, backend: Backend, until: float = 1.0
) -> Simulation:
    """`brain` has to have the tumor's resolution. Collective."""
    model, seed = tumor.model, tumor.seed
    box = brain.box(tumor.resolution)
    field = None if tensors is None else tensor_fields.resample(tensors, box.local_grid).data
    habitat = brain.habitat(box, model, backend, field)
    basis = Gaussians(habitat, seed.centres, seed.sigmas)
    start, outside = basis.field(seed.weights), basis.shares(np.ones(box.vertex_shape, "f4")) < 1e-3
    if outside.all():
        raise InputError(
            "the seed lies outside the grey and white matter; its centres are RAS millimetres in "
            "the brain that it grows in"
        )
    if (mass := seed.weights * seed.sigmas**3)[outside].sum() > 0.01 * mass.sum():
        logger.warning("%d of the seed's Gaussians lie outside the tissue", outside.sum())
    growth = habitat.growth(model, until)
    shown = set(np.rint(np.linspace(0, growth.steps, _FRAMES + 1)))

    def frames() -> Iterator[tuple[float, Image]]:
        states = growth.evolve(start, model.rho * until, model.total_diffusivity * until)
        for n in range(growth.steps + 1 if until else 1):
            state = next(states) if n else start
            if n in shown:
                if not np.isfinite(box.vertex_columns.max(abs(state).max())):
                    raise SolverError("the growth diverged: the concentration is not finite")
                values = box.vertex_columns.gather(state.clip(0, 1).astype(np.float32, copy=False))
                values[values < _TRACE * values.max()] = 0
                yield until * n / growth.steps, Image(values, box.grid.affine).cropped()

    return Simulation(list(frames()))


def pushed(image: Image, push: Shift, grid: Grid) -> Image:
    """An image after a push, on a grid."""
    return Image(image.sample(grid.points() + push.back.resampled(grid).data), grid.affine)


def stored(concentration: Image) -> Image:
    """With the five digits that a file keeps."""
    return concentration.with_data(shortened(concentration.data.clip(0, 1), 15))


def on_grid(concentration: Image, grid: Grid) -> Image:
    return stored(concentration.resampled(grid))


def tumor_tensors(
    path: PathLike | None, format: str | None, weighting: Weighting, factor: float
) -> Image | None:
    """T from a file of water's tensors: weighted, and with a median mean eigenvalue of 1."""
    if path is None and factor:
        raise InputError("anisotropic_diffusivity needs diffusion tensors; give --tensor")
    if path is None and (format or weighting != "linear"):
        raise InputError("tensor_format and weighting have no effect without --tensor")
    if path is None:
        return None
    if not factor:
        raise InputError(f"{path} would have no effect; set anisotropic_diffusivity above 0")
    field = tensor_fields.weighted(read_tensors(path, format), weighting).cropped()
    size = np.median(field.data[tensor_fields.valid(field), :3].mean(axis=1))
    return field.with_data(field.data / size)


def require_overlap(tensors: Image, brain: Image, path: PathLike | None, whose: str) -> None:
    covered = tensors.with_data(tensor_fields.valid(tensors)).resampled(brain.grid).data > 0.5
    if np.mean(covered[brain.data > 0.5]) < 0.5:
        raise InputError(
            f"{path}: its tensors cover less than half of {whose} brain; align them with it first"
        )

"""A tumor grown in a whole brain: what `grow` does, and how `couple` and `fit` get their output."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_sibia.backends.choice import Backend
from fem_sibia.errors import InputError, SolverError
from fem_sibia.growth import front
from fem_sibia.growth.brain import Brain
from fem_sibia.growth.mapped import MappedScan
from fem_sibia.growth.mechanics import Mechanics, swelling_parts
from fem_sibia.growth.model import Levels, Seed, Tumor
from fem_sibia.growth.scan import Scan
from fem_sibia.growth.solver import ForwardSolver
from fem_sibia.imaging import tensors as tensor_fields
from fem_sibia.imaging.anatomy import TISSUES
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.imaging.masks import union
from fem_sibia.imaging.pyramid import binned
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.compression import shortened
from fem_sibia.io.images.tensors import read_tensors
from fem_sibia.io.images.volumes import write_image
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
    species: Mapping[str, Image] = field(default_factory=dict)
    """Each one at the end, if there are several."""

    @property
    def seed(self) -> Image:
        return self.frames[0][1]

    @property
    def final(self) -> Image:
        return self.frames[-1][1]

    @property
    def times(self) -> list[float]:
        return [time for time, _ in self.frames]

    def write_history(self, folder: Path) -> None:
        """The frames as one image, with voxels of 2 mm or more."""
        frames = [binned(frame, 2.0) for _, frame in self.frames]
        whole = union(*frames) or frames[0]
        data = np.stack([frame.resampled(whole.grid).data for frame in frames], axis=3)
        write_image(folder / "history.nii.gz", stored(whole.with_data(data)))

    def write(self, path: Path, tissues: Image, pushes: Sequence[Shift] = ()) -> None:
        """The growth as a time series for ParaView, with the push at each frame if given."""
        static = {name: tissues.with_data(tissues.data[..., c]) for c, name in enumerate(TISSUES)}
        frames = [(time, {"concentration": frame}) for time, frame in self.frames]
        for (_, fields), push in zip(frames, pushes, strict=False):
            fields["push"] = push.forth
        write_series(path, "concentration", frames, region=tissues, static=static, compact=True)

    def pushes(self, tumor: Tumor, brain: Brain, backend: Backend, last: int = 0) -> list[Shift]:
        """The push at each frame, or at the `last` few. Collective."""
        with closing(Mechanics(brain, backend.forms.elasticity)) as mechanics:
            paths = (
                mechanics.play(swelling_parts(x, tumor.levels), tumor.model.herniation)
                for _, x in self.frames[-last:]
            )
            return [path.of_strength(tumor.model.mass_effect).shift for path in paths]


def simulate(
    tumor: Tumor,
    brain: Brain,
    tensors: Image | None,
    backend: Backend,
    until: float = 1.0,
    scan: Scan | Image | None = None,
) -> Simulation:
    """From its seed, a `scan`, or an image of all species. Collective.

    `brain` has to have the tumor's resolution.
    """
    model, box = tumor.model, brain.box(tumor.resolution)
    fibres = None if tensors is None else tensor_fields.resample(tensors, box.local_grid).data
    solver = ForwardSolver.within(brain, box, model, backend, fibres)
    start = _seeded(solver, tumor.seed) if scan is None else _started(solver, scan, tumor.levels)
    frames: list[tuple[float, Image]] = []
    shown = until * np.arange(_FRAMES + 1) / _FRAMES
    for time, state in chain([(0.0, start)], solver.run(model, start, 0, until) if until else ()):
        if time >= shown[min(len(frames), _FRAMES)] - 1e-9:
            if not np.isfinite(box.vertex_columns.max(abs(state).max())):
                raise SolverError(
                    "the growth diverged: the concentration is not finite; check that the law "
                    "stays finite and saturates"
                )
            frame = solver.image(state)
            frame.data[frame.data < _TRACE * frame.data.max()] = 0
            frames.append((time, frame.cropped()))
    return Simulation(frames, {name: x.cropped() for name, x in solver.species(state).items()})


def _seeded(solver: ForwardSolver, seed: Seed) -> NDArray:
    basis = solver.gaussians(seed.centres, seed.sigmas)
    outside = basis.shares(np.ones(solver.inside.shape, "f4")) < 1e-3
    if outside.all():
        raise InputError(
            "the seed lies outside the grey and white matter; its centres are RAS millimetres in "
            "the brain that it grows in"
        )
    if (mass := seed.weights * seed.sigmas**3)[outside].sum() > 0.01 * mass.sum():
        logger.warning("%d of the seed's Gaussians lie outside the tissue", outside.sum())
    return solver.start()(basis.field(seed.weights), solver.coefficients(solver.model))


def _started(solver: ForwardSolver, scan: Scan | Image, levels: Levels) -> NDArray:
    """A concentration as it is. A segmentation gets the model's front."""
    model, room = solver.model, solver.inside * (1 - solver.cavity(0))
    if isinstance(scan, Image):
        return np.ascontiguousarray(
            room * np.moveaxis(scan.resampled(solver.box.local_grid).data, -1, 0)
        )
    state = MappedScan(scan, scan.image).on(solver).shown["tumor"]
    whole, kept = (solver.box.vertex_columns.sum(x.sum()) for x in (state, state[solver.inside]))
    if kept <= 0.5 * whole:
        raise InputError(
            "the tumor to start from lies outside the grey and white matter; give --atlas the "
            "brain that it is in"
        )
    coefficients = solver.coefficients(model)
    start = solver.start()(state, coefficients)
    if not (scan.is_mask and model.rho and model.total_diffusivity):
        return start * room
    levels = levels if levels.threshold else Levels(threshold=0.5)
    distance = front.signed_distance(scan.image, solver.mobility())
    target = MappedScan(scan, scan.image, levels, distance=distance).on(solver)
    return target.restart(model)(0 * start, coefficients)


def write_species(folder: Path, species: Mapping[str, Image], grid: Grid) -> None:
    for name, image in species.items():
        write_image(folder / f"species_{name}.nii.gz", image.resampled(grid))


def pushed(image: Image, push: Shift, grid: Grid) -> Image:
    """An image after a push, on a grid."""
    return Image(image.sample(grid.points() + push.back.resampled(grid).data), grid.affine)


def stored(concentration: Image) -> Image:
    """As a file keeps it: to five decimals, and in the far tail to three digits."""
    c = concentration.data.clip(0, 1)
    kept, high = shortened(c, 7), c > 2**-9
    kept[high] = np.rint(c[high] * 2**16) / 2**16
    return concentration.with_data(kept)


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

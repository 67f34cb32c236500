"""Synthetic patients with a known tumor and a known map, for demonstrations and validation."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.anatomy.walls import find_walls
from fem_sibia.backends.choice import Backend
from fem_sibia.backends.smoothing import Smoothing
from fem_sibia.coupling.picard import Picard
from fem_sibia.growth.brain import Brain
from fem_sibia.growth.model import Tumor
from fem_sibia.imaging.anatomy import Anatomy
from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.imaging.pyramid import binned
from fem_sibia.maps.flows import Deformation, Shift
from fem_sibia.maps.whole import Map
from fem_sibia.parallel.box import Box, Extent, lattice_frame
from fem_sibia.workflows.tumor.simulation import Simulation, pushed, simulate

_CORRELATION_LENGTH = 12.0
"""Millimetres, of the random velocity."""


@dataclass(frozen=True, eq=False)
class SyntheticPatient:
    """`whole` goes from the patient to the atlas, which the tumor `grown` in it gave a `push`."""

    anatomy: Anatomy
    tumor: Tumor
    grown: Simulation
    whole: Map
    push: Shift | None = None
    note = (
        "This patient is synthetic: a tumor grown in the atlas, with the whole brain then deformed."
    )

    @property
    def origin(self) -> NDArray:
        """Where the tumor began, in the patient."""
        centre = self.tumor.seed.centre[None]
        return self.whole.rough_preimage(self.push.push(centre) if self.push else centre)[0]

    def errors(self, picard: Picard) -> dict[str, float]:
        """The map's mean error in the brain, the seed's, and e_c0 of Scheufele et al."""
        deformation = picard.deformation()
        box = deformation.box
        columns = box.vertex_columns
        brain = columns.masked(self.anatomy.brain().resampled(box.local_grid).data > 0.5)
        mapped = box.vertices() + deformation.displacement.data
        mapped = transform(picard.affine @ box.frame, mapped[brain])
        exact = (box.local_grid.points() + self.whole.displacement(box.local_grid))[brain]
        exact = self.push.pull(exact) if self.push else exact
        error = columns.sum(np.linalg.norm(mapped - exact, axis=1).sum()) / columns.sum(brain.sum())
        errors = {"map_error_mm": error}
        solver, seed = picard.search.problem.solver, picard.search.tumor().seed
        true = self.grown.seed.resampled(solver.box.local_grid).data.astype(np.float64)
        true = solver.box.vertex_columns.masked(true)
        miss, size = (columns.sum(np.sum(x**2)) for x in (solver.seeded(seed) - true, true))
        errors["e_c0"] = (miss / size) ** 0.5
        if len(seed.weights):
            errors["seed_error_mm"] = float(np.linalg.norm(seed.centre - self.tumor.seed.centre))
        return errors


def random_velocity(atlas: Image, speed: float, seed: int) -> tuple[Box, NDArray]:
    """A smooth velocity around a brain, with the root mean square `speed` in it, in mm."""
    corners = atlas.cropped().grid.corners()
    box = Extent.around(lattice_frame(atlas), corners, 20.0, 2.0).box(MPI.COMM_SELF, 2.0)
    smoothing = Smoothing(box, lambda x: (1 + _CORRELATION_LENGTH**2 * x) ** -2.0, band=0.4)
    noise = np.random.default_rng(seed).standard_normal(smoothing.shape, np.float32)
    velocity = smoothing([noise])
    inside = atlas.with_data(atlas.support()).resampled(box.grid).data > 0.5
    return box, velocity * np.float32(speed / np.sqrt((velocity**2).sum(axis=2)[inside].mean()))


def make_patient(
    atlas: Image,
    tumor: Tumor,
    flow: tuple[Box, NDArray],
    grid: Grid,
    *,
    affine: NDArray | None = None,
    outline_error: Image | None = None,
) -> SyntheticPatient:
    """Grow a tumor in an atlas's tissues and deform both; this rank does it alone.

    All of it is done at the tumor's resolution, and then averaged onto `grid`. If the tumor has
    thresholds, the patient has a segmentation, whose outlines `outline_error` displaces.
    """
    atlas = atlas.cropped().canonical()
    brain = Brain.share(atlas, {tumor.resolution}, MPI.COMM_SELF, find_walls)
    grown = simulate(tumor, brain, None, Backend())
    box, velocity = flow
    whole = Map.of(np.eye(4) if affine is None else affine, Deformation(box).then(velocity))
    fine = subdivided(grid, tumor.resolution)
    healthy, concentration, push = atlas, grown.final, None
    if tumor.model.mass_effect:
        push = grown.pushes(tumor, brain, Backend(), last=1)[0]
        healthy, concentration = (pushed(x, push, atlas.grid) for x in (atlas, grown.final))
    tissues, concentration = whole.pull(healthy, fine), whole.pull(concentration, fine)
    c = concentration.data.clip(0, 1)
    if outline_error:
        c = concentration.sample(fine.points() + outline_error.resampled(fine).data)
    seen = [c if t is None else (c >= t).astype(np.float32) for t in tumor.levels.thresholds]
    tissues.data[:] *= 1 - seen[0][..., None]
    images = tissues, *map(tissues.with_data, seen)
    anatomy = Anatomy(*(binned(image, float(grid.spacing.min())) for image in images))
    return SyntheticPatient(anatomy, tumor, grown, whole, push)


def subdivided(grid: Grid, spacing: float) -> Grid:
    """A grid of cubes with each cut into equal ones about `spacing` wide."""
    n = max(round(float(grid.spacing.min()) / spacing), 1)
    step = np.diag([1 / n] * 3 + [1.0])
    step[:3, 3] = (1 / n - 1) / 2
    nx, ny, nz = (n * count for count in grid.shape)
    return Grid((nx, ny, nz), grid.affine @ step)


def cube_around(brain: Image, voxels: int, spacing: float) -> Grid:
    """A cubic RAS grid centred on a brain, whose voxel faces lie on the brain's own."""
    part = brain.cropped(0).canonical()
    affine = np.diag([spacing] * 3 + [1.0])
    corner = transform(part.affine, np.array(part.grid.shape) // 2 - 0.5)
    affine[:3, 3] = corner - spacing * (voxels - 1) / 2
    return Grid((voxels, voxels, voxels), affine)

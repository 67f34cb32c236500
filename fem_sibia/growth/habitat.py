"""The model in the tissue that a tumor grows in, on a box around the place of interest."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.backends.choice import Backend
from fem_sibia.backends.growth import Growth, spectral_bound, splitting_steps
from fem_sibia.forms.growth import by_tissue, diffusivity
from fem_sibia.growth.gaussians import Gaussians
from fem_sibia.growth.model import Model, Seed
from fem_sibia.imaging import tensors as tensor_fields
from fem_sibia.imaging.image import Image
from fem_sibia.imaging.pyramid import binned
from fem_sibia.imaging.walls import LEAST_TISSUE, Walls
from fem_sibia.parallel.box import Box, Extent, lattice_frame
from fem_sibia.parallel.slabs import Slabs
from fem_sibia.runtime.ranks import on_root


class Habitat:
    """`tissue` has grey and white matter at the vertices, and `tensors` T in the world's frame."""

    def __init__(
        self,
        box: Box,
        tissue: NDArray,
        model: Model,
        backend: Backend,
        tensors: NDArray | None = None,
    ) -> None:
        self.box, self.model, self.dtype = box, model, backend.dtype
        self._budget = backend.budget
        gm, wm = (np.ascontiguousarray(tissue[..., c], self.dtype) for c in range(2))
        self.inside = (gm + wm >= LEAST_TISSUE) & box.interior()
        self._reaction = backend.reaction(box, by_tissue(wm, gm, model.grey_growth) * self.inside)
        # L is made for k₀ + kₐ = 1, and the solver scales it.
        share = model.anisotropic_share
        k = by_tissue(wm, gm, model.grey_diffusion)
        if law := backend.forms.diffusivity:
            from fem_sibia.backends.assembled.pointwise import own_diffusivity

            k = own_diffusivity(box, wm, gm, law).astype(self.dtype)
        k = np.ascontiguousarray(((1 - share) * k.T * self.inside.T).T)
        if tensors is not None and share:
            turned = tensors @ tensor_fields.congruence(box.frame[:3, :3].T).astype(self.dtype)
            turned = tensor_fields.to_matrices(turned * self.inside[..., None])
            k0, identity = (k[..., None, None], np.eye(3)) if k.ndim == 3 else (k, 1)
            k = diffusivity(k0, identity, share, turned).astype(self.dtype)
        self._diffusion = backend.diffusion(box, self.inside, k)
        self._bound = spectral_bound(box, k)

    def growth(self, model: Model, start: float = 0.0, end: float = 1.0) -> Growth:
        """A solver from one time to another, whose steps suit coefficients near the model's."""
        rho = model.rho * max(model.grey_growth, 1) * self._reaction.stiffness
        k = model.total_diffusivity * self._bound * self.box.spacing**2 / 12
        steps = splitting_steps(rho * (end - start), k * (end - start))
        parts = self.box, self._diffusion, self._reaction, self._bound
        return Growth(*parts, steps, self._budget, (start, end))

    def run(
        self, model: Model, state: NDArray, start: float, end: float
    ) -> Iterator[tuple[float, NDArray]]:
        """The time and the concentration after each step. Each is valid until the next."""
        return self.growth(model, start, end).evolve(state, model.rho, model.total_diffusivity)

    def gaussians(self, centres: NDArray, sigmas: NDArray) -> Gaussians:
        return Gaussians(self.box, self.inside, self.dtype, centres, sigmas)

    def seeded(self, seed: Seed) -> NDArray:
        return self.gaussians(seed.centres, seed.sigmas).field(seed.weights)

    @cached_property
    def points(self) -> NDArray:
        """The vertices (N, 3) of this rank's patch, in the world."""
        return self.box.local_grid.points().reshape(-1, 3)

    def image(self, state: NDArray) -> Image:
        """A concentration, whole on every rank."""
        values = self.box.vertex_columns.gather(state.clip(0, 1).astype(np.float32, copy=False))
        return Image(values, self.box.grid.affine)


@dataclass(frozen=True, eq=False)
class Brain:
    """A healthy brain's tissues, shared among the ranks, at several resolutions."""

    tissues: Image
    """Whole, cropped and turned to RAS."""
    levels: dict[float, Slabs]
    walls: Walls
    comm: MPI.Comm

    @classmethod
    def share(
        cls,
        tissues: Image,
        resolutions: Iterable[float],
        comm: MPI.Comm,
        walls_of: Callable[[Image], Walls] = Walls.of,
    ) -> "Brain":
        def prepare() -> tuple[Image, dict[float, Image], Walls]:
            own = tissues.cropped(0).canonical()
            return own, {voxel: binned(own, voxel) for voxel in sorted(resolutions)}, walls_of(own)

        own, images, walls = on_root(comm, prepare)
        return cls(own, {voxel: Slabs.share(x, comm) for voxel, x in images.items()}, walls, comm)

    @cached_property
    def frame(self) -> NDArray:
        return lattice_frame(self.tissues)

    def box(self, resolution: float, around: NDArray | None = None, margin: float = 0.0) -> Box:
        """The brain's box, or its part within `margin` of some points, on the same lattice."""
        extent = Extent.around(self.frame, self.tissues.grid.corners(), resolution, resolution)
        if around is not None:
            extent = extent.part(around, margin, resolution)
        return extent.box(self.comm, resolution)

    def habitat(
        self, box: Box, model: Model, backend: Backend, tensors: NDArray | None = None
    ) -> Habitat:
        points = box.local_grid.points().reshape(-1, 3)
        tissue = self.levels[box.spacing].sample(points)
        if model.sulci:
            fluid, wall = self.walls.shares(points, tissue, box.spacing)
            tissue[:, 0] += model.sulci * fluid
            tissue[wall] = 0
        # Rounding takes the noise of the coordinates out of a comparison with LEAST_TISSUE.
        tissue = np.round(tissue.reshape(*box.vertex_shape, 3), 3)
        return Habitat(box, tissue, model, backend, tensors)

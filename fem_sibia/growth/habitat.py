"""The tissue that a tumor grows in, on a box around the place of interest."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.backends.choice import Backend
from fem_sibia.backends.growth import Growth, spectral_bound, splitting_steps
from fem_sibia.forms.growth import by_tissue
from fem_sibia.growth.tumor import GrowthModel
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
        model: GrowthModel,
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
            turned *= share * self.inside[..., None]
            k = k[..., None, None] * np.eye(3, dtype=self.dtype) if k.ndim == 3 else k
            k += tensor_fields.to_matrices(turned)
        self._diffusion = backend.diffusion(box, self.inside, k)
        self._bound = spectral_bound(box, k)

    def growth(self, model: GrowthModel, until: float = 1.0) -> Growth:
        """A solver whose steps suit coefficients near the model's, times `until`."""
        rho, k = model.rho * max(model.grey_growth, 1), model.total_diffusivity
        peak = self._bound * self.box.spacing**2 / 12
        steps = splitting_steps(rho * self._reaction.stiffness * until, k * peak * until)
        return Growth(self.box, self._diffusion, self._reaction, self._bound, steps, self._budget)

    @cached_property
    def points(self) -> NDArray:
        """The vertices (N, 3) of this rank's patch, in the world."""
        return self.box.local_grid.points().reshape(-1, 3)

    def slabs(self, values: NDArray) -> Slabs:
        """Values at the vertices, as an image in the world."""
        return Slabs(self.box.vertex_columns, values[..., None], self.box.grid.affine)


@dataclass(frozen=True, eq=False)
class Brain:
    """A healthy brain's tissues, shared among the ranks, at several resolutions."""

    frame: NDArray
    corners: NDArray
    levels: dict[float, Slabs]
    walls: Walls

    @classmethod
    def share(cls, tissues: Image, resolutions: set[float], comm: MPI.Comm) -> "Brain":
        def prepare() -> tuple[NDArray, NDArray, dict[float, Image], Walls]:
            own = tissues.cropped(0).canonical()
            images = {voxel: binned(own, voxel) for voxel in sorted(resolutions)}
            return lattice_frame(own), own.grid.corners(), images, Walls.of(own)

        frame, corners, images, walls = on_root(comm, prepare)
        levels = {voxel: Slabs.share(image, comm) for voxel, image in images.items()}
        return cls(frame, corners, levels, walls)

    def box(self, resolution: float, around: NDArray | None = None, margin: float = 0.0) -> Box:
        """The brain's box, or its part within `margin` of some points, on the same lattice."""
        comm = self.levels[resolution].columns.comm
        extent = Extent.around(self.frame, self.corners, resolution, resolution)
        if around is not None:
            extent = extent.part(around, margin, resolution)
        return extent.box(comm, resolution)

    def habitat(
        self, box: Box, model: GrowthModel, backend: Backend, tensors: NDArray | None = None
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

"""The model in the tissue that a tumor grows in, on a box around the place of interest."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.backends.choice import Backend
from fem_sibia.backends.growth import Growth, spectral_bound, splitting_steps
from fem_sibia.backends.interface import Diffusion
from fem_sibia.backends.survival import Survival
from fem_sibia.forms.growth import by_tissue, diffusivity
from fem_sibia.forms.treatment import effective_dose
from fem_sibia.growth.gaussians import Gaussians
from fem_sibia.growth.model import Model, Seed
from fem_sibia.growth.treatment import Treatment, jumps
from fem_sibia.imaging import tensors as tensor_fields
from fem_sibia.imaging.image import Image
from fem_sibia.imaging.pyramid import binned
from fem_sibia.imaging.walls import LEAST_TISSUE, Walls
from fem_sibia.parallel.box import Box, Extent, lattice_frame
from fem_sibia.parallel.slabs import Slabs
from fem_sibia.runtime.ranks import on_root


class Habitat:
    """`tissue` has grey and white matter at the vertices, and `tensors` T in the world's frame.

    `vigour` is a factor on both ρ and k.
    """

    def __init__(
        self,
        box: Box,
        tissue: NDArray,
        model: Model,
        backend: Backend,
        tensors: NDArray | None = None,
        vigour: NDArray | None = None,
    ) -> None:
        self.box, self.model, self.dtype = box, model, backend.dtype
        gm, wm = (np.ascontiguousarray(tissue[..., c], self.dtype) for c in range(2))
        self.inside = (gm + wm >= LEAST_TISSUE) & box.interior()
        if vigour is not None:
            gm, wm = gm * vigour, wm * vigour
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
        self._k, self._bound, self._backend = k, spectral_bound(box, k), backend
        self._diffusions: dict[Treatment | None, Diffusion] = {}
        self._treated: dict[Treatment | None, NDArray] = {}

    def growth(
        self, model: Model, start: float = 0.0, end: float = 1.0, whole: float | None = None
    ) -> Growth:
        """A solver from one time to another, whose steps suit coefficients near the model's.

        It has its share of the steps of a `whole` time.
        """
        rho = model.rho * max(model.grey_growth, 1) * self._reaction.stiffness
        k = model.total_diffusivity * self._bound * self.box.spacing**2 / 12
        whole = whole or end - start
        steps = math.ceil(splitting_steps(rho * whole, k * whole) * ((end - start) / whole))
        if (surgery := self._surgery(start)) not in self._diffusions:
            inside = self.inside & (self._field(surgery) == 0)
            self._diffusions[surgery] = self._backend.diffusion(self.box, inside, self._k)
        parts = self.box, self._diffusions[surgery], self._reaction, self._bound
        return Growth(*parts, steps, self._backend.budget, (start, end))

    def steps(
        self, model: Model, start: float, end: float
    ) -> Iterator[tuple[float, Growth | Survival]]:
        """Operators on (c, the model's `coefficients`), each with the time at which it ends."""
        time = start
        for jump in jumps(self.model.treatments, start, end):
            if jump.time > time:
                yield jump.time, self.growth(model, time, jump.time, end - start)
            time, course = jump.time, jump.treatment
            dose = self._field(course if course.kind == "radiotherapy" else None)
            days = jump.amount * (course.kind == "chemotherapy")
            yield time, Survival(self.box, 1 - self.cavity(time), dose, jump.amount, days)
        if end > time:
            yield end, self.growth(model, time, end, end - start)

    def run(
        self, model: Model, state: NDArray, start: float, end: float
    ) -> Iterator[tuple[float, NDArray]]:
        """The time and the concentration after each step. Each is valid until the next."""
        for ending, step in self.steps(model, start, end):
            states: Iterable[tuple[float, NDArray]]
            if isinstance(step, Growth):
                states = step.evolve(state, model.rho, model.total_diffusivity)
            else:
                states = [(ending, step([state, model.coefficients]))]
            for time, state in states:
                yield time, state

    def cavity(self, time: float) -> NDArray:
        """1 where surgery has taken the tissue by then, and else 0."""
        return self._field(self._surgery(time))

    def mobility(self) -> Image:
        """The pattern of k₀, whole on every rank."""
        k = self._k if self._k.ndim == 3 else np.trace(self._k, axis1=3, axis2=4) / 3
        return Image(self.box.vertex_columns.gather(k.astype(np.float32)), self.box.grid.affine)

    def _surgery(self, time: float) -> Treatment | None:
        past = [x for x in self.model.treatments if x.kind == "surgery" and x.start <= time]
        return max(past, key=lambda x: x.start, default=None)

    def _field(self, course: Treatment | None) -> NDArray:
        """At the vertices: its cavity, or the effective dose of one of its fractions."""
        if course not in self._treated:
            values = np.zeros(self.inside.shape)
            if course and course.image:
                values = course.image.resampled(self.box.local_grid).data
                is_cut = course.kind == "surgery"
                values = values >= 0.5 if is_cut else effective_dose(values / course.fractions)
            self._treated[course] = values.astype(self.dtype)
        return self._treated[course]

    def gaussians(self, centres: NDArray, sigmas: NDArray) -> Gaussians:
        return Gaussians(self.box, self.inside, self.dtype, centres, sigmas)

    def seeded(self, seed: Seed) -> NDArray:
        if not len(seed.weights):
            return np.zeros(self.inside.shape, self.dtype)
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
        return Habitat(box, self.tissue(box, model.sulci), model, backend, tensors)

    def tissue(self, box: Box, sulci: float) -> NDArray:
        """At the vertices, with that share of CSF as grey matter, and none in the walls."""
        points = box.local_grid.points().reshape(-1, 3)
        tissue = self.levels[box.spacing].sample(points)
        if sulci:
            fluid, wall = self.walls.shares(points, tissue, box.spacing)
            tissue[:, 0] += sulci * fluid
            tissue[wall] = 0
        # Rounding takes the noise of the coordinates out of a comparison with LEAST_TISSUE.
        return np.round(tissue.reshape(*box.vertex_shape, 3), 3)

"""Which back end evaluates the forms."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.backends.interface import Diffusion, ImageSpace
from fem_sibia.backends.law import GrowthLaw
from fem_sibia.errors import InputError
from fem_sibia.parallel.box import Box
from fem_sibia.settings.forms import Forms
from fem_sibia.settings.solver import SolverSettings


@dataclass(frozen=True)
class Backend:
    name: str = "matrix-free"
    """matrix-free, or the cells to assemble on: hexahedra or tetrahedra."""
    precision: str = "float32"
    budget: float = 1e9
    """Bytes of stored states for each rank."""
    forms: Forms = Forms()

    @classmethod
    def of(cls, settings: SolverSettings, comm: MPI.Comm, forms: Forms | None = None) -> "Backend":
        chosen = cls(settings.backend, settings.precision, forms=forms or Forms())
        if not isinstance(chosen.forms, Forms):
            raise InputError("forms must be a fem_sibia.Forms, such as Forms(reaction=...)")
        chosen.forms.require_use(settings.replaceable_forms(), chosen.assembled)
        usual = chosen.dtype.itemsize / 4 / min(settings.resolution or 1, 1) ** 3
        return replace(chosen, budget=(settings.memory_budget or usual) * 1e9 / comm.size)

    @property
    def assembled(self) -> bool:
        return self.name != "matrix-free"

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float64 if self.assembled else self.precision)

    @property
    def voxels_per_cell(self) -> int:
        """Along an axis: a hexahedron has one unknown a voxel, and six tetrahedra have 24."""
        return 1 if self.name == "tetrahedra" else 2

    def image_space(self, box: Box, support: NDArray | None = None) -> ImageSpace:
        if self.assembled:
            from fem_sibia.backends.assembled.space import AssembledSpace

            return AssembledSpace(box, simplices=self.name == "tetrahedra", forms=self.forms)
        from fem_sibia.backends.matrix_free.space import MatrixFreeSpace

        return MatrixFreeSpace(box, self.dtype, support, misfit=self.forms.misfit)

    @cached_property
    def law(self) -> GrowthLaw:
        return GrowthLaw(self.forms)

    def diffusion(self, box: Box, inside: NDArray, k: NDArray) -> Diffusion:
        if self.assembled:
            from fem_sibia.backends.assembled.diffusion import AssembledDiffusion

            return AssembledDiffusion(box, inside, k, simplices=self.name == "tetrahedra")
        from fem_sibia.backends.matrix_free.diffusion import MatrixFreeDiffusion

        return MatrixFreeDiffusion(box, inside, k)

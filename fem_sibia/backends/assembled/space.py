"""Discontinuous linear functions on a DOLFINx mesh."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from ufl.core.expr import Expr

from fem_sibia.backends.assembled import functionals
from fem_sibia.backends.assembled.lattice import BoxMesh
from fem_sibia.backends.assembled.scheme import TimeScheme
from fem_sibia.backends.interface import Functional, Operator, TransportScheme
from fem_sibia.backends.pointwise.operators import PointwiseOperator
from fem_sibia.parallel.box import Box
from fem_sibia.settings.forms import Forms


class AssembledSpace:
    """See `ImageSpace`. A state is (channels, this rank's unknowns), in double precision."""

    def __init__(self, box: Box, *, simplices: bool = False, forms: Forms | None = None) -> None:
        self.box, self.dtype = box, np.dtype(np.float64)
        self._forms = forms or Forms()
        self.steps_per_cell = 6.0 if simplices else 3.0
        self.mesh = BoxMesh(box, simplices)
        self.images = self.mesh.images()
        self.velocities = self.mesh.vertices((box.dimension,))
        self.points = self.mesh.coordinates(self.images)[: self.images.dofmap.index_map.size_local]
        self.points = np.ascontiguousarray(self.points)

    def zeros(self, channels: int) -> NDArray:
        return np.zeros((channels, len(self.points)))

    def state(self, values: NDArray) -> NDArray:
        return np.array(values.T, np.float64, order="C")

    def values(self, state: NDArray) -> NDArray:
        return np.ascontiguousarray(state.T)

    def speed(self, velocity: NDArray) -> float:
        return float(abs(velocity).sum(axis=2).max())

    def transport_scheme(self, channels: int, epsilon: float) -> TransportScheme:
        return TimeScheme(self.mesh, self.images, self.velocities, epsilon, self._forms.flux)

    def misfit(
        self, scales: Sequence[float], weight: NDArray | None = None, delta: float = np.inf
    ) -> Functional:
        return functionals.Misfit(self.mesh, self.images, scales, weight, delta, self._forms.misfit)

    def moments(self) -> Operator:
        return functionals.Moments(self.mesh, self.images)

    def pointwise(self, outputs: Sequence[Expr], inputs: Sequence[Sequence[str]]) -> Operator:
        return PointwiseOperator(list(outputs), inputs)

    def roughness(self, beta: float) -> Functional:
        return functionals.Roughness(self.mesh, self.velocities, beta, self._forms.regulariser)

    def compression(
        self,
        beta: float,
        length: float,
        offset: NDArray | None = None,
        stiffness: NDArray | None = None,
    ) -> Functional:
        return functionals.Compression(self.mesh, self.velocities, beta, length, offset, stiffness)

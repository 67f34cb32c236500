"""`forms.growth.diffusion`, assembled."""

from collections.abc import Sequence
from functools import cached_property

import ufl
from dolfinx import fem
from numpy.typing import NDArray

from fem_sibia.backends.assembled.lattice import BoxMesh, compiled
from fem_sibia.forms import growth
from fem_sibia.parallel.box import Box


class AssembledDiffusion:
    """See `Diffusion`. `k` has a number or a matrix at each vertex."""

    def __init__(self, box: Box, inside: NDArray, k: NDArray, *, simplices: bool = False) -> None:
        mesh = BoxMesh(box, simplices)
        self._vertices = vertices = mesh.vertices()
        self._tensors, self._shape = mesh.vertices(k.shape[box.dimension :]), k.shape
        self._k = self._tensors.function(k)
        self._c, q = fem.Function(vertices.space), ufl.TestFunction(vertices.space)
        form = growth.diffusion(self._c, q, self._k, vertices.function(inside), mesh.vertex_dx)
        self._form, self._weights = compiled(form), fem.Function(vertices.space)
        self._by_k = ufl.derivative(ufl.action(form, self._weights), self._k)
        self._mass = vertices.assemble(compiled(q * mesh.vertex_dx))[..., 0]
        self._mass[~box.vertex_columns.owned] = 1

    def set(self, k: NDArray) -> None:
        self._tensors.assign(self._k, k)

    def gradient(self, weights: NDArray, y: NDArray) -> NDArray:
        self._vertices.assign(self._weights, weights / self._mass)
        self._vertices.assign(self._c, y)
        return self._tensors.assemble(self._compiled_gradient).reshape(self._shape)

    @cached_property
    def _compiled_gradient(self) -> fem.Form:
        return compiled(self._by_k)

    def combine(
        self, out: NDArray, y: NDArray, z: NDArray, w: NDArray, factors: Sequence[float]
    ) -> None:
        a, b, c, d = factors
        self._vertices.assign(self._c, y)
        flow = self._vertices.assemble(self._form)[..., 0] / self._mass
        out[:] = a * flow + b * y + c * z + d * w

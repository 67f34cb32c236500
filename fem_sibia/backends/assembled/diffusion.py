"""`forms.growth.diffusion`, assembled."""

from collections.abc import Sequence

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
        tensor = mesh.vertices(k.shape[box.dimension :]).function(k)
        self._c, q = fem.Function(vertices.space), ufl.TestFunction(vertices.space)
        form = growth.diffusion(self._c, q, tensor, vertices.function(inside), mesh.vertex_dx)
        self._form = compiled(form)
        self._mass = vertices.assemble(compiled(q * mesh.vertex_dx))[..., 0]
        self._mass[~box.vertex_columns.owned] = 1

    def combine(
        self, out: NDArray, y: NDArray, z: NDArray, w: NDArray, factors: Sequence[float]
    ) -> None:
        a, b, c, d = factors
        self._vertices.assign(self._c, y)
        flow = self._vertices.assemble(self._form)[..., 0] / self._mass
        out[:] = a * flow + b * y + c * z + d * w

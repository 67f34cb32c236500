"""A caller's reaction term and diffusivity, evaluated by DOLFINx at the vertices."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from fem_sibia.backends.assembled.lattice import BoxMesh, compiled
from fem_sibia.errors import InputError
from fem_sibia.parallel.box import Box


class _AtVertices:
    """An expression's values there. The vertex rule makes that a ratio of two assembled vectors."""

    def __init__(self, mesh: BoxMesh, expression: Any) -> None:
        self._lattice = mesh.vertices(expression.ufl_shape)
        q, scalars = ufl.TestFunction(self._lattice.space), mesh.vertices()
        self._form, self._shape = (
            compiled(ufl.inner(expression, q) * mesh.vertex_dx),
            expression.ufl_shape,
        )
        self._mass = scalars.assemble(compiled(ufl.TestFunction(scalars.space) * mesh.vertex_dx))
        self._mass[~mesh.box.vertex_columns.owned] = 1

    def __call__(self) -> NDArray:
        values = self._lattice.assemble(self._form) / self._mass
        return values.reshape(values.shape[:-1] + self._shape)


class OwnReaction:
    """See `Reaction`. A step is the classical Runge–Kutta method's, and UFL differentiates it."""

    dtype = np.dtype(np.float64)

    def __init__(self, box: Box, rate: NDArray, law: Callable[[Any], Any], simplices: bool) -> None:
        mesh = BoxMesh(box, simplices)
        self._vertices = vertices = mesh.vertices()
        self._c, self._amount = fem.Function(vertices.space), fem.Constant(mesh.mesh, 0.0)
        c, amount, local = (
            ufl.variable(self._c),
            ufl.variable(self._amount),
            vertices.function(rate),
        )

        def change(value: Any) -> Any:
            # Diffusion leaves ripples below zero, where a law need not be defined.
            return amount * local * law(ufl.max_value(value, 0))

        first = change(c)
        second = change(c + first / 2)
        third = change(c + second / 2)
        after = c + (first + 2 * second + 2 * third + change(c + third)) / 6
        self._step = _AtVertices(mesh, after)
        self._slopes = _AtVertices(mesh, ufl.as_vector([ufl.diff(after, x) for x in (c, amount)]))

        probe, columns = (
            _AtVertices(mesh, ufl.as_vector([law(c), ufl.diff(law(c), c)])),
            box.vertex_columns,
        )
        ends = []
        for value in (0.0, 1.0):
            self._c.x.array[:] = value
            ends.append([columns.max(abs(x).max()) for x in np.moveaxis(probe(), -1, 0)])
        self.stiffness = max(ends[0][1], ends[1][1], 1.0)
        if ends[0][0] > 1e-12 or not self.stiffness < 1e3:
            raise InputError("your reaction must be 0 at c = 0, with a slope below 1000 at 0 and 1")

    def step(self, c: NDArray, amount: float, out: NDArray) -> None:
        self._set(c, amount)
        out[:] = self._step()

    def tangent(
        self, c: NDArray, amount: float, tangent: NDArray, more: float, out: NDArray
    ) -> None:
        self._set(c, amount)
        slopes = self._slopes()
        out[:] = slopes[..., 0] * tangent + slopes[..., 1] * more

    def adjoint(self, c: NDArray, amount: float, adjoint: NDArray, out: NDArray) -> float:
        self._set(c, amount)
        slopes = self._slopes()
        by_amount = float(np.vdot(slopes[..., 1], adjoint))
        out[:] = slopes[..., 0] * adjoint
        return by_amount

    def _set(self, c: NDArray, amount: float) -> None:
        self._vertices.assign(self._c, c)
        self._amount.value[...] = amount


def own_diffusivity(box: Box, wm: NDArray, gm: NDArray, law: Callable[..., Any]) -> NDArray:
    """A number at each vertex, or a tensor along the box's axes."""
    mesh = BoxMesh(box, simplices=False)
    vertices, axes = mesh.vertices(), box.frame[:3, :3]
    x = mesh.vertices((3,)).function(box.local_grid.points())
    k = ufl.as_ufl(law(vertices.function(wm), vertices.function(gm), x))
    if k.ufl_shape not in ((), (3, 3)):
        raise InputError(f"your diffusivity must be a number or a 3 × 3 tensor, not {k.ufl_shape}")
    values = _AtVertices(mesh, k)()
    least = np.linalg.eigvalsh(values) if k.ufl_shape else values
    if box.vertex_columns.max(-least.min()) > 1e-9:
        raise InputError("your diffusivity is negative, or not finite, somewhere")
    return axes.T @ values @ axes if k.ufl_shape else values

"""A caller's reaction term and diffusivity, evaluated by DOLFINx at the vertices."""

import inspect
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
    span: tuple[float, ...] = (0.0, 1.0)

    def __init__(self, box: Box, rate: NDArray, own: Callable[..., Any], simplices: bool) -> None:
        mesh = BoxMesh(box, simplices)
        self._vertices = vertices = mesh.vertices()
        self._c, self._amount = fem.Function(vertices.space), fem.Constant(mesh.mesh, 0.0)
        c, amount, local = (
            ufl.variable(self._c),
            ufl.variable(self._amount),
            vertices.function(rate),
        )

        self._times, x, wanted = fem.Constant(mesh.mesh, np.zeros(2)), _world(mesh), _wanted(own)
        start, end = self._times[0], self._times[1]

        def law(value: Any, time: Any = start) -> Any:
            return _in_world(mesh, own(value, **{n: (x, time)[k] for n, k in wanted.items()}))

        def change(value: Any, time: Any) -> Any:
            # Diffusion leaves ripples below zero, where a law need not be defined.
            return amount * local * law(ufl.max_value(value, 0), time)

        first = change(c, start)
        second = change(c + first / 2, (start + end) / 2)
        third = change(c + second / 2, (start + end) / 2)
        after = c + (first + 2 * second + 2 * third + change(c + third, end)) / 6
        self._step = _AtVertices(mesh, after)
        self._slopes = _AtVertices(mesh, ufl.as_vector([ufl.diff(after, x) for x in (c, amount)]))

        probe, columns = (
            _AtVertices(mesh, ufl.as_vector([law(c), ufl.diff(law(c), c)])),
            box.vertex_columns,
        )
        ends = []
        for value in (0.0, 1.0):
            self._c.x.array[:], found = value, []
            for self._times.value[:] in np.linspace(0, 1, 5 if 1 in wanted.values() else 1):
                found.append(abs(probe()).max(axis=tuple(range(box.dimension))))
            ends.append([columns.max(most) for most in np.max(found, axis=0)])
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
        self._amount.value[...], self._times.value[:] = amount, self.span


def _wanted(law: Callable[..., Any]) -> dict[str, int]:
    """A reaction's parameters after c that have no default: 0 for the place, 1 for the time."""
    further = list(inspect.signature(law).parameters.values())[1:]
    kinds = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY
    names = [x.name for x in further if x.default is x.empty and x.kind in kinds]
    if not set(names) <= {"x", "t"}:
        raise InputError(f"your reaction may take x and t after c, but takes {', '.join(names)}")
    return {name: "xt".index(name) for name in names}


def _world(mesh: BoxMesh) -> Any:
    """x in RAS. Its constants are no part of a compiled form, which so serves any box."""
    frame, n = mesh.box.frame, mesh.box.dimension
    axes, origin = (fem.Constant(mesh.mesh, x.copy()) for x in (frame[:3, :n], frame[:3, 3]))
    return axes * mesh.vertices((n,)).function(mesh.box.vertices()) + origin


def _in_world(mesh: BoxMesh, expression: Any) -> Any:
    """The box's own coordinates mean nothing to a caller."""
    return ufl.replace(ufl.as_ufl(expression), {ufl.SpatialCoordinate(mesh.mesh): _world(mesh)})


def own_diffusivity(box: Box, wm: NDArray, gm: NDArray, law: Callable[..., Any]) -> NDArray:
    """A number at each vertex, or a tensor along the box's axes."""
    mesh = BoxMesh(box, simplices=False)
    vertices, axes = mesh.vertices(), box.frame[:3, :3]
    k = _in_world(mesh, law(vertices.function(wm), vertices.function(gm), _world(mesh)))
    if k.ufl_shape not in ((), (3, 3)):
        raise InputError(f"your diffusivity must be a number or a 3 × 3 tensor, not {k.ufl_shape}")
    values = _AtVertices(mesh, k)()
    least = np.linalg.eigvalsh(values) if k.ufl_shape else values
    if box.vertex_columns.max(-least.min()) > 1e-9:
        raise InputError("your diffusivity is negative, or not finite, somewhere")
    return axes.T @ values @ axes if k.ufl_shape else values

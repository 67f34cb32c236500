"""The integral of a density of one field and its gradient, assembled with UFL's derivatives."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import ufl
from dolfinx import fem
from numpy.typing import NDArray

from fem_sibia.backends.assembled.lattice import BoxMesh, compiled
from fem_sibia.backends.interface import Partials
from fem_sibia.errors import InputError
from fem_sibia.parallel.box import Box


class Integral:
    """A `Functional` of the values at a box's vertices, by the vertex rule."""

    def __init__(self, box: Box, density: Callable[[Any], Any], what: str) -> None:
        self._mesh = BoxMesh(box, simplices=False)
        self._vertices = self._mesh.vertices()
        self._u, self._direction = (fem.Function(self._vertices.space) for _ in range(2))
        try:
            form = density(self._u) * self._mesh.vertex_dx
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{what} must take the field and return a number in UFL ({error})"
            ) from error
        self._first = ufl.derivative(form, self._u)
        self._value, self._gradient = compiled(form), compiled(self._first)

    def __call__(self, inputs: Sequence[NDArray]) -> float:
        self._vertices.assign(self._u, inputs[0])
        return self._mesh.total(self._value)

    def gradient(self, wanted: Sequence[bool]) -> Partials:
        return [self._vertices.assemble(self._gradient)[..., 0]]

    def curvature(self, directions: Partials, wanted: Sequence[bool]) -> Partials:
        assert directions[0] is not None
        self._vertices.assign(self._direction, directions[0])
        return [self._vertices.assemble(self._second)[..., 0]]

    @cached_property
    def _second(self) -> fem.Form:
        return compiled(ufl.derivative(self._first, self._u, self._direction))

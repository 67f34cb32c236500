"""`forms.misfit` and `forms.regularisation`, assembled with the derivatives that UFL takes."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from fem_sibia.backends.assembled.lattice import BoxMesh, Lattice, compiled, owned_vector, set_owned
from fem_sibia.backends.interface import Partials
from fem_sibia.forms import misfit, regularisation


class Misfit:
    """See `ImageSpace.misfit`."""

    def __init__(
        self,
        mesh: BoxMesh,
        images: Any,
        scales: Sequence[float],
        weight: NDArray | None,
        delta: float,
        density: Callable[..., Any] | None,
    ) -> None:
        self._mesh, self._scales = mesh, scales
        a, b, w, da, db = (fem.Function(images) for _ in range(5))
        self._pair, self._directions = (a, b), (da, db)
        w.x.array[:] = 1
        if weight is not None:
            set_owned(w, weight[0])
        if density:
            form = w * density(a, b) * mesh.dx
        elif np.isinf(delta):
            form = w * misfit.squared(a, b) * mesh.dx
        else:
            form = w * misfit.huber(a, b, fem.Constant(mesh.mesh, float(delta))) * mesh.dx
        self._first = [ufl.derivative(form, u) for u in (a, b)]
        self._value, self._gradients = compiled(form), [compiled(first) for first in self._first]

    def __call__(self, inputs: Sequence[NDArray]) -> float:
        self._inputs = inputs
        return sum(scale * self._mesh.total(self._value) for scale in self._channels())

    def gradient(self, wanted: Sequence[bool]) -> Partials:
        rows = [[scale * owned_vector(x) for x in self._gradients] for scale in self._channels()]
        return list(map(np.array, zip(*rows, strict=True)))

    def curvature(self, directions: Partials, wanted: Sequence[bool]) -> Partials:
        rows = []
        for c, scale in enumerate(self._channels()):
            for function, state in zip(self._directions, directions, strict=True):
                set_owned(function, 0 * self._inputs[0][c] if state is None else state[c])
            rows.append([scale * owned_vector(form) for form in self._second])
        return list(map(np.array, zip(*rows, strict=True)))

    @cached_property
    def _second(self) -> list[fem.Form]:
        return [compiled(ufl.derivative(x, self._pair, self._directions)) for x in self._first]

    def _channels(self) -> Iterator[float]:
        """Put each channel into the form in turn."""
        for c, scale in enumerate(self._scales):
            for function, state in zip(self._pair, self._inputs, strict=True):
                set_owned(function, state[c])
            yield scale


class Moments:
    """See `ImageSpace.moments`."""

    def __init__(self, mesh: BoxMesh, images: Any) -> None:
        self._cubes, self._volume = mesh.cubes((5,)), mesh.box.cell_volume
        a, b, da, db = (fem.Function(images) for _ in range(4))
        self._pair, self._directions = (a, b), (da, db)
        self._weights = fem.Function(self._cubes.space)

        def against(window: Any) -> Any:
            return ufl.inner(ufl.as_vector(misfit.moments(a, b)), window) * mesh.dx

        means = against(ufl.TestFunction(self._cubes.space))
        self._means = compiled(means)
        self._changes = compiled(ufl.derivative(means, a, da) + ufl.derivative(means, b, db))
        self._partials = [compiled(ufl.derivative(against(self._weights), u)) for u in (a, b)]

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        for function, state in zip(self._pair, inputs, strict=True):
            set_owned(function, state[0])
        return self._by_cube(self._means)

    def tangent(self, directions: Partials) -> NDArray:
        for function, state in zip(self._directions, directions, strict=True):
            function.x.array[:] = 0
            if state is not None:
                set_owned(function, state[0])
        return self._by_cube(self._changes)

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        self._cubes.assign(self._weights, np.moveaxis(cotangent, 1, -1) / self._volume)
        return [owned_vector(form)[None] for form in self._partials]

    def _by_cube(self, form: fem.Form) -> NDArray:
        return np.ascontiguousarray(np.moveaxis(self._cubes.assemble(form), -1, 1)) / self._volume


class Roughness:
    """See `ImageSpace.roughness`."""

    def __init__(
        self, mesh: BoxMesh, velocities: Lattice, beta: float, density: Callable[..., Any] | None
    ) -> None:
        self._mesh, self._velocities, self._beta = mesh, velocities, beta
        self._v, self._direction = (fem.Function(velocities.space) for _ in range(2))
        dx = mesh.vertex_dx
        form = density(self._v) * dx if density else regularisation.h1_seminorm(self._v, dx)
        self._first = ufl.derivative(form, self._v)
        self._value, self._partials = compiled(form), compiled(self._first)

    def __call__(self, inputs: Sequence[NDArray]) -> float:
        self._velocities.assign(self._v, np.moveaxis(inputs[0], 2, -1))
        return self._beta * self._mesh.total(self._value)

    def gradient(self, wanted: Sequence[bool]) -> Partials:
        return self._assembled(self._partials)

    def curvature(self, directions: Partials, wanted: Sequence[bool]) -> Partials:
        assert directions[0] is not None
        self._velocities.assign(self._direction, np.moveaxis(directions[0], 2, -1))
        return self._assembled(self._second)

    @cached_property
    def _second(self) -> fem.Form:
        return compiled(ufl.derivative(self._first, self._v, self._direction))

    def _assembled(self, form: fem.Form) -> Partials:
        return [self._beta * np.moveaxis(self._velocities.assemble(form), -1, 2)]


class Compression:
    """See `ImageSpace.compression`."""

    def __init__(
        self,
        mesh: BoxMesh,
        velocities: Lattice,
        beta: float,
        length: float,
        offset: NDArray | None,
        stiffness: NDArray | None,
    ) -> None:
        self._mesh, self._velocities = mesh, velocities
        cubes = mesh.cubes()
        self._v = fem.Function(velocities.space)
        self._w, self._multiplier = fem.Function(cubes.space), fem.Function(cubes.space)
        centres = fem.Function(mesh.cubes((mesh.box.dimension,)).space)
        centres.x.array[:] = mesh.coordinates(centres.function_space).ravel()
        q = ufl.TestFunction(cubes.space)
        self._volumes = owned_vector(compiled(q * mesh.dx))
        self._offset: Any = 0.0
        if offset is not None:
            self._offset = cubes.function(offset).x.array[: len(self._volumes)].copy()

        weight, ell = (fem.Constant(mesh.mesh, float(x)) for x in (beta, length))
        local = fem.Function(cubes.space) if stiffness is None else cubes.function(stiffness)
        norm = weight * regularisation.h1_norm(self._w, centres, ell, mesh.dx, mesh.dS)
        norm += regularisation.incompressibility(self._w, local) * mesh.dx
        self._value, self._partials = compiled(norm), compiled(ufl.derivative(norm, self._w))
        self._source = compiled(regularisation.divergence(self._v, q, mesh.dx))
        u = ufl.TestFunction(velocities.space)
        self._transposed = compiled(regularisation.divergence(u, self._multiplier, mesh.dx))

    def __call__(self, inputs: Sequence[NDArray]) -> float:
        self._gradient = self._derivative(inputs[0], self._offset)
        return self._mesh.total(self._value)

    def gradient(self, wanted: Sequence[bool]) -> Partials:
        return [self._gradient]

    def curvature(self, directions: Partials, wanted: Sequence[bool]) -> Partials:
        assert directions[0] is not None
        return [self._derivative(directions[0], 0.0)]

    def _derivative(self, v: NDArray, offset: Any) -> NDArray:
        self._velocities.assign(self._v, np.moveaxis(v, 2, -1))
        set_owned(self._w, owned_vector(self._source) / self._volumes - offset)
        set_owned(self._multiplier, owned_vector(self._partials) / self._volumes)
        return np.moveaxis(self._velocities.assemble(self._transposed), -1, 2)

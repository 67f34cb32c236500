"""Midpoint steps with the assembled matrix of `forms.transport`, and UFL's derivatives of it."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from numpy.typing import NDArray
from ufl.algorithms.check_arities import ArityMismatch

from fem_sibia.backends.assembled.lattice import BoxMesh, Lattice, compiled, owned_vector, set_owned
from fem_sibia.errors import InputError
from fem_sibia.forms import transport as forms

_BATCH = 8
"""Stages whose derivatives by the velocity are assembled together, sharing the geometry."""


class TimeScheme:
    """See `TransportScheme`."""

    def __init__(
        self,
        mesh: BoxMesh,
        images: Any,
        velocities: Lattice,
        epsilon: float,
        flux: Callable[..., Any] | None,
    ) -> None:
        self._mesh, self._images, self._velocities = mesh, images, velocities
        self._flux = flux or partial(
            forms.upwind_flux, epsilon=fem.Constant(mesh.mesh, float(epsilon))
        )
        self._v = fem.Function(velocities.space)
        trial, test = ufl.TrialFunction(images), ufl.TestFunction(images)
        try:
            self._operator: Any = compiled(self._transport(trial, test))
        except ArityMismatch:
            raise InputError("your flux must be linear in the image") from None
        self._matrix: Any = petsc.create_matrix(self._operator)
        self._x, self._y = self._matrix.createVecRight(), self._matrix.createVecLeft()

        # The mass matrix has the same block for every cell, since all have the same volume.
        self._cells = images.dofmap.list[: self._x.local_size // images.dofmap.list.shape[1]]
        mass = fem.assemble_matrix(compiled(forms.mass(trial, test, mesh.dx))).to_scipy()
        blocks = [mass[cell][:, cell].toarray() for cell in self._cells[:1]]
        # On a coarse box, a rank may have no cell.
        self._inverse_mass = np.linalg.inv(mesh.box.comm.allreduce(blocks)[0])

        self._pending: list[tuple[NDArray, NDArray]] = []
        self._sum: Any = 0.0

    def set_velocity(self, velocity: NDArray, factor: float, dt: float) -> None:
        self._factor, self._dt = factor, dt
        self._velocities.assign(self._v, factor * np.moveaxis(velocity, 2, -1))
        self._matrix.zeroEntries()
        petsc.assemble_matrix(self._matrix, self._operator)
        self._matrix.assemble()

    def refresh(self, state: NDArray) -> None:
        """PETSc's matrix fetches the ghosts itself."""

    def step(self, state: NDArray, out: NDArray) -> None:
        for u, after in zip(state, out, strict=True):
            after[:] = u + self._dt * self._rate(self._middle(u))

    def set_direction(self, direction: NDArray) -> None:
        self._velocities.assign(self._tangent[2], self._factor * np.moveaxis(direction, 2, -1))

    def step_tangent(self, state: NDArray, tangent: NDArray, out: NDArray) -> None:
        for u, du, after in zip(state, tangent, out, strict=True):
            d_middle = self._middle(du) + self._dt / 2 * self._perturbed_rate(u)
            change = self._rate(d_middle) + self._perturbed_rate(self._middle(u))
            after[:] = du + self._dt * change

    def step_adjoint(
        self, state: NDArray, adjoint: NDArray, out: NDArray | None, gradient: bool
    ) -> None:
        for c, (u, after) in enumerate(zip(state, adjoint, strict=True)):
            second = self._dt * self._solve_mass(after)
            middle = self._multiply(second, transposed=True)
            first = self._dt / 2 * self._solve_mass(middle)
            if out is not None:
                out[c] = after + middle + self._multiply(first, transposed=True)
            if gradient:
                self._pending += [(self._middle(u), second), (u.copy(), first)]
                if len(self._pending) == _BATCH:
                    self._assemble_pending()

    def take_gradient(self) -> NDArray:
        if self._pending:
            self._assemble_pending()
        total, self._sum = self._sum * self._mesh.box.interior()[..., None], 0.0
        return np.ascontiguousarray(np.moveaxis(self._factor * total, -1, 2))

    def _transport(self, phi: Any, psi: Any) -> ufl.Form:
        return forms.transport(phi, psi, self._v, self._flux, self._mesh.dx, self._mesh.dS)

    @cached_property
    def _tangent(self) -> tuple[fem.Form, fem.Function, fem.Function]:
        phi, direction = fem.Function(self._images), fem.Function(self._velocities.space)
        form = self._transport(phi, ufl.TestFunction(self._images))
        return compiled(ufl.derivative(form, self._v, direction)), phi, direction

    @cached_property
    def _gradient(self) -> tuple[fem.Form, list[fem.Function]]:
        phi, psi = (fem.Function(self._mesh.images((_BATCH,))) for _ in range(2))
        form = sum(self._transport(phi[n], psi[n]) for n in range(_BATCH))
        return compiled(ufl.derivative(form, self._v)), [phi, psi]

    def _assemble_pending(self) -> None:
        form, functions = self._gradient
        for function, stages in zip(functions, zip(*self._pending, strict=True), strict=True):
            set_owned(
                function, np.pad(np.column_stack(stages), ((0, 0), (0, _BATCH - len(stages))))
            )
        self._pending.clear()
        self._sum += self._velocities.assemble(form)

    def _multiply(self, values: NDArray, transposed: bool = False) -> NDArray:
        self._x.array[:] = values
        (self._matrix.multTranspose if transposed else self._matrix.mult)(self._x, self._y)
        return self._y.array.copy()

    def _solve_mass(self, values: NDArray) -> NDArray:
        out = np.empty_like(values)
        out[self._cells] = values[self._cells] @ self._inverse_mass
        return out

    def _rate(self, u: NDArray) -> NDArray:
        return self._solve_mass(self._multiply(u))

    def _middle(self, u: NDArray) -> NDArray:
        return u + self._dt / 2 * self._rate(u)

    def _perturbed_rate(self, u: NDArray) -> NDArray:
        form, phi, _ = self._tangent
        set_owned(phi, u)
        return self._solve_mass(owned_vector(form))

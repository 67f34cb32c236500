"""Pointwise forms as the `Operator` and the `Functional` that the tape records."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from ufl.core.expr import Expr

from fem_sibia.backends.interface import Partials
from fem_sibia.backends.pointwise.kernel import Kernel, Values, cotangent, direction

Input = str | Sequence[str]
"""The symbol that an input stands for, or those that it holds along its first axis."""


class Packing(NamedTuple):
    """How one array holds several quantities."""

    views: Callable[[NDArray], Iterable[NDArray]]
    """Returns a view (X, Y, Z) of each quantity in such an array."""
    zeros: Callable[[], NDArray]
    """Returns a new array of this kind."""


class Rows(NamedTuple):
    """Restricts a form to the `spans` (X, Y, 2) of packed arrays, as `Kernel` takes them.

    Results are then the form's own buffers, and are zero outside the spans.
    """

    spans: NDArray
    inputs: Sequence[Packing]
    result: Packing | None = None


class _Form:
    """A kernel, with the inputs that vary and the values of its other symbols.

    An input with no axes is one number, the same on all ranks. Derivatives by it are summed over
    the points and over `comm`, so weights and cotangents must be zero at other ranks' points.
    """

    def __init__(
        self,
        kernel: Kernel,
        inputs: Sequence[Input],
        given: Values,
        comm: MPI.Comm,
        rows: Rows | None,
    ) -> None:
        self._kernel, self._inputs, self._comm = kernel, inputs, comm
        self._rows, self._spans = rows, rows.spans if rows else None
        self._buffers: dict[Any, NDArray] = {}
        self._given = {name: given[name] for name in kernel.names if name in given}

    def _typed(self, x: Any) -> Any:
        return np.ascontiguousarray(x, self._dtype) if np.ndim(x) else x

    def _named(self, arrays: Partials) -> dict[str, Any]:
        named: dict[str, Any] = {}
        for n, array in enumerate(arrays):
            if array is not None:
                named |= self._parts(n, self._typed(array))
        return named

    def _parts(self, n: int, array: Any) -> dict[str, Any]:
        """The symbols in an array like input n. Rows leave out those that the form ignores."""
        names = self._inputs[n]
        if self._rows:
            views = zip(names, self._rows.inputs[n].views(array), strict=True)
            return {name: view for name, view in views if name in self._kernel.names}
        return {names: array} if isinstance(names, str) else dict(zip(names, array, strict=True))

    def _buffer(self, purpose: Any, packing: Packing) -> NDArray:
        if purpose not in self._buffers:
            self._buffers[purpose] = packing.zeros()
        return self._buffers[purpose]

    def _set(self, inputs: Sequence[NDArray]) -> None:
        """The first array, of the inputs or else of the given values, sets the precision."""
        arrays = (x for x in (*inputs, *self._given.values()) if np.ndim(x))
        self._dtype = next(arrays, np.zeros(0)).dtype
        self._given = {name: self._typed(x) for name, x in self._given.items()}
        self._values = self._given | self._named(inputs)
        self._shapes = [np.shape(x) for x in inputs]

    def _partials(
        self, derive: Any, values: Values, wanted: Sequence[bool], more: int = 0
    ) -> tuple[Partials, list[float]]:
        """Run `derive(*names)`, whose outputs are those derivatives and then `more` sums."""
        partials: list[NDArray | None] = [None] * len(wanted)
        out: dict[str, NDArray] = {}
        for n in np.flatnonzero(wanted):
            if self._rows:
                partials[n] = self._buffer((derive.__name__, n), self._rows.inputs[n])
            else:
                partials[n] = np.empty(self._shapes[n], self._dtype if self._shapes[n] else float)
            out |= self._parts(n, partials[n])
        stored = [x if x.ndim else None for x in out.values()] + [None] * more
        sums = self._total(derive(*out)(values, stored, self._dtype, self._spans))
        for number in (x for x in out.values() if not x.ndim):
            number[...] = sums.pop(0)
        return partials, sums

    def _total(self, sums: list[float]) -> list[float]:
        return self._comm.allreduce(np.array(sums)).tolist() if self._comm.size > 1 else sums

    def _directions(self, directions: Partials) -> tuple[list[str], Values]:
        named = self._named(directions)
        return list(named), self._values | {direction(n): x for n, x in named.items()}


class PointwiseOperator(_Form):
    """The inputs → an expression at each point, or a list of them along a new first axis.

    With `summed`, the result is the one expression's sum over the points of all ranks.
    """

    def __init__(
        self,
        outputs: Expr | Sequence[Expr],
        inputs: Sequence[Input],
        given: Values | None = None,
        comm: MPI.Comm = MPI.COMM_SELF,
        summed: bool = False,
        rows: Rows | None = None,
    ) -> None:
        self._stack = (len(outputs),) if isinstance(outputs, list | tuple) else ()
        kernel = (
            Kernel.of(*outputs)
            if isinstance(outputs, list | tuple)
            else Kernel.of(cast(Expr, outputs))
        )
        super().__init__(kernel, inputs, given or {}, comm, rows)
        self._summed = summed

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        self._set(inputs)
        return self._evaluate(self._kernel, self._values)

    def tangent(self, directions: Partials) -> NDArray:
        names, values = self._directions(directions)
        return self._evaluate(self._kernel.tangent(*names), values)

    def adjoint(self, weight: NDArray, wanted: Sequence[bool]) -> Partials:
        weights: Any = self._typed(weight) if self._stack else [self._typed(weight)]
        if self._rows and self._rows.result:
            weights = self._rows.result.views(weights)
        values = self._values | {cotangent(n): x for n, x in enumerate(weights)}
        return self._partials(self._kernel.adjoint, values, wanted)[0]

    def _evaluate(self, kernel: Kernel, values: Values) -> NDArray:
        if self._rows and self._rows.result:
            out = self._buffer(kernel, self._rows.result)
            kernel(values, list(self._rows.result.views(out)), self._dtype, self._spans)
            return out
        shape = max(map(np.shape, self._values.values()), key=len)
        if self._summed or not shape:
            sums = kernel(values, [None] * self._kernel.count, self._dtype)
            return np.reshape(self._total(sums) if shape else sums, self._stack)
        out = np.empty(self._stack + shape, self._dtype)
        kernel(values, list(out) if self._stack else [out], self._dtype)
        return out


class PointwiseFunctional(_Form):
    """The sum of a density over the points of all ranks. One pass gives its gradient too."""

    def __init__(
        self,
        density: Expr,
        inputs: Sequence[Input],
        given: Values | None = None,
        comm: MPI.Comm = MPI.COMM_SELF,
        rows: Rows | None = None,
    ) -> None:
        super().__init__(Kernel.of(density), inputs, given or {}, comm, rows)
        # Packed arrays are large, so a later one's derivative waits until somebody asks for it.
        self._wanted = [n == 0 or not rows for n in range(len(inputs))]

    def __call__(self, inputs: Sequence[NDArray]) -> float:
        self._set(inputs)
        return self._evaluate()

    def gradient(self, wanted: Sequence[bool]) -> Partials:
        if np.greater(wanted, self._wanted).any():
            self._wanted = np.logical_or(wanted, self._wanted).tolist()
            self._evaluate()
        return self._gradient

    def curvature(self, directions: Partials, wanted: Sequence[bool]) -> Partials:
        self._directed, values = self._directions(directions)
        return self._partials(self._second_derivative, values, wanted, 1)[0]

    def _evaluate(self) -> float:
        derive = self._kernel.gradient
        self._gradient, (value,) = self._partials(derive, self._values, self._wanted, 1)
        return value

    def _second_derivative(self, *names: str) -> Kernel:
        return self._kernel.gradient(*names).tangent(*self._directed)

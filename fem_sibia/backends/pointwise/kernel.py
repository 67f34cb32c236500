"""A pointwise form as a compiled kernel, and the kernels of its derivatives."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from numpy.typing import DTypeLike, NDArray
from ufl.algorithms import expand_derivatives
from ufl.algorithms.signature import compute_expression_signature
from ufl.core.expr import Expr

from fem_sibia.backends.pointwise import generation
from fem_sibia.backends.pointwise.symbols import DOMAIN, Symbol, names_in, symbol
from fem_sibia.runtime import pool
from fem_sibia.runtime.native import Generated, Library, address

Values = Mapping[str, Any]
"""For each symbol's name, an array with an entry for each point, or one number for all."""

_DECLARATION = (
    "void run(long, long, const void *, long, void **, const long *, const double *, void *);"
)
_BLOCK = 2048
"""As in loop.c."""
FLAGS = (
    *("-O3", "-fno-math-errno", "-fno-trapping-math", "-fno-signed-zeros", "-fassociative-math"),
    "-freciprocal-math",
    # This shows glibc's vector functions. -ffast-math would too, but it assumes away NaN, and
    # changes the floating-point flags of the process that loads the kernel.
    "-D__FAST_MATH__",
)
_GENERATOR = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.*")))
).hexdigest()
"""Part of every kernel's key in the cache, so that a change to this compiler takes effect."""


def direction(name: str) -> str:
    """The name under which a tangent takes the change of an input."""
    return f"{name}'"


def cotangent(output: int) -> str:
    """The name under which an adjoint takes the weight of an output."""
    return f"*{output}"


class Kernel:
    """Scalar UFL expressions of symbols, evaluated together at each point of some arrays.

    Nothing is differentiated or generated unless the cache lacks the compiled kernel.
    """

    def __init__(
        self, key: str, names: Sequence[str], count: int, outputs: Callable[[], list[Expr]]
    ) -> None:
        self.key, self.names, self.count, self._make_outputs = key, tuple(names), count, outputs
        self._derived: dict[tuple[str, ...], Kernel] = {}
        self._compiled: dict[tuple[Any, ...], Any] = {}

    @staticmethod
    def of(*outputs: Expr | float) -> "Kernel":
        """The one kernel of these expressions in this process."""
        expressions, names = [ufl.as_ufl(x) for x in outputs], names_in(*outputs)
        key = " ".join(map(_signature, expressions))
        if key not in _KERNELS:
            _KERNELS[key] = Kernel(
                key, names, len(outputs), lambda: list(map(expand_derivatives, expressions))
            )
        return _KERNELS[key]

    @cached_property
    def outputs(self) -> list[Expr]:
        return self._make_outputs()

    def tangent(self, *names: str) -> "Kernel":
        """The change of each output, for the `direction` of each of these inputs."""

        def derive() -> list[Any]:
            changes = [(symbol(name), symbol(direction(name))) for name in names]
            return [sum(derivative(y, x) * dx for x, dx in changes) for y in self.outputs]

        return self._derive(("tangent", *names), map(direction, names), self.count, derive)

    def adjoint(self, *names: str) -> "Kernel":
        """The derivative by each of these inputs of the outputs, weighted by their `cotangent`."""
        weights = [cotangent(n) for n in range(self.count)]

        def derive() -> list[Any]:
            pairs = list(zip(self.outputs, map(symbol, weights), strict=True))
            return [sum(derivative(y, symbol(x)) * w for y, w in pairs) for x in names]

        return self._derive(("adjoint", *names), weights, len(names), derive)

    def gradient(self, *names: str) -> "Kernel":
        """The derivative of the only output by each of these inputs, and then that output."""

        def derive() -> list[Any]:
            (output,) = self.outputs
            return [*(derivative(output, symbol(name)) for name in names), output]

        return self._derive(("gradient", *names), (), len(names) + 1, derive)

    def generated(self, names: Sequence[str]) -> Generated:
        """The C function `evaluate(in, out)`, for a sweep to include. `names` orders `in`."""
        return Generated(
            repr((_GENERATOR, self.key, names)),
            lambda dtype: generation.c_function(self.outputs, names, dtype),
        )

    def __call__(
        self,
        values: Values,
        out: Sequence[NDArray | None],
        dtype: DTypeLike = np.float64,
        spans: NDArray | None = None,
    ) -> list[float]:
        """Write each output into its array of `out`. Return this rank's sums of those with None.

        The arrays have one size and the type `dtype`, and an output may be an input too. They are
        contiguous, or with `spans` (X, Y, 2) they are views (X, Y, Z), of which each row is
        evaluated from its span's start up to its end. With no array at all there is one point.
        """
        arrays, numbers, is_array = [], [], []
        for name in self.names:
            value = values[name]
            is_array.append(getattr(value, "ndim", 0) > 0)
            if is_array[-1]:
                arrays.append(value)
            else:
                numbers.append(float(value))
        stored = [x is not None for x in out]
        arrays += [x for x in out if x is not None]
        dtype, summed = np.dtype(dtype), stored.count(False)
        if (variant := (dtype, *is_array, *stored)) not in self._compiled:
            self._compiled[variant] = self._compile(dtype, tuple(is_array), tuple(stored))
        run, layout = self._compiled[variant].run, _layout(arrays, dtype, spans)

        def part(ends: tuple[int, int]) -> NDArray:
            sums = np.zeros(summed)
            run(*ends, address(spans), *layout, numbers, address(sums))
            return sums

        rows = -(-layout[0] // _BLOCK) if spans is None else spans.size // 2
        first, *others = pool.spread(part, rows, len(arrays) and len(arrays) * arrays[0].size)
        return sum(others, first).tolist()

    def _derive(
        self,
        what: tuple[str, ...],
        more: Iterable[str],
        count: int,
        outputs: Callable[[], list[Expr]],
    ) -> "Kernel":
        if what not in self._derived:
            self._derived[what] = Kernel(f"{self.key}{what}", [*self.names, *more], count, outputs)
        return self._derived[what]

    def _compile(self, dtype: np.dtype, is_array: Sequence[bool], stored: Sequence[bool]) -> Any:
        inputs = [self.names[n] for n in np.argsort(np.logical_not(is_array), kind="stable")]
        order = np.argsort(np.logical_not(stored), kind="stable")
        counts = {"ARRAYS": sum(is_array), "NUMBERS": len(inputs) - sum(is_array)}
        counts |= {"STORED": sum(stored), "SUMMED": len(stored) - sum(stored)}
        sorted_outputs = Kernel(
            f"{self.key}{stored}", inputs, self.count, lambda: [self.outputs[n] for n in order]
        )
        flags = [*FLAGS, *(f"-D{name}={count}" for name, count in counts.items())]
        source = Path(__file__).with_name("loop.c")
        return Library(source, _DECLARATION, flags, sorted_outputs.generated(inputs))[dtype]


_KERNELS: dict[str, Kernel] = {}


@lru_cache(1024)
def _signature(expression: Expr) -> str:
    numbering = {DOMAIN: 0} | {symbol(name): name for name in names_in(expression)}
    return compute_expression_signature(expression, numbering)


def derivative(output: Expr, by: Symbol) -> Expr:
    return expand_derivatives(ufl.diff(output, by)) if by.name in names_in(output) else ufl.zero()


def _layout(
    arrays: Sequence[NDArray], dtype: np.dtype, spans: NDArray | None
) -> tuple[int, list[Any], list[int]]:
    """The size, addresses and strides of loop.c, which would read out of bounds of other arrays."""
    for x in arrays:
        if spans is None:
            fits = x.size == arrays[0].size
        else:
            fits = x.shape[:2] == spans.shape[:2] and x.strides[2:] == (x.itemsize,)
        if not fits or x.dtype != dtype:
            raise ValueError(f"a kernel in {dtype} cannot take an array {x.shape} of {x.dtype}")
    if spans is None:
        return arrays[0].size if arrays else 1, [address(x) for x in arrays], []
    strides = [stride for x in arrays for stride in x.strides[:2]]
    return spans.shape[1], [address(x[0, 0]) for x in arrays], strides

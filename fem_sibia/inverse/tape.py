"""Arrays, operators and functionals on pyadjoint's tape: one block for a whole solve.

The tape's Hessian is Gauss–Newton's: functionals give their curvature, and operators only carry
it back through their adjoints.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pyadjoint
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from fem_sibia.backends.interface import Functional, Operator, Partials
from fem_sibia.errors import InputError
from fem_sibia.runtime import pool
from fem_sibia.settings.base import suggestion


class Field(pyadjoint.OverloadedType):
    """This rank's part of an array shared over `comm`. Never changed in place, so never copied."""

    def __init__(self, array: NDArray, comm: MPI.Comm) -> None:
        super().__init__()
        self.array, self.comm = array, comm

    def __add__(self, other: "Field") -> "Field":
        total = np.empty(self.array.shape, np.result_type(self.array, other.array))
        pool.elementwise(np.add, *np.atleast_1d(total, self.array, other.array))
        return Field(total, self.comm)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray:
        return np.array(self.array, dtype, copy=copy)

    def __float__(self) -> float:
        return float(self.array.item())

    def __repr__(self) -> str:
        return f"Field({self.array!r})"

    def like(self, values: ArrayLike) -> "Field":
        """A field of this shape and precision, with a copy of other values, or one number."""
        return Field(np.full(self.array.shape, values, self.array.dtype), self.comm)

    @classmethod
    def _ad_init_object(cls, other: "Field") -> "Field":
        return cls(other.array, other.comm)

    def _ad_init_zero(self, dual: bool = False) -> "Field":
        zero = np.zeros((), self.array.dtype)
        return Field(np.broadcast_to(zero, self.array.shape), self.comm)

    def _ad_copy(self) -> "Field":
        return Field(self.array, self.comm)

    _ad_create_checkpoint = _ad_copy
    _ad_add = __add__

    def _ad_restore_at_checkpoint(self, checkpoint: "Field") -> "Field":
        return checkpoint

    def _ad_convert_riesz(self, value: "Field", riesz_map: Any = None) -> "Field":
        return value  # controls are scaled so that their inner product is the Euclidean one

    def _ad_mul(self, factor: float) -> "Field":
        return Field(np.asarray(self.array * float(factor)), self.comm)

    def _ad_dot(self, other: "Field") -> float:
        return self.comm.allreduce(float(np.sum(self.array * other.array, dtype=np.float64)))

    def _ad_dim(self) -> int:
        return self.comm.allreduce(self.array.size)

    @staticmethod
    def _ad_to_list(field: "Field") -> list[float]:
        """The entries of all ranks, for SciPy's optimisers, which every rank runs alike."""
        return np.concatenate(field.comm.allgather(field.array.ravel())).tolist()

    @staticmethod
    def _ad_assign_numpy(field: "Field", source: NDArray, offset: int) -> tuple["Field", int]:
        sizes = field.comm.allgather(field.array.size)
        own = source[offset + sum(sizes[: field.comm.rank]) :][: field.array.size]
        return field.like(np.reshape(own, field.array.shape)), offset + sum(sizes)

    def _ad_to_petsc(self, vec: Any = None) -> Any:
        from petsc4py import PETSc

        if vec is None:
            vec = PETSc.Vec().createMPI((self.array.size, None), comm=self.comm)  # type: ignore
        vec.array_w[:] = self.array.ravel()
        return vec

    def _ad_from_petsc(self, vec: Any) -> None:
        self.array = vec.array_r.astype(self.array.dtype).reshape(self.array.shape)


class _Block(pyadjoint.Block):
    def __init__(self, inputs: Sequence[Field]) -> None:
        super().__init__()
        self._comms = [field.comm for field in inputs]
        for field in inputs:
            self.add_dependency(field)

    def record(self, output: Any) -> Any:
        pyadjoint.get_working_tape().add_block(self)
        self.add_output(output.create_block_variable())
        return output

    def wanted(self, relevant: Sequence[tuple[int, Any]]) -> list[bool]:
        return [n in dict(relevant) for n in range(len(self._comms))]

    def evaluate_adj_component(
        self, inputs: Any, adj_inputs: Any, variable: Any, idx: int, prepared: Any = None
    ) -> Field:
        return Field(prepared[idx], self._comms[idx])

    def evaluate_hessian_component(
        self,
        inputs: Any,
        hessian_inputs: Any,
        adj_inputs: Any,
        variable: Any,
        idx: int,
        relevant: Any,
        prepared: Any = None,
    ) -> Field:
        return Field(prepared[idx], self._comms[idx])


class _OperatorBlock(_Block):
    def __init__(self, operator: Operator, inputs: Sequence[Field], comm: MPI.Comm) -> None:
        super().__init__(inputs)
        self._operator, self._comm = operator, comm

    def recompute_component(self, inputs: Sequence[Field], *_: Any) -> Field:
        return Field(self._operator([field.array for field in inputs]), self._comm)

    def evaluate_tlm_component(self, inputs: Any, directions: Any, *_: Any) -> Field:
        return Field(self._operator.tangent(_arrays(directions)), self._comm)

    def prepare_evaluate_adj(self, inputs: Any, cotangents: Any, relevant: Any) -> Partials:
        return self._operator.adjoint(cotangents[0].array, self.wanted(relevant))

    def prepare_evaluate_hessian(
        self, inputs: Any, hessian_inputs: Any, adj_inputs: Any, relevant: Any
    ) -> Partials:
        return self._operator.adjoint(hessian_inputs[0].array, self.wanted(relevant))


Term = tuple[Functional, Sequence[Field]]


class _SumBlock(_Block):
    """The objective itself, so the adjoint that reaches it is 1."""

    def __init__(self, terms: Sequence[Term]) -> None:
        super().__init__([field for _, inputs in terms for field in inputs])
        ends = np.cumsum([len(inputs) for _, inputs in terms])
        self._terms = [
            (functional, slice(end - len(inputs), end))
            for (functional, inputs), end in zip(terms, ends, strict=True)
        ]
        self.values: list[float] = []

    def recompute_component(self, inputs: Sequence[Field], *_: Any) -> Any:
        arrays = [field.array for field in inputs]
        self.values = [functional(arrays[part]) for functional, part in self._terms]
        return pyadjoint.AdjFloat(sum(self.values))

    def evaluate_tlm_component(self, *_: Any) -> Any:
        """No Hessian needs this tangent; `Objective.tlm` has it from the gradient."""
        return pyadjoint.AdjFloat(np.nan)

    def prepare_evaluate_adj(self, inputs: Any, cotangents: Any, relevant: Any) -> Partials:
        return self._each(relevant, lambda functional, _, wanted: functional.gradient(wanted))

    def prepare_evaluate_hessian(
        self, inputs: Any, hessian_inputs: Any, adj_inputs: Any, relevant: Any
    ) -> Partials:
        directions = _arrays([variable.tlm_value for variable in self.get_dependencies()])
        return self._each(relevant, lambda f, part, wanted: f.curvature(directions[part], wanted))

    def _each(self, relevant: Any, derive: Callable[..., Partials]) -> Partials:
        wanted, partials = self.wanted(relevant), list[NDArray | None]()
        for functional, part in self._terms:
            needed = wanted[part]
            partials += derive(functional, part, needed) if any(needed) else [None] * len(needed)
        return partials


def _arrays(fields: Sequence[Field | None]) -> Partials:
    return [None if field is None else field.array for field in fields]


def apply(operator: Operator, *inputs: Field, comm: MPI.Comm | None = None) -> Field:
    """Run an operator inside an `Objective`. The result is shared over `comm`, or like input 0."""
    block = _OperatorBlock(operator, inputs, inputs[0].comm if comm is None else comm)
    return block.record(block.recompute_component(inputs))


class Objective(pyadjoint.ReducedFunctional):
    """The sum of the terms that `build(*controls)` returns, recorded once on a tape of its own."""

    def __init__(self, build: Callable[..., Sequence[Term]], *controls: Field) -> None:
        tape = pyadjoint.Tape()
        with pyadjoint.set_working_tape(tape):
            marked = [pyadjoint.Control(field._ad_copy()) for field in controls]
            terms = build(*(control.control for control in marked))
            self._sum = _SumBlock(terms)
            self._value = self._sum.recompute_component([f for _, inputs in terms for f in inputs])
            super().__init__(self._sum.record(self._value), marked, tape=tape)
        self._point: list[NDArray] | None = [field.array for field in controls]
        self._derivative: Any = None

    @property
    def terms(self) -> list[float]:
        """Each term's value at the last point."""
        return self._sum.values

    def __call__(self, values: Field | Sequence[Field]) -> float:
        """TAO asks again at the point where the tape was recorded or last left."""
        fields = [values] if isinstance(values, Field) else list(values)
        point = [field.array for field in fields]
        same = self._point is not None and all(map(_equal, point, self._point))
        if not all(field.comm.allreduce(same, MPI.LAND) for field in fields):
            self._point = self._derivative = None
            self._value = super().__call__(fields)
            self._point = point
        return float(self._value)

    def derivative(self, adj_input: float = 1.0, apply_riesz: bool = False) -> list[Field]:
        if self._derivative is None:
            self._derivative = super().derivative()
        return [field._ad_mul(adj_input) if adj_input != 1 else field for field in self._derivative]

    def tlm(self, directions: Sequence[Field]) -> float:
        return sum(g._ad_dot(d) for g, d in zip(self.derivative(), directions, strict=True))

    def close(self) -> None:
        """Free the solves' arrays now; the tape's cycles would keep them for the collector."""
        blocks = self.tape.get_blocks()
        for variable in {v for b in blocks for v in (*b.get_dependencies(), *b.get_outputs())}:
            variable.output.clear_block_variable()  # it may go on to serve another tape
            vars(variable).clear()
        for block in blocks:
            vars(block).clear()
        blocks.clear()


def _equal(a: NDArray, b: NDArray) -> bool:
    return np.array_equal(a.flat[:99], b.flat[:99]) and np.array_equal(a, b)


class NamedObjective(Objective):
    """An objective for callers: a `pyadjoint.ReducedFunctional` whose controls have names.

    A point is a list with a value for each control, or a mapping from some of their names to
    values, in which case the others keep their present ones. A value is a number, an array or a
    `Field`. With several ranks, every method is collective.

    Attributes:
        names: The name of each of the `controls`, in their order.
        bounds: The controls' lower and upper bounds, as `pyadjoint.minimize` takes them.
    """

    def __init__(
        self,
        build: Callable[[dict[str, Field]], Sequence[Term]],
        controls: Mapping[str, Field],
        bounds: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    ) -> None:
        self.names = list(controls)
        super().__init__(lambda *x: build(dict(zip(controls, x, strict=True))), *controls.values())
        ends = [(bounds or {}).get(name, (-np.inf, np.inf)) for name in controls]
        # NumPy would unpack the fields of a plain list.
        self.bounds = np.empty((2, len(controls)), object)
        for side, n in np.ndindex(self.bounds.shape):
            self.bounds[side, n] = self.controls[n].control.like(ends[n][side])

    @property
    def values(self) -> dict[str, NDArray]:
        """A copy of each control's present value."""
        pairs = zip(self.names, self.controls, strict=True)
        return {name: np.array(control.tape_value()) for name, control in pairs}

    def point(self, values: Any = None) -> list[Field]:
        """A point or a direction as pyadjoint's functions take it. By default the present point."""
        if values is None or isinstance(values, Mapping):
            present = self.values
            for name in set(values or ()) - set(present):
                raise InputError(f"there is no control '{name}'; {suggestion(name, present)}")
            values = list((present | dict(values or {})).values())
        values = values if isinstance(values, list | tuple) else [values]
        shapes = {n: x.control.array.shape for n, x in zip(self.names, self.controls, strict=True)}
        try:
            return [x.control.like(y) for x, y in zip(self.controls, values, strict=True)]
        except ValueError:
            raise InputError(f"a point needs a value for each control, of {shapes}") from None

    def __call__(self, values: Any) -> float:
        """The objective at a point, which becomes the present one."""
        point = self.point(values)
        for control, value in zip(self.controls, point, strict=True):
            control.update(value)
        super().__call__(point)
        return self.scale * sum(self.terms)

    def derivative(self, adj_input: float = 1.0, apply_riesz: bool = False) -> list[Field]:
        """The partial derivatives by the entries of each control, at the point evaluated last."""
        return [x.like(x.array * (adj_input * self.scale)) for x in super().derivative()]

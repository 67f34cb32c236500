"""Public functions and problems: loaded when they are called, and good guests of their caller."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, cached_property
from importlib import import_module
from typing import Any, cast, get_args

from fem_sibia.runtime import guest
from fem_sibia.runtime.journal import keeping_journal
from fem_sibia.runtime.ranks import several, world

MODULES = {
    "TumorProblem": "tumor.tumor_problem",
    "CoupledProblem": "tumor.coupled_problem",
    "compare": "compare.command",
    "couple": "tumor.couple",
    "demo": "demo",
    "plan": "plan.command",
    "cohort": "plan.cohort",
    "evaluate": "evaluate",
    "fit": "tumor.fit",
    "forecast": "forecast.command",
    "grow": "tumor.grow",
    "register": "register",
    "TransportProblem": "transport.problem",
    "warp": "warp",
    "margin": "margin.command",
    "mesh": "mesh.command",
    "transfer": "transfer.command",
}
"""The module of `workflows` that defines each public function, and each problem's class."""
_SOLVERS = ("compare", "couple", "demo", "fit", "forecast", "grow", "mesh", "plan", "register")
"""Importing one of these starts PETSc, which has to wait for the communicator."""


@contextmanager
def as_guest() -> Iterator[None]:
    """The conditions under which we compute in a caller's process.

    Decorate each method of a problem that computes with `@as_guest()`.
    """
    guest.refuse_after_fork()
    with guest.own_threads():
        yield


class Function:
    def __init__(self, name: str) -> None:
        self.__name__ = self.__qualname__ = name
        self.__module__ = "fem_sibia"

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        guest.refuse_after_fork()
        with guest.keeping_signal_handlers(), guest.without_collection():
            comm = world() if options.get("comm") is None else options["comm"]
            # Only rank 0 aligns a margin's scans, and alone it could not start PETSc for all.
            if self._solves or (self.__name__ == "margin" and several(comm)):
                guest.start_petsc(comm)
            given = self.__signature__.bind(*arguments, **options).arguments
        if given.get("settings") is not None:
            hint = self.__signature__.parameters["settings"].annotation
            get_args(hint)[0].require_instance(given["settings"])
        with ExitStack() as stack:
            stack.enter_context(keeping_journal())
            stack.enter_context(as_guest())
            return self.__wrapped__(**self._arguments(given, comm, stack))

    @property
    def _solves(self) -> bool:
        return self.__name__ in _SOLVERS

    def _arguments(self, given: dict[str, Any], comm: Any, call: ExitStack) -> dict[str, Any]:
        """Those for the workflow. What is entered on `call` lasts until it returns."""
        from fem_sibia.io.images.memory import as_files

        given["comm"] = call.enter_context(guest.own_communicator(comm))
        return call.enter_context(as_files(given))

    @cached_property
    def __wrapped__(self) -> Callable[..., Any]:
        with guest.keeping_signal_handlers():
            module = import_module(f"{__package__}.{MODULES[self.__name__]}")
            return getattr(module, self.__name__)

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.__wrapped__)

    def __getattribute__(self, name: str) -> Any:
        return self.__wrapped__.__doc__ if name == "__doc__" else super().__getattribute__(name)

    def __get__(self, instance: object, owner: type | None = None) -> "Function":
        """With this, `help` and `inspect` take it for a routine."""
        return self

    def __reduce__(self) -> str:
        return self.__name__

    def __repr__(self) -> str:
        return f"<function fem_sibia.{self.__name__}>"


class Problem(Function):
    """Stands for a problem's class, which cannot be imported before its communicator is known.

    The class gets its images as the caller gave them, and a communicator that outlives the call.
    That is None on a single rank.
    """

    _solves = True

    def _arguments(self, given: dict[str, Any], comm: Any, call: ExitStack) -> dict[str, Any]:
        return given | {"comm": several(comm) and _lasting_duplicate(comm)}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.__wrapped__, name)

    def __instancecheck__(self, instance: object) -> bool:
        return isinstance(instance, cast(type, self.__wrapped__))

    def __repr__(self) -> str:
        return f"<class fem_sibia.{self.__name__}>"


def _lasting_duplicate(comm: Any) -> Any:
    """One for all problems on a communicator, because MPI has only a few thousand to give."""
    if comm.Get_attr(_duplicate_key()) is None:
        comm.Set_attr(_duplicate_key(), comm.Dup())
    return comm.Get_attr(_duplicate_key())


@cache
def _duplicate_key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval()


function, problem = cache(Function), cache(Problem)

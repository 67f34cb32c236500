"""A workflow as a public function: loaded when it is called, and a good guest of its caller."""

import inspect
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, cached_property
from importlib import import_module
from typing import Any, get_args

from fem_sibia.runtime import guest
from fem_sibia.runtime.journal import keeping_journal
from fem_sibia.runtime.ranks import several, world

MODULES = {
    "couple": "tumor.couple",
    "demo": "demo",
    "plan": "plan.command",
    "cohort": "plan.cohort",
    "evaluate": "evaluate",
    "fit": "tumor.fit",
    "forecast": "forecast.command",
    "grow": "tumor.grow",
    "register": "register",
    "warp": "warp",
    "margin": "margin.command",
    "mesh": "mesh.command",
    "transfer": "transfer.command",
}
_SOLVERS = ("couple", "demo", "fit", "forecast", "grow", "mesh", "plan", "register")
"""Importing one of these starts PETSc, which has to wait for the communicator."""


class Function:
    def __init__(self, name: str) -> None:
        self.__name__ = self.__qualname__ = name
        self.__module__ = "fem_sibia"

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        guest.refuse_after_fork()
        with guest.keeping_signal_handlers(), guest.without_collection():
            from fem_sibia.io.images.memory import as_files

            comm = world() if options.get("comm") is None else options["comm"]
            # Only rank 0 aligns a margin's scans, and alone it could not start PETSc for all.
            if self.__name__ in _SOLVERS or (self.__name__ == "margin" and several(comm)):
                guest.start_petsc(comm)
            given = self.__signature__.bind(*arguments, **options).arguments
        if given.get("settings") is not None:
            hint = self.__signature__.parameters["settings"].annotation
            get_args(hint)[0].require_instance(given["settings"])
        with ExitStack() as stack:
            stack.enter_context(keeping_journal())
            stack.enter_context(guest.own_threads())
            given["comm"] = stack.enter_context(guest.own_communicator(comm))
            return self.__wrapped__(**stack.enter_context(as_files(given)))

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


function = cache(Function)

"""A workflow as a public function: loaded when it is called, and a good guest of its caller."""

import inspect
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property
from importlib import import_module
from typing import Any

from fem_sibia.runtime import guest
from fem_sibia.runtime.journal import keeping_journal
from fem_sibia.runtime.ranks import several


class Function:
    """Importing a workflow that `solves` starts PETSc, which has to wait for the communicator."""

    def __init__(self, name: str, module: str, settings: Callable[[], Any], solves: bool) -> None:
        self.__name__ = self.__qualname__ = name
        self.__module__ = "fem_sibia"
        self._module, self._settings, self._solves = module, settings, solves

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        from fem_sibia.io.images.memory import as_files

        guest.refuse_after_fork()
        with guest.keeping_signal_handlers():
            several(options.get("comm"))
            if self._solves:
                guest.start_petsc(options.get("comm"))
            given = self.__signature__.bind(*arguments, **options).arguments
        if given.get("settings") is not None:
            self._settings().require_instance(given["settings"])
        with ExitStack() as stack:
            stack.enter_context(keeping_journal())
            stack.enter_context(guest.own_threads())
            given["comm"] = stack.enter_context(guest.own_communicator(given.get("comm")))
            return self.__wrapped__(**stack.enter_context(as_files(given)))

    @cached_property
    def __wrapped__(self) -> Callable[..., Any]:
        with guest.keeping_signal_handlers():
            return getattr(import_module(self._module), self.__name__)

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

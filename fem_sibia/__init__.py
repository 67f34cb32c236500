"""Coupled glioma inversion and brain registration with finite elements.

The names in `__all__` are the public interface. Each is imported when first used, so that
importing the package, or asking the command line for help, loads no numerical library.
"""

from importlib import import_module as _import_module
from typing import Any as _Any

from fem_sibia import runtime as _runtime
from fem_sibia.runtime.version import VERSION as _VERSION

__version__ = _VERSION

_EXPORTS = {
    "SibiaError": "errors",
    "InputError": "errors",
    "SolverError": "errors",
    "Result": "io.runs.folder",
    "couple": "workflows.tumor.couple",
    "CoupleSettings": "settings.couple",
    "demo": "workflows.demo",
    "fit": "workflows.tumor.fit",
    "FitSettings": "settings.fit",
    "grow": "workflows.tumor.grow",
    "GrowSettings": "settings.grow",
    "register": "workflows.register",
    "RegisterSettings": "settings.register",
    "warp": "workflows.warp",
    "margin": "workflows.margin.command",
    "MarginSettings": "settings.margin",
    "transfer": "workflows.transfer.command",
    "TransferResult": "workflows.transfer.command",
}
__all__ = list(_EXPORTS)

_runtime.configure()


def __getattr__(name: str) -> _Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module 'fem_sibia' has no attribute {name!r}")
    value = getattr(_import_module(f"fem_sibia.{_EXPORTS[name]}"), name)
    if not isinstance(value, type):
        value = _public(value)
    globals()[name] = value
    return value


def _public(workflow: _Any) -> _Any:
    """A workflow that checks the class of its settings, and keeps a journal of each call."""
    from functools import wraps

    from fem_sibia.runtime.journal import keeping_journal

    settings = f"{workflow.__name__.title()}Settings"

    @wraps(workflow)
    def call(*arguments: _Any, **options: _Any) -> _Any:
        if settings in _EXPORTS and options.get("settings") is not None:
            __getattr__(settings).require_instance(options["settings"])
        with keeping_journal():
            return workflow(*arguments, **options)

    call.__module__ = __name__  # where pickle looks it up, as a pool of processes has it do
    return call


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

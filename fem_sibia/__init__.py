"""Coupled glioma inversion and brain registration with finite elements.

The names in `__all__` are the public interface. Each is imported when first used, so that
importing the package, or asking the command line for help, loads no numerical library, and
changes nothing in the process.
"""

from importlib import import_module as _import_module
from typing import Any as _Any

from fem_sibia.runtime.version import VERSION as _VERSION

__version__ = _VERSION

_EXPORTS = {
    "SibiaError": "errors",
    "InputError": "errors",
    "SolverError": "errors",
    "Result": "io.runs.result",
    "Forms": "settings.forms",
    "couple": "workflows.tumor.couple",
    "CoupleSettings": "settings.couple",
    "demo": "workflows.demo",
    "plan": "workflows.plan.command",
    "cohort": "workflows.plan.cohort",
    "PlanSettings": "settings.plan",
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

_SOLVERS = ("couple", "demo", "fit", "grow", "plan", "register")


def __getattr__(name: str) -> _Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module 'fem_sibia' has no attribute {name!r}")
    module = f"fem_sibia.{_EXPORTS[name]}"
    if name.islower():
        from fem_sibia.workflows.public import Function

        settings = "PlanSettings" if name == "cohort" else f"{name.title()}Settings"
        value = Function(name, module, lambda: __getattr__(settings), name in _SOLVERS)
    else:
        value = getattr(_import_module(module), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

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
    "Parameter": "settings.forms",
    "Species": "settings.forms",
    "Observation": "settings.forms",
    "TumorProblem": "workflows.public",
    "CoupledProblem": "workflows.public",
    "couple": "workflows.public",
    "CoupleSettings": "settings.couple",
    "demo": "workflows.public",
    "plan": "workflows.public",
    "cohort": "workflows.public",
    "PlanSettings": "settings.plan",
    "fit": "workflows.public",
    "FitSettings": "settings.fit",
    "grow": "workflows.public",
    "GrowSettings": "settings.grow",
    "forecast": "workflows.public",
    "ForecastSettings": "settings.forecast",
    "compare": "workflows.public",
    "CompareSettings": "settings.compare",
    "register": "workflows.public",
    "RegisterSettings": "settings.register",
    "TransportProblem": "workflows.public",
    "TransportSettings": "settings.transport",
    "warp": "workflows.public",
    "margin": "workflows.public",
    "MarginSettings": "settings.margin",
    "evaluate": "workflows.public",
    "EvaluateSettings": "settings.evaluate",
    "mesh": "workflows.public",
    "MeshSettings": "settings.mesh",
    "transfer": "workflows.public",
    "TransferResult": "workflows.transfer.command",
}
__all__ = list(_EXPORTS)


def __getattr__(name: str) -> _Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module 'fem_sibia' has no attribute {name!r}")
    module = _import_module(f"fem_sibia.{_EXPORTS[name]}")
    if _EXPORTS[name] == "workflows.public":
        value = module.function(name) if name.islower() else module.problem(name)
    else:
        value = getattr(module, name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""The rates that the visits give, with their intervals from the ensemble."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from fem_sibia.growth import rates
from fem_sibia.growth.controls import bounded_parameters
from fem_sibia.growth.longitudinal import LongitudinalProblem, Prediction
from fem_sibia.growth.model import Model

_VAGUE = 0.45
"""A standard deviation of a logarithm. With more, the interval spans over a factor of four."""
_SENSITIVITIES = {"radiotherapy": "radiosensitivity_per_gy", "chemotherapy": "kill_rate_per_day"}
_CONTROLS = {
    "speed_mm_per_year": "log_speed",
    "radiosensitivity_per_gy": "log_radiosensitivity",
    "kill_rate_per_day": "log_kill_rate",
}
"""The control that decides whether a figure is known. For all others that is the length."""


def figures(course: LongitudinalProblem, model: Model) -> dict[str, float]:
    """They follow the law. Sparse cells that do not multiply have no doubling time."""
    wave = course.wave(model)
    found = {
        "speed_mm_per_year": 365.25 * wave.travel(model),
        "rho_per_day": model.rho,
        "k_mm2_per_day": model.diffusivity,
        "doubling_days": float(np.log(2)) / (model.rho * wave.growth) if wave.growth > 0 else 0,
        "infiltration_mm": wave.infiltration_length(model),
    }
    found = {name: x for name, x in found.items() if x}
    values = zip(_SENSITIVITIES, (model.radiosensitivity, model.kill_rate), strict=True)
    kinds = {x.kind for x in model.treatments}
    return found | {_SENSITIVITIES[kind]: x for kind, x in values if kind in kinds}


def estimates(prediction: Prediction, controls: Sequence[NDArray]) -> dict[str, Any]:
    """The `figures`, their 90% intervals, and those that the visits do not determine."""
    course, found = prediction.course, figures(prediction.course, prediction.model)
    models = [course.controls.model(control) for control in controls]
    others = [figures(course, model) for model in models]
    spreads = {
        name: np.sqrt(np.mean([np.log(x[name] / value) ** 2 for x in others]))
        for name, value in found.items()
        if all(name in x for x in others)
    }
    deviations, best = (
        course.controls.split(x) for x in (np.std(controls, axis=0), prediction.control)
    )
    vague = set()
    for name, prior in rates.SPREADS.items():
        low, high, *_ = course.controls.layout[name]
        on_bound = min(best[name] - low, high - best[name]) < 0.02
        if on_bound or deviations[name] > min(0.7 * prior, _VAGUE):
            vague.add(name)
    if "log_speed" in vague or not any(x.scan.has_core for x in course.visits[1:]):
        vague.add("log_length")
    # Student's t: a spread is itself only estimated, from the members' opposite pairs.
    ends = stdtrit((len(controls) + 1) // 2, [0.05, 0.95])
    intervals = {name: found[name] * np.exp(ends * x) for name, x in spreads.items()}
    own, varied = course.parameters(prediction.model), [course.parameters(x) for x in models]
    for name, value in own.items():
        spread = np.sqrt(np.mean([(x[name] - value) ** 2 for x in varied]))
        intervals[name] = (value + ends * spread).clip(*course.controls.own[name].bounds)
    undetermined = [
        name
        for name in found
        if _CONTROLS.get(name, "log_length") in vague or spreads.get(name, np.inf) > _VAGUE
    ]
    return found | {
        "parameters": {"rho": prediction.model.rho, "k": prediction.model.diffusivity} | own,
        "intervals": intervals,
        "undetermined": undetermined + bounded_parameters(course.controls, prediction.control),
    }

"""A forecast in sentences, and the names of its figures."""

from collections.abc import Iterator, Mapping
from typing import Any

from fem_sibia.report.numbers import amount

NAMES = {
    "forecast_ml": ("Visible tumor, forecast", "mL"),
    "steady_ml": ("The same if the fitted rates go on", "mL"),
    "last_visit_ml": ("Tumor at the last visit", "mL"),
    "speed_mm_per_year": ("Speed of the front in white matter", "mm/year"),
    "rho_per_day": ("Growth rate", "per day"),
    "k_mm2_per_day": ("Rate of spread in white matter", "mm²/day"),
    "doubling_days": ("Doubling time of sparse cells", "days"),
    "infiltration_mm": ("Infiltration length", "mm"),
    "radiosensitivity_per_gy": ("Sensitivity to radiation", "per Gy"),
    "kill_rate_per_day": ("Kill rate of chemotherapy", "per day"),
}
RANGES = (
    "The range of a rate shows how far it moves if the tumor's outlines or the model's assumptions "
    "are somewhat off. If the model itself is wrong for this tumor, the truth may lie outside it."
)
_MONTH = 365.25 / 12
_BASELINES = {"_uniform": "the uniform front", "_unchanged": "no change"}


def monthly(change: float, days: float) -> str:
    """A change of volume over so many days, as signed millilitres a month."""
    rate = round(change * _MONTH / days, 1)
    return f"{'+' if rate > 0 else '−'}{amount(abs(rate), 'mL')}" if rate else "0"


def counts(metrics: Mapping[str, Any]) -> Iterator[str]:
    """How many forecasts a cohort has."""
    if "forecasts" in metrics:
        yield (
            f"{metrics['forecasts']} of {metrics['subjects_dated']} forecasts are done. "
            "forecasts.csv lists them, and the folder forecasts has their pages."
        )
    if count := metrics.get("forecasts_outdated"):
        yield f"Outdated forecasts: {count}. forecasts.csv says what has changed."


def sentences(record: Mapping[str, Any]) -> Iterator[str]:
    """The forecast, its change from the last visit, the steady scenario, and the check."""
    metrics = record["metrics"]
    days, last = metrics["forecast_days"], metrics["last_visit_ml"]
    volumes = metrics["forecast_ml"], *metrics["intervals"]["forecast_ml"]
    dates = {x["kind"]: f" on {x['when']}" for x in record.get("timeline") or ()}
    expected, low, high = (amount(x, "mL") for x in volumes)
    yield (
        f"The forecast is {expected} mL of visible tumor{dates.get('forecast', '')}, {days:g} days "
        f"after the last visit. The 90% range for a scan on that day is {low} to {high} mL."
    )
    expected, low, high = (monthly(x - last, days) for x in volumes)
    yield (
        f"The last visit{dates.get('visit', '')} showed {amount(last, 'mL')} mL, so that is a "
        f"change of {expected} mL a month (90% range {low} to {high})."
    )
    if "steady_ml" in metrics:
        yield (
            "If the rates that fit the visits simply went on, the tumor would measure "
            f"{amount(metrics['steady_ml'], 'mL')} mL. That is one scenario, and not the forecast."
        )
    if "check_dice" in metrics:
        yield _verdict(metrics)


def details(metrics: Mapping[str, Any], said: Mapping[str, str]) -> Iterator[str]:
    """The fitted rates, and the check's other figures. `said` has each figure in words."""
    doubling = f", and sparse cells double in {x}" if (x := said.get("doubling_days")) else ""
    scenario = " These rates describe the steady scenario." * ("steady_ml" in metrics)
    yield (
        "On average over the visits, the tumor's front in white matter tends to "
        f"{said['speed_mm_per_year']}{doubling}.{scenario}"
    )
    if vague := [NAMES[x][0].lower() if x in NAMES else x for x in metrics["undetermined"]]:
        yield f"The visits do not determine these, which are mostly assumed: {'; '.join(vague)}."
    if "check_dice" in metrics:
        keys = "check_ml", "check_ml_uniform", "last_visit_ml"
        ours, uniform, seen = (amount(metrics[x], "mL") for x in keys)
        yield (
            f"In the check, the model gave the whole tumor {ours} mL and the uniform front "
            f"{uniform} mL, where the visit showed {seen} mL."
        )
        yield (
            "Outside the previous visit's outline, on the new growth alone, the model had a Dice "
            f"of {metrics['check_dice_new']:.2f} and the uniform front "
            f"{metrics['check_dice_new_uniform']:.2f}."
        )


def _verdict(metrics: Mapping[str, Any]) -> str:
    """A difference from a baseline counts only if it exceeds that baseline's margin."""
    ours, groups = metrics["check_dice"], dict[str, list[str]]()
    for suffix, name in _BASELINES.items():
        gain = ours - metrics[f"check_dice{suffix}"]
        verdict = "The model beats {}." if gain > 0 else "The model loses to {}."
        if abs(gain) <= metrics.get(f"check_margin{suffix}", 0):
            verdict = "The check cannot tell the model from {}: the difference is within the noise."
        groups.setdefault(verdict, []).append(name)
    verdicts = (x.format(" and ".join(names)) for x, names in groups.items())
    uniform, unchanged = (metrics[f"check_dice{suffix}"] for suffix in _BASELINES)
    return (
        "As a check, the last visit was predicted from the earlier ones, "
        f"{metrics['check_days']:g} days ahead. The model's overlap with it is {ours:.2f} (Dice, "
        f"where 1 is a perfect match). A uniform front has {uniform:.2f}, and no change has "
        f"{unchanged:.2f}. {' '.join(verdicts)}"
    )

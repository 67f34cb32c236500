"""How much of a recurrence the plans have covered, in sentences: of one patient, and of many."""

from collections.abc import Iterator, Mapping
from typing import Any


def sentences(metrics: Mapping[str, Any]) -> Iterator[str]:
    if "recurrence_ml" in metrics:
        yield from _of_patient(metrics)
    if "recurrences" in metrics:
        yield from _of_cohort(metrics)


def _of_patient(metrics: Mapping[str, Any]) -> Iterator[str]:
    active, whole = metrics["recurrence_ml"], metrics["whole_recurrence_ml"]
    text = f"The recurrence measures {active:.1f} mL"
    if "new_growth_ml" in metrics:
        text += f", of which {metrics['new_growth_ml']:.1f} mL are outside the earlier tumor"
    yield f"{text}." + f" With oedema and necrosis it measures {whole:.1f} mL." * (whole > active)
    for name in (key.removeprefix("covered_") for key in metrics if key.startswith("covered_")):
        if (volume := metrics.get(f"{name}_ml")) is None:
            continue
        text = f"{name}, of {volume:.1f} mL, covers {metrics[f'covered_{name}']:.1%} of it"
        if (growth := metrics.get(f"growth_covered_{name}")) is not None:
            text += f", and {growth:.1%} of the new growth"
        yield f"{text}."


def _of_cohort(metrics: Mapping[str, Any]) -> Iterator[str]:
    count, points = metrics["recurrences"], 100 * metrics["covered_difference"]
    yield (
        f"Over {count} {'recurrence' if count == 1 else 'recurrences'}, ctv_model covers "
        f"{metrics['covered_ctv_model']:.1%} on average, and ctv {metrics['covered_ctv']:.1%}. "
        f"It covers more in {metrics['covered_more']}, and less in {metrics['covered_less']}."
    )
    if "covered_difference_low" not in metrics:
        yield f"The difference is {points:+.1f} points. These patients give it no interval."
        return
    low, high = (100 * metrics[f"covered_difference_{end}"] for end in ("low", "high"))
    verdict = (
        "ctv_model is ahead" if low > 0 else "ctv is ahead" if high < 0 else "neither is ahead"
    )
    yield (
        f"The paired difference is {points:+.1f} points, with a 95% confidence interval from "
        f"{low:+.1f} to {high:+.1f}: by that, {verdict}."
    )

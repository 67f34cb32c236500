"""A forecast on the page: its sentences, and the chart of the volume over time."""

from collections.abc import Iterator, Mapping
from typing import Any

from fem_sibia.report.charts import Axis, frame
from fem_sibia.report.numbers import amount

NAMES = {
    "forecast_ml": ("Visible tumor, forecast", "mL"),
    "last_visit_ml": ("Tumor at the last visit", "mL"),
    "speed_mm_per_year": ("Speed of the front in white matter", "mm/year"),
    "rho_per_day": ("Growth rate", "per day"),
    "k_mm2_per_day": ("Rate of spread in white matter", "mm²/day"),
    "doubling_days": ("Doubling time of sparse cells", "days"),
    "infiltration_mm": ("Infiltration length", "mm"),
    "radiosensitivity_per_gy": ("Sensitivity to radiation", "per Gy"),
    "kill_rate_per_day": ("Kill rate of chemotherapy", "per day"),
}
_PLOT = (56, 620, 26, 264)


def sentences(metrics: Mapping[str, Any], said: Mapping[str, str]) -> Iterator[str]:
    if "forecasts" in metrics:
        yield (
            f"{metrics['forecasts']} of {metrics['subjects_dated']} forecasts are done. "
            "forecasts.csv lists them, and the folder forecasts has their pages."
        )
    if count := metrics.get("forecasts_outdated"):
        yield f"Outdated forecasts: {count}. forecasts.csv says what has changed."
    if "forecast_ml" not in metrics:
        return
    if "check_dice" in metrics:
        yield from _check(metrics)
    yield (
        f"The tumor measures {said['last_visit_ml']} at the last visit. The model expects "
        f"{said['forecast_ml']} {metrics['forecast_days']:g} days later."
    )
    doubling = f", and sparse cells double in {x}" if (x := said.get("doubling_days")) else ""
    yield f"In white matter its front tends to {said['speed_mm_per_year']}{doubling}."
    if vague := [NAMES[x][0].lower() if x in NAMES else x for x in metrics["undetermined"]]:
        yield f"The visits do not determine these, which are mostly assumed: {'; '.join(vague)}."


def _check(metrics: Mapping[str, Any]) -> Iterator[str]:
    ours, uniform, unchanged = (metrics[f"check_dice{x}"] for x in ("", "_uniform", "_unchanged"))
    volumes = [amount(metrics[f"check_ml{x}"], "mL") for x in ("", "_uniform", "_unchanged")]
    verdict = "beats both" if ours > max(uniform, unchanged) else "does not beat both"
    yield (
        f"A check on this patient: from the earlier visits alone, the model would have predicted "
        f"the last one, {metrics['check_days']:g} days ahead, with a Dice of {ours:.2f}. A uniform "
        f"front has {uniform:.2f}, and no change {unchanged:.2f}, where 1 is a perfect match. The "
        f"model {verdict}."
    )
    yield (
        f"On the new growth alone the model has {metrics['check_dice_new']:.2f}, and the uniform "
        f"front {metrics['check_dice_new_uniform']:.2f}. They gave {volumes[0]} mL and "
        f"{volumes[1]} mL, and the visit showed {amount(metrics['last_visit_ml'], 'mL')} mL."
    )


def chart(record: Mapping[str, Any]) -> str:
    """Empty for a run that is no forecast."""
    if not (rows := record.get("volumes")):
        return ""
    left, right, top, bottom = _PLOT
    end, columns = rows[-1]["day"], ("model_ml", "high_ml", "observed_ml")
    across = Axis([0, end], left, right, log=False)
    up = Axis([0.0, *(row[x] or 0 for row in rows for x in columns)], bottom, top, log=False)
    parts = [frame(across, up, _PLOT, "days from the first visit")]
    for n, course in enumerate(
        x for x in record["treatments"] if x["end"] >= 0 and x["start"] < end
    ):
        start, stop = across(max(course["start"], 0)), across(min(course["end"], end))
        box = f'x="{start}" y="{top}" width="{max(stop - start, 2):.1f}" height="{bottom - top}"'
        words = (
            f'<text x="{(start + stop) / 2}" y="{top - 4 - 11 * (n % 2)}">{course["kind"]}</text>'
        )
        parts += [f'<rect class="course" {box}/>', words]

    def line(column: str) -> list[str]:
        return [f"{across(x['day'])},{up(x[column])}" for x in rows if x[column] is not None]

    visits = [row for row in rows if row["observed_ml"] is not None]
    edge = [f"{across(visits[-1]['day'])},{up(visits[-1]['model_ml'])}", *line("low_ml")]
    parts.append(f'<polygon class="band" points="{" ".join(edge + line("high_ml")[::-1])}"/>')
    parts.append(f'<polyline points="{" ".join(line("model_ml"))}"/>')
    parts += [
        f'<circle class="visit" cx="{across(x["day"])}" cy="{up(x["observed_ml"])}" r="4.5"/>'
        for x in visits
    ]
    return (
        '<figure class="chart broad"><svg viewBox="0 0 640 300" role="img" aria-label="The volume '
        f'of the tumor over time">{"".join(parts)}</svg><figcaption>Millilitres of visible tumor. '
        "Dots are the visits, from each of which the model starts anew. The band holds nine in ten "
        "of the ensemble's members.</figcaption></figure>"
    )

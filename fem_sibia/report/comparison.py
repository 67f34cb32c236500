"""A comparison of models on the page: its verdict, its table and its caveats."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from fem_sibia.report.numbers import amount

_POOR = 0.6
"""The Dice below which even the first model has missed much of the tumor."""


def sentences(metrics: Mapping[str, Any]) -> Iterator[str]:
    (first, *others), contenders = metrics["ranking"], metrics["contenders"]
    if metrics["best_model"]:
        yield f"The model {first['model']} predicts best, by more than the noise."
    else:
        yield (
            f"These data cannot tell {_listed(contenders)} apart: the "
            f"{'differences are' if len(contenders) > 2 else 'difference is'} within the noise."
        )
    if metrics["held_out"] == "sectors":
        yield (
            f"The scan was cut into {metrics['sectors']} sectors. Each model was fitted "
            f"{metrics['folds']} times, and each fit predicted the sectors that it had not seen."
        )
    else:
        yield (
            f"Each model was fitted to the first {metrics['visits_fitted']} visits, and predicted "
            f"the last, {metrics['days_ahead']:g} days later."
        )
    parts = "the tumor and its core" if "core" in metrics["parts"] else "the tumor"
    free = ", at the size that suits each model best" * (metrics["score"] == "shape")
    yield (
        f"The score is the Dice of {parts}{free}. The highest is {first[metrics['score']]:.3f}, "
        f"of {first['model']}, where 1 is a perfect match."
    )
    for row in others:
        yield (
            f"The model {row['model']} is {row['behind']:.3f} behind, which is "
            f"{'within' if row['model'] in contenders else 'beyond'} its margin of "
            f"{row['margin']:.3f}."
        )


def _listed(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}"


def table(metrics: Mapping[str, Any]) -> list[dict[str, Any]]:
    seen = amount(metrics["held_out_ml"], "mL")
    other = {"dice": "Dice at its own size", "shape": "Dice at its best size"}
    del other[metrics["score"]]
    names = {metrics["score"]: "Score", "behind": "Behind the first", "margin": "Margin"} | other
    return [
        {"Model": row["model"]}
        | {words: None if row[x] is None else f"{row[x]:.3f}" for x, words in names.items()}
        | {f"Its own volume in mL, for {seen} seen": amount(row["predicted_ml"], "mL")}
        for row in metrics["ranking"]
    ]


def notes(metrics: Mapping[str, Any]) -> list[str]:
    found = [
        "The verdict holds for this patient and these models. The best of them need not be the "
        "tumor's true law, and models that cannot be told apart here may still differ."
    ]
    if metrics["score"] == "shape":
        found.append(
            "The score judges where a model puts the tumor, and not how much of it. The table has "
            "each model's own volume, and --score dice makes that count."
        )
    if metrics["held_out"] == "sectors":
        found.append("One scan shows no growth, and the tissue under its tumor is only a guess.")
    if metrics["ranking"][0][metrics["score"]] < _POOR:
        found.insert(0, f"No model predicts this tumor well: every score is under {_POOR:g}.")
    return found

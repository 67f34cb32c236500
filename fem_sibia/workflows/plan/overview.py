"""A cohort's page, from the rows of its table and the records of its plans."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from fem_sibia.io.runs.folder import RunFolder
from fem_sibia.report.gallery import Card, write_gallery
from fem_sibia.report.page import mark
from fem_sibia.report.privacy import shareable
from fem_sibia.workflows.outputs import link_back
from fem_sibia.workflows.plan import series


def write_page(
    run: RunFolder,
    record: Mapping[str, Any],
    rows: Sequence[Mapping[str, Any]],
    plans: Mapping[str, dict[str, Any]],
    named: Collection[str],
) -> None:
    """`record` is the cohort's own. Only the patients in `named` go by their folder's name.

    A clinic's folders are often named after the patient, in ways that no rule can mask.
    """
    cards = []
    for row in rows:
        name = row["patient"]
        card = Card(
            number=row["number"], status=row["status"], name=name if name in named else None
        )
        if plan := plans.get(name):
            link_back(run.out / name, "the cohort", "..")
            picture = run.out / name / "slices.png"
            card = replace(
                card,
                mark=mark(plan),
                picture=picture if picture.is_file() else None,
                metrics=plan["metrics"] | {key: x for key, x in row.items() if "covered" in key},
                location=plan.get("location"),
                warnings=shareable(plan)["warnings"],
            )
        cards.append(card)
    for forecast in (run.out / series.FOLDER).glob("*/"):
        link_back(forecast, "the cohort", "../..")
    write_gallery(run.path("report.html"), run.path("cohort.csv"), cards, record["metrics"])

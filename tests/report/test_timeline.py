"""A forecast's page, from the metadata of a run."""

import re
from pathlib import Path

import numpy as np
import pytest

from fem_sibia import ForecastSettings
from fem_sibia.io.courses import ListedTreatment
from fem_sibia.io.visits import Diary, ListedVisit
from fem_sibia.report import page, timeline
from fem_sibia.report.summary import sentences
from fem_sibia.workflows.forecast.outputs import notes

CHECK = {"check_days": 60, "check_dice": 0.52, "check_dice_new": 0.3, "check_dice_new_uniform": 0.2}
CHECK |= {"check_ml": 31, "check_ml_uniform": 27}


def record(steady=30.0, **metrics):
    """Visits of 10 and 20 mL, and a forecast of 18 mL two months later."""
    metrics |= {"forecast_days": 61, "last_visit_ml": 20.0, "forecast_ml": 18.0}
    metrics |= {"steady_ml": steady, "speed_mm_per_year": 12.0, "undetermined": []}
    course = {"kind": "radiotherapy", "day": 7, "when": "2021-03-08", "until": "2021-04-16"}
    events = [
        {"kind": "visit", "day": 0, "when": "2021-03-01", "ml": 10.0},
        course | {"fractions": 30, "gray": 60.0},
        {"kind": "visit", "day": 61, "when": "2021-05-01", "ml": 20.0},
        {"kind": "forecast", "day": 122, "when": "2021-07-01", "ml": 18.0},
    ]
    names = "day", "model_ml", "observed_ml", "low_ml", "high_ml", "steady_ml"
    curve = [(0, 10, 10, None, None, None), (61, 20, 20, None, None, None)]
    curve.append((122, 18, None, 12, 40, steady))
    return {
        "metrics": metrics | {"intervals": {"forecast_ml": [12.0, 40.0]}},
        "timeline": events,
        "volumes": [dict(zip(names, row, strict=True)) for row in curve],
        "treatments": [{"kind": "radiotherapy", "start": 7, "end": 46}],
    }


def test_the_forecast_comes_first_with_its_date_its_range_and_its_monthly_change():
    first, change, steady, *_ = sentences(record())
    assert re.match("The forecast is 18 mL .* on 2021-07-01, .* 90% range .* 12 to 40 mL", first)
    assert "2021-05-01" in change and "−1.0 mL a month (90% range −4.0 to +10)" in change
    assert "30 mL. That is one scenario" in steady


def test_the_metrics_of_an_earlier_release_still_give_the_forecast():
    metrics = record(**CHECK, check_dice_uniform=0.4, check_dice_unchanged=0.3)["metrics"]
    del metrics["steady_ml"]
    said = " ".join(sentences({"metrics": metrics}))
    assert said.startswith("The forecast is 18 mL of visible tumor, 61 days")
    assert "scenario" not in said and "the whole tumor 31 mL" in said


@pytest.mark.parametrize(
    ("uniform", "unchanged", "verdict"),
    [
        (0.51, 0.53, "cannot tell the model from the uniform front and no change"),
        (0.51, 0.40, "cannot tell the model from the uniform front: .* beats no change"),
        (0.40, 0.60, "beats the uniform front. The model loses to no change"),
    ],
)
def test_the_check_cannot_tell_within_its_margin(uniform, unchanged, verdict):
    margins = {"check_margin_uniform": 0.03, "check_margin_unchanged": 0.03}
    found = record(**CHECK, **margins, check_dice_uniform=uniform, check_dice_unchanged=unchanged)
    assert re.search(verdict, " ".join(sentences(found)))


def test_the_table_lists_the_visits_the_treatments_and_the_forecast():
    assert [list(row.values()) for row in timeline.rows(record())] == [
        ["2021-03-01", "visit", "10", ""],
        ["2021-03-08 to 2021-04-16", "radiotherapy, 60 Gy in 30 fractions", "", ""],
        ["2021-05-01", "visit", "20", "+5.0"],
        ["2021-07-01", "forecast", "18", "−1.0"],
    ]


@pytest.mark.parametrize("steady", [30.0, 900.0])
def test_the_steady_scenario_does_not_stretch_the_axis(steady):
    chart = timeline.chart(record(steady))
    assert max(map(float, re.findall(r'class="end".*?>(.*?)<', chart))) <= 50
    assert 'class="steady"' in chart and "visible tumor, mL" in chart and ">2021-07-01<" in chart
    assert ("on its way to 900 mL" in chart) == (steady == 900)


def test_words_stay_text():
    found = record()
    found["timeline"][0]["when"] = found["treatments"][0]["kind"] = "<i>"
    text = page.compose(found, [], np.zeros(3), "", {}, {})
    assert "<i>" not in text and text.count("&lt;i&gt;") == 3


def test_the_notes_say_what_the_range_rests_on():
    visits = [ListedVisit("", day, Path(), Path()) for day in (0, 60, 120)]
    diary = Diary(visits, [ListedTreatment("", "chemotherapy", 10, 50)], None)

    def said(**settings):
        return " ".join(notes(diary, ForecastSettings(**settings)))

    assert "calibrated on the volumes" in said() and "only the steady scenario" in said()
    assert "keeps its pace" in said(prior="steady") and "chemo" not in said(prior="steady")
    assert "real glioblastomas" not in said(pace_prior=(1,) * len(ForecastSettings.pace_prior))

"""What `forecast` writes."""

from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from fem_sibia.growth.model import Seed, Tumor
from fem_sibia.imaging.anatomy import Anatomy
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.io.images.volumes import write_image
from fem_sibia.io.runs.parameters import Parameters, write_parameters
from fem_sibia.io.tables import write_table
from fem_sibia.io.visits import Diary
from fem_sibia.report import Layer, Panel, Viewer, write_report
from fem_sibia.settings.forecast import ForecastSettings
from fem_sibia.workflows import outputs
from fem_sibia.workflows.forecast.prediction import Forecast
from fem_sibia.workflows.forecast.scans import Seen
from fem_sibia.workflows.tumor import patients, simulation
from fem_sibia.workflows.tumor.models import ChosenModel

_START = "start.nii.gz"
_FOLLOW_UP = (
    "The range is calibrated on the volumes of real glioblastomas in follow-up, which were under "
    "unknown drugs. It may not hold for another kind of tumor, or for an untreated one."
)
_OWN_PRIOR = "The range holds for tumors like those on which your pace_prior was calibrated."
_DRUGS = "The listed chemotherapy changes only the steady scenario, and not the range."
_STEADY = (
    "The range holds only for a tumor that keeps its pace, which real glioblastomas mostly do not. "
    "The default prior, follow-up, allows for that."
)
_MODEL = (
    "Where the tumor grows has been tested only on simulated tumors. The model knows no new focus, "
    "no mass effect and no change that treatment alone causes in a scan."
)


def described(found: Forecast, diary: Diary, settings: ForecastSettings) -> dict[str, Any]:
    """What the run's metadata holds beside the metrics."""
    return {
        "notes": notes(diary, settings),
        "volumes": found.curve(),
        "treatments": [{n: vars(x)[n] for n in ("kind", "start", "end")} for x in diary.treatments],
        "timeline": _timeline(found, diary),
        "times": found.history.times,
    }


def _timeline(found: Forecast, diary: Diary) -> list[dict[str, Any]]:
    """The visits, the treatments and the forecast in the order of time, dated as the user did."""
    visits, last = found.prediction.course.visits, found.curve()[-1]
    events: list[dict[str, Any]] = [
        {"kind": "visit", "day": x.day, "ml": x.millilitres} for x in visits
    ]
    events.append({"kind": "forecast", "day": last["day"], "ml": last["model_ml"]})
    for x in diary.treatments:
        events.append({"kind": x.kind, "day": x.start, "until": diary.when(x.end)})
        if x.dose:
            gray = None if isinstance(x.dose, Path) else x.dose
            events[-1] |= {"fractions": x.fractions, "gray": gray}
    return [x | {"when": diary.when(x["day"])} for x in sorted(events, key=lambda x: x["day"])]


def notes(diary: Diary, settings: ForecastSettings) -> list[str]:
    """What a reader of this forecast should distrust."""
    days, found = settings.days, [_STEADY]
    if settings.prior == "follow-up":
        found = [_FOLLOW_UP if settings.pace_prior == ForecastSettings.pace_prior else _OWN_PRIOR]
        found += [_DRUGS] * any(x.kind == "chemotherapy" for x in diary.treatments)
    found.append(_MODEL)
    if len(diary.visits) < 3:
        found.append("With two visits, nothing checks the forecast. A third would.")
    today = diary.visits[-1].day
    if any(x.end >= today and x.start < today + days for x in diary.treatments):
        found.append(
            "A treatment lies in the future. Its effect is simulated, and any comparison of two "
            "schedules by this model is unvalidated."
        )
    if days > 2 * today:
        found.append(f"The forecast goes {days / today:.0f} times as far as the visits span.")
    return found


def write_images(folder: Path, found: Forecast, grid: Grid) -> None:
    """`grid` is the last visit's own."""
    for name, image in ("probability", found.probability), ("tumor", found.final):
        write_image(folder / f"{name}.nii.gz", simulation.on_grid(image, grid))
    simulation.write_species(folder, found.history.species, grid)
    seen = np.stack([x.visible.data > 127 for x in found.futures], axis=3)
    write_image(folder / "ensemble.nii.gz", Image(seen, found.final.affine).cropped(), labels=True)


def write_tables(folder: Path, found: Forecast, diary: Diary) -> None:
    rows = found.curve()
    if first := diary.first:
        rows = [{"date": first + timedelta(round(row["day"]))} | row for row in rows]
    write_table(folder / "volumes.csv", rows)
    write_table(folder / "ensemble.csv", found.members())


def write_for_grow(folder: Path, found: Forecast, chosen: ChosenModel) -> None:
    """With the last visit as day 0."""
    course, model = found.prediction.course, found.prediction.model
    today = course.visits[-1].day
    cuts = [x for x in model.treatments if x.kind == "surgery" and x.start < today]
    left = [x for x in model.treatments if x.last_effect(model.clearance_days) >= today]
    left += cuts[-1:]
    left = [replace(x, start=x.start - today, end=x.end - today) for x in left]
    tumor = Tumor(replace(model, treatments=tuple(left)), Seed.none(), course.finest, course.levels)
    patients.write_anatomy(folder / "healthy", Anatomy(course.brain.tissues))
    write_image(folder / _START, found.start)
    atlas = patients.own_atlas(folder / "healthy")
    write_parameters(
        folder / "parameters.json", Parameters(chosen.tumor(tumor), atlas, None, _START, True)
    )


def write_page(folder: Path, record: dict[str, Any], found: Forecast, seen: list[Seen]) -> None:
    scan, probability = seen[-1].scan, found.probability.cropped()
    visits = found.prediction.course.visits
    when = {x["day"]: x["when"] for x in record["timeline"]}
    earlier = [
        Layer(f"tumor on {when[x.day]}", patients.channel(x.scan.image, 0), shown=x is visits[0])
        for x in visits[:-1]
    ]
    outlines = {
        "segmented tumor": patients.channel(visits[-1].scan.image, 0),
        "forecast": probability,
    }
    layers = [Layer("probability of tumor", probability, "heat", top=1), *earlier]
    layers += [Layer(name, image) for name, image in outlines.items()]
    layers.append(
        Layer("first visit, aligned", seen[0].carried(seen[0].scan, scan.grid), "scan", shown=False)
    )
    past = {x.name: x.image for x in earlier[-3:]} | {
        "segmented tumor": outlines["segmented tumor"]
    }
    panels = [
        Panel("The visits, on the last scan", scan, contours=past),
        Panel("The forecast", scan, "gray", probability, outlines, "", 1, "probability of tumor"),
    ]
    viewer, focus = Viewer(scan, layers, "the last scan"), outputs.heart_of(probability)
    write_report(folder, record, panels, focus=focus, viewer=viewer)

"""A cohort that is called again. Its plans and forecasts are run folders that compute nothing."""

import argparse
import csv
import shutil
from importlib import import_module
from pathlib import Path

import pytest

import fem_sibia
from fem_sibia import ForecastSettings, InputError
from fem_sibia.io.runs.folder import RunFolder
from fem_sibia.io.tables import read_table

PARSER = argparse.ArgumentParser()
for flag in "--out", "--seg", "--treatments", "--days":
    PARSER.add_argument(flag)
for flag in "--force", "--resume":
    PARSER.add_argument(flag, action="store_true")


class Study:
    """The subject a has the sessions 1 to 3, and b has 1 and 2."""

    def __init__(self, folder):
        self.bids, self.out, self.computed = folder / "bids", folder / "out", []
        for subject, session in "a1", "a2", "a3", "b1", "b2":
            self.add(subject, session)
        self.treatments = self.bids / "sub-a/sub-a_treatments.tsv"
        self.treatments.write_text("kind\tstart\nsurgery\t2021-01-05\n")

    def add(self, subject, session):
        (anat := self.bids / f"sub-{subject}/ses-{session}/anat").mkdir(parents=True)
        for kind in "T1w", "label-tumor_dseg":
            (anat / f"sub-{subject}_ses-{session}_{kind}.nii").write_text(f"{kind} {session}")
        self.date(subject, session, f"2021-0{session}-01")

    def date(self, subject, session, date):
        path = self.bids / f"sub-{subject}/ses-{session}/sub-{subject}_ses-{session}_scans.tsv"
        path.write_text(f"filename\tacq_time\nscan\t{date}\n")

    def failure(self, words):
        own, _ = PARSER.parse_known_args(words)
        command, settings, inputs = "plan", None, {"scan": words[-1], "seg": own.seg}
        if own.days:
            rows = read_table(words[-1], {"date": "date", "seg": "seg"}, ["seg"])
            if not all(row["date"] for row in rows):
                return "a session has no date"
            command, settings = "forecast", ForecastSettings(days=float(own.days))
            inputs = {"visits": words[-1], "treatments": own.treatments}
            inputs["seg"] = [row.path("seg") for row in rows]
        given = {"settings": settings, "inputs": inputs, "force": own.force, "resume": own.resume}
        try:
            with RunFolder(own.out, command=command, **given) as run:
                if not run.finished:
                    self.computed.append(Path(own.out).name)
                    run.finish(run.record(metrics={"forecast_ml": 7.0, "intervals": {}}))
        except InputError as error:
            return str(error)
        return None

    def run_all(self, commands, workers, fallbacks=()):
        for name, words in commands.items():
            failure = self.failure(words)
            yield name, self.failure(fallbacks[name]) if failure and name in fallbacks else failure

    def call(self, **options):
        """The rows of both tables, by name."""
        self.computed.clear()
        fem_sibia.cohort(self.bids, self.out, **{"forecast_days": 30} | options)
        lines = ((self.out / f"{x}.csv").read_text().splitlines() for x in ("cohort", "forecasts"))
        return {x.get("patient") or x["subject"]: x for own in lines for x in csv.DictReader(own)}


@pytest.fixture
def study(tmp_path, monkeypatch):
    study = Study(tmp_path)
    monkeypatch.setattr(import_module("fem_sibia.workflows.plan.cohort"), "run_all", study.run_all)
    monkeypatch.setattr("fem_sibia.io.images.agreement.require_agreement", lambda *_: None)
    assert not undone(study.call()) and len(study.computed) == 7
    return study


def undone(rows):
    return {name: x["status"] for name, x in rows.items() if x["status"] != "done"}


def redraw(study, subject="a"):
    next(study.bids.glob(f"sub-{subject}/ses-2/anat/*dseg.nii")).write_text("redrawn")


@pytest.mark.parametrize(
    ("change", "cause", "plans"),
    [
        (lambda x: x.add("a", 4), "its sessions", []),
        (lambda x: x.date("a", 2, "2021-02-11"), "its sessions", []),
        (lambda x: x.treatments.write_text("kind\tstart\n"), "treatments.tsv has changed", []),
        (lambda x: x.treatments.unlink(), "treatments has changed", []),
        (redraw, "dseg.nii has changed", ["sub-a_ses-2"]),
    ],
)
def test_a_subject_that_has_changed_is_outdated_and_is_redone_alone(study, change, cause, plans):
    change(study)
    rows = study.call()
    assert undone(rows) == dict.fromkeys([*plans, "sub-a"], "outdated")
    assert cause in rows["sub-a"]["error"] and "--redo sub-a to" in rows["sub-a"]["error"]
    assert rows["sub-a"]["forecast_ml"] == "7.0" and "sub-a" not in study.computed
    assert "Outdated forecasts" in (study.out / "report.html").read_text()
    assert not undone(study.call(redo="sub-a")) and study.computed == [*plans, "sub-a"]


def test_only_the_named_are_redone(study):
    redraw(study, "a")
    redraw(study, "b")
    assert set(undone(study.call(redo=["sub-a_ses-2", "sub-b"]))) == {"sub-a"}
    with pytest.raises(InputError, match="not every forecast is done"):
        study.call(strict=True)
    with pytest.raises(InputError, match="--redo names sub,"):
        study.call(redo="sub")


def test_the_results_of_removed_sessions_stay_listed(study):
    shutil.rmtree(study.bids / "sub-a/ses-3")
    shutil.rmtree(study.bids / "sub-b/ses-2")
    rows = study.call(redo=["sub-a", "sub-b"])
    assert undone(rows) == dict.fromkeys(["sub-a_ses-3", "sub-b_ses-2", "sub-b"], "outdated")
    assert study.computed == ["sub-a"] and "to drop it" in rows["sub-b"]["error"]
    shutil.rmtree(study.bids / "sub-a/ses-2")
    assert study.call()["sub-a"]["status"] == "outdated"


def test_a_forecast_that_cannot_be_redone_is_kept(study):
    study.date("a", 2, "n/a")
    row = study.call(redo="sub-a")["sub-a"]
    assert (row["status"], row["forecast_ml"]) == ("outdated", "7.0") and "no date" in row["error"]


def test_a_call_without_days_checks_the_forecasts_and_makes_none(study):
    study.add("a", 4)
    for session in 1, 2:
        study.add("c", session)
    rows = study.call(forecast_days=None)
    assert undone(rows) == {"sub-a": "outdated"} and "sub-b" in rows and "sub-c" not in rows

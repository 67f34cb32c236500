"""What release 45426e0 stored for the commands other than `couple`. Never write it again.

All are runs on a phantom at 8 mm, with their paths made relative. `2/register` has its checkpoint
after two of three velocities, and `2/plan` after its first step. `2/cohort` is of that one plan.
Large outputs are left out.
"""

import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import pytest
from PIL import Image

import fem_sibia
from fem_sibia.io.runs.folder import open_run
from fem_sibia.io.runs.settings import read_settings
from fem_sibia.workflows.plan import command
from fem_sibia.workflows.plan.steps import Step

STORED = Path(__file__).with_name("2")
PATIENT = STORED / "patients" / "one"


def stored_settings(name):
    cls = getattr(fem_sibia, f"{'Plan' if name == 'cohort' else name.title()}Settings")
    return cls(**read_settings(STORED / name / "result.json", cls, name))


def interrupted(name, out):
    work = out.with_name(f".{out.name}.fem-sibia-partial")
    work.mkdir()
    shutil.copy(STORED / name / "checkpoint.npz", work)
    return out


def finished(name, out):
    """With an empty file for each output that was left out."""
    shutil.copytree(STORED / name, out, ignore=shutil.ignore_patterns("checkpoint.npz"))
    for record in list(out.rglob("result.json")):
        for file in json.loads(record.read_text())["files"]:
            (record.parent / file).parent.mkdir(exist_ok=True)
            (record.parent / file).touch()
    return out


def resume_plan(out):
    options = {"seg": PATIENT / "seg.nii.gz", "settings": stored_settings("plan"), "resume": True}
    return fem_sibia.plan(PATIENT / "t1.nii.gz", out, **options)


@pytest.mark.parametrize("name", ["register", "fit", "grow", "margin", "plan", "cohort"])
def test_a_record_gives_its_settings(name):
    recorded = open_run(STORED / name).record["settings"]
    assert recorded and recorded.items() <= stored_settings(name).as_dict().items()


def test_a_registration_resumes_to_the_same_result(tmp_path):
    scans = (STORED.parent / f"1/register/{name}.nii.gz" for name in ("moving", "fixed"))
    out, record = interrupted("register", tmp_path / "out"), open_run(STORED / "register").record
    result = fem_sibia.register(*scans, out, settings=stored_settings("register"), resume=True)
    assert result.history[:2] == record["history"][:2]
    assert record["metrics"].keys() <= result.metrics.keys()
    assert result.metrics["l2_ratio"] == pytest.approx(record["metrics"]["l2_ratio"], abs=0.02)


def test_the_parameters_of_a_fit_grow_what_they_grew(tmp_path):
    grown = fem_sibia.grow(
        STORED / "fit/parameters.json", tmp_path / "out", settings=stored_settings("grow")
    )
    assert not grown.warnings
    for name, value in open_run(STORED / "grow").record["metrics"].items():
        assert grown.metrics[name] == pytest.approx(value, rel=0.01)


def test_a_plan_resumes_after_the_step_that_it_had_done(tmp_path, monkeypatch):
    out = interrupted("plan", tmp_path / "out")
    scan = shutil.copytree(STORED / "plan/scan", out / "scan")
    monkeypatch.setattr(command, "couple", Mock(side_effect=EOFError))
    with pytest.raises(EOFError):
        resume_plan(out)
    assert command.couple.call_args.kwargs["t1"] == scan / "brain.nii.gz"
    assert open_run(scan).record == open_run(STORED / "plan/scan").record


def test_a_plan_keeps_a_step_that_had_the_defaults_of_its_release(tmp_path):
    folder = finished("plan", tmp_path / "out") / "couple"
    record, settings = open_run(folder).record, fem_sibia.CoupleSettings()
    hashes = [file["sha256"] for files in record["inputs"].values() for file in files]
    step = Step(folder, print, {"grey_diffusion": settings.grey_diffusion}, hashes=hashes)
    assert replace(step, released=settings.released).done() and not step.done()


def test_a_finished_plan_is_not_made_again(tmp_path):
    result = resume_plan(finished("plan", tmp_path / "out"))
    assert result.metrics == open_run(STORED / "plan").record["metrics"]


def test_a_cohort_is_called_again_and_keeps_its_plans(tmp_path):
    out = finished("cohort", tmp_path / "out")
    finished("plan", out / "one")
    Image.new("RGB", (8, 8)).save(out / "one/slices.png")
    result = fem_sibia.cohort(PATIENT.parent, out, settings=stored_settings("cohort"))
    record = open_run(STORED / "plan").record
    assert result.metrics["done"] == 1 and open_run(out / "one").record == record
    (row,) = csv.DictReader((out / "cohort.csv").read_text("utf-8-sig").splitlines())
    assert float(row["tumor_ml"]) == pytest.approx(record["metrics"]["tumor_ml"], rel=1e-4)

"""Files as a release wrote them, which every later one has to open. Never write them again.

The folder `1` is a run of `couple` on a phantom at 8 mm, with its checkpoint after two iterations.
`1/register` is a run of `register`, with its checkpoint after two of three velocities.
`2` is like `1`, for a tumor that pushes; its checkpoint was deflated. `3` is of the same patient,
and its parameters are in days, with a start and treatments. `4` has another law and a herniation,
and a treatment whose cells clear. Their paths were made relative.
A new version of a format gets a folder of its own.
"""

import json
import shutil
from pathlib import Path

import pytest

import fem_sibia
from fem_sibia.io.runs.folder import open_run
from fem_sibia.io.runs.parameters import read_parameters
from fem_sibia.io.runs.settings import read_settings, recorded_atlases

STORED = Path(__file__).with_name("1")


def stored_settings():
    values = read_settings(STORED / "result.json", fem_sibia.CoupleSettings, "couple")
    return fem_sibia.CoupleSettings(**values)


def test_the_record_gives_its_settings_its_atlas_and_its_spaces():
    assert stored_settings().resolution == 8
    assert recorded_atlases(STORED / "result.json") == [str(STORED / "atlas.nii.gz")]
    assert open_run(STORED).grid("fixed").shape == (44, 44, 44)


def test_the_parameters_grow_their_tumor(tmp_path):
    grown = fem_sibia.grow(STORED / "parameters.json", tmp_path / "out")
    assert not grown.warnings
    observed = open_run(STORED).record["metrics"]["observed_tumor_ml"]
    assert grown.metrics["volume_ml"] == pytest.approx(observed, rel=0.2)


def test_the_checkpoint_resumes_to_the_same_result(tmp_path):
    (tmp_path / ".out.fem-sibia-partial").mkdir()
    shutil.copy(STORED / "checkpoint.npz", tmp_path / ".out.fem-sibia-partial")
    options = {"atlas": STORED / "atlas.nii.gz", "settings": stored_settings(), "resume": True}
    result = fem_sibia.couple(STORED / "patient.nii.gz", tmp_path / "out", **options)
    record = open_run(STORED).record
    assert result.history[:3] == record["history"][:3]
    assert record["metrics"].keys() <= result.metrics.keys()
    for name in ("dice_brain", "dice_tumor"):
        assert result.metrics[name] == pytest.approx(record["metrics"][name], abs=0.01)


def test_the_parameters_of_version_1_mean_what_they_did():
    tumor = read_parameters(STORED / "parameters.json").tumor
    assert (tumor.model.sulci, tumor.model.mass_effect, tumor.levels.threshold) == (0, 0, None)
    assert not stored_settings().mass_effect


def test_the_command_that_began_a_run_resumes_it_with_the_defaults_it_had(tmp_path):
    (tmp_path / ".out.fem-sibia-partial").mkdir()
    shutil.copy(STORED / "checkpoint.npz", tmp_path / ".out.fem-sibia-partial")
    record, options = open_run(STORED).record, fem_sibia.CoupleSettings.options()
    given = {n: x for n, x in record["settings"].items() if x != options[n].released.get(1)}
    assert "grey_growth" not in given
    result = fem_sibia.couple(
        STORED / "patient.nii.gz",
        tmp_path / "out",
        atlas=STORED / "atlas.nii.gz",
        settings=fem_sibia.CoupleSettings(**given),
        resume=True,
    )
    assert result.history[:3] == record["history"][:3]
    assert "displaced_ml" not in result.metrics


@pytest.mark.parametrize("version", ["2", "3"])
def test_a_run_with_a_push_resumes(tmp_path, version):
    stored = STORED.with_name(version)
    (tmp_path / ".out.fem-sibia-partial").mkdir()
    shutil.copy(stored / "checkpoint.npz", tmp_path / ".out.fem-sibia-partial")
    record = open_run(stored).record
    settings = fem_sibia.CoupleSettings(resolution=8, gaussians=8)
    options = {"atlas": STORED / "atlas.nii.gz", "settings": settings, "resume": True}
    result = fem_sibia.couple(STORED.with_name("2") / "patient.nii.gz", tmp_path / "out", **options)
    assert record["settings"].items() <= open_run(result).record["settings"].items()
    assert result.history[:3] == record["history"][:3]
    for name in ("dice_brain", "dice_tumor", "mass_effect"):
        assert result.metrics[name] == pytest.approx(record["metrics"][name], abs=0.01)


def test_the_parameters_of_version_2_play_their_push(tmp_path):
    grown = fem_sibia.grow(STORED.with_name("2") / "parameters.json", tmp_path / "grown")
    assert grown.metrics["largest_push_mm"]


def test_the_parameters_of_version_3_play_their_treatments(tmp_path):
    path = STORED.with_name("3") / "parameters.json"
    treatments = read_parameters(path).tumor.model.treatments
    assert [(x.kind, x.end) for x in treatments] == [("surgery", 2), ("chemotherapy", 40)]
    before, after = (
        fem_sibia.grow(path, tmp_path / str(days), settings=fem_sibia.GrowSettings(days=days))
        for days in (1, 3)
    )
    assert 0 < after.metrics["burden_ml"] < before.metrics["burden_ml"]


def test_the_parameters_of_version_4_play_their_law(tmp_path):
    path = STORED.with_name("4") / "parameters.json"
    tumor = read_parameters(path).tumor
    assert (tumor.law, tumor.model.herniation) == ("gompertz", 0.5)
    logistic = json.loads(path.read_text()) | {"model": "reaction-diffusion"}
    logistic["atlas"]["path"] = str(STORED / "atlas.nii.gz")
    (tmp_path / "logistic.json").write_text(json.dumps(logistic))
    stored, other = (
        fem_sibia.grow(x, tmp_path / x.stem).metrics for x in (path, tmp_path / "logistic.json")
    )
    assert stored["burden_ml"] > 1.5 * other["burden_ml"] > 0


def test_the_parameters_of_version_4_clear_their_killed_cells():
    model = read_parameters(STORED.with_name("4") / "treated.json").tumor.model
    earlier = read_parameters(STORED.with_name("3") / "parameters.json").tumor.model
    assert [(x.clearance_days, x.quiescence) for x in (model, earlier)] == [(20, 1), (0, 0)]


def test_a_registration_resumes_to_the_same_result(tmp_path):
    folder = STORED / "register"
    (tmp_path / ".out.fem-sibia-partial").mkdir()
    shutil.copy(folder / "checkpoint.npz", tmp_path / ".out.fem-sibia-partial")
    record = open_run(folder).record
    settings = fem_sibia.RegisterSettings.from_dict(record["settings"])
    scans = folder / "moving.nii.gz", folder / "fixed.nii.gz"
    result = fem_sibia.register(*scans, tmp_path / "out", settings=settings, resume=True)
    assert result.history[:2] == record["history"][:2]
    assert record["metrics"].keys() <= result.metrics.keys()
    assert result.metrics["l2_ratio"] == pytest.approx(record["metrics"]["l2_ratio"], abs=0.02)

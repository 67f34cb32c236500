"""Tumors that grow in one direction, so that a model which knows that has to win."""

import csv
import json
import re
from dataclasses import replace

import numpy as np
import phantoms
import pytest
import ufl

import fem_sibia
from fem_sibia import CompareSettings, Forms, InputError, SolverError
from fem_sibia.cli import main
from fem_sibia.growth.problem import Problem
from fem_sibia.growth.scan import Scan
from fem_sibia.growth.skill import Sectors
from fem_sibia.imaging.anatomy import T1_CONTRAST, Lesion
from fem_sibia.imaging.image import Image
from fem_sibia.imaging.pyramid import binned
from fem_sibia.io.images.subjects import read_atlas
from fem_sibia.io.images.volumes import write_image
from fem_sibia.workflows.compare import sectors

CENTRE = np.array([28, 0, 20])
QUICK = CompareSettings(resolution=4, folds=2, seed_gaussians=1)
ALONG = Forms(diffusivity=lambda: ufl.diag(ufl.as_vector([0.3, 2, 0.3])))
LOGISTIC = "reaction-diffusion"


def ellipsoid(*axes):
    return lambda points: np.linalg.norm((points - CENTRE) / axes, axis=-1) < 1


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A patient, and visits of a tumor that grows only towards the front."""
    folder = tmp_path_factory.mktemp("compare")
    tissues = binned(read_atlas(None).anatomy.tissues.cropped(9), 3.0)
    points, solid = tissues.grid.points(), tissues.data[..., :2].sum(axis=3) > 0.5
    scan = tissues.data @ T1_CONTRAST
    for n, radius in enumerate((12, 19, 26)):
        tumor = np.where(points[..., 1] > 0, ellipsoid(radius)(points), ellipsoid(12)(points))
        tumor &= solid
        write_image(folder / f"t1_{n}.nii", tissues.with_data(scan * np.where(tumor, 70, 100)))
        write_image(folder / f"seg_{n}.nii", tissues.with_data(tumor), labels=True)
    write_image(folder / "seg_3.nii", tissues.with_data(tumor & False), labels=True)
    for name, visits in ("visits", (0, 1, 2)), ("two", (0, 1)), ("gone", (0, 1, 3)):
        rows = [f"{100 * n},t1_{min(n, 2)}.nii,seg_{n}.nii" for n in visits]
        (folder / f"{name}.csv").write_text("\n".join(["day,t1,seg", *rows]))
    phantoms.write_patient(folder / "patient", ellipsoid(14, 32, 14), lambda x: x)
    forms = "reaction=lambda c, x: c * (1 - c) * ufl.conditional(x[1] > -3, 1, 0.01)"
    (folder / "front.py").write_text(f"import fem_sibia, ufl\nforms = fem_sibia.Forms({forms})")
    return folder


@pytest.fixture(scope="module")
def result(folder):
    models = {"plain": LOGISTIC, "along": ALONG}
    return fem_sibia.compare(folder / "patient", folder / "out", model=models, settings=QUICK)


def test_the_sectors_of_one_scan_name_the_right_model(result):
    first, second = result.metrics["ranking"]
    assert result.metrics["best_model"] == first["model"] == "along"
    assert first["shape"] > 0.8 and second["behind"] > second["margin"] >= 0.01


def test_the_table_and_the_page(result):
    rows = list(csv.DictReader((result.folder / "comparison.csv").open()))
    assert [(x["model"], x["contender"]) for x in rows] == [("along", "True"), ("plain", "False")]
    page = (result.folder / "report.html").read_text()
    assert 'class="found"><li>The model along predicts best' in page


def test_a_model_cannot_be_told_from_itself(folder, tmp_path):
    models = {"one": LOGISTIC, "other": Forms()}
    settings = replace(QUICK, score="dice")
    found = fem_sibia.compare(folder / "patient", tmp_path / "out", model=models, settings=settings)
    assert found.metrics["best_model"] is None and len(found.metrics["contenders"]) == 2
    page = (found.folder / "report.html").read_text()
    assert re.search('class="found"><li>These data cannot tell o', page)


def test_a_concentration_is_scored_and_a_failed_start_is_given_up(tmp_path, monkeypatch):
    def concentration(points):
        return 1 / (1 + np.exp((np.linalg.norm(points - CENTRE, axis=-1) - 14) / 4))

    approach, calls = Problem.approach, []

    def failing(*arguments):
        calls.append(1)
        if len(calls) % 4 != 2:
            raise SolverError("overflow")
        return approach(*arguments)

    monkeypatch.setattr(Problem, "approach", failing)
    patient = phantoms.write_patient(tmp_path / "patient", concentration, lambda x: x)
    models, settings = {"plain": LOGISTIC, "along": ALONG}, replace(QUICK, seed_gaussians=2)
    found = fem_sibia.compare(patient, tmp_path / "out", model=models, settings=settings).metrics
    assert found["ranking"][0]["model"] == "plain" and found["ranking"][0]["shape"] > 0.7
    calls[:] = [1, 1]
    with pytest.raises(SolverError, match="the model plain: overflow"):
        fem_sibia.compare(patient, tmp_path / "failed", model=models, settings=QUICK)


def test_a_fit_is_shown_nothing_of_its_held_out_sectors():
    grid = phantoms.grid(2.0, 100)
    grid = replace(grid, affine=grid.affine + np.outer([*CENTRE, 0], [0, 0, 0, 1]))
    points, around = grid.points(), Sectors(CENTRE[None].astype(np.float32))

    def counted(points):
        return around.of(points) % 4 != 1

    def shown(radius):
        tumor = np.where(counted(points), ellipsoid(16, 20, 14)(points), ellipsoid(radius)(points))
        filled = np.where(tumor[..., None], [0, 1, 0], [0.5, 0.5, 0]).astype(np.float32)
        scan = Scan.of(Lesion(Image(tumor.astype(np.float32), grid.affine)))
        return sectors.withheld(scan, Image(filled, grid.affine), counted)

    (small, healthy), (large, other) = shown(5), shown(26)
    assert small.image.grid.matches(large.image.grid)
    assert np.array_equal(small.image.data, large.image.data)
    assert np.array_equal(small.foci[0].points, large.foci[0].points)
    assert np.array_equal(healthy.data, other.data)


@pytest.mark.parametrize(
    "words, cause",
    [
        ("patient --model gompertz", "two models or more"),
        ("patient --model gompertz gompertz", "two models are called gompertz"),
        ("patient --model gompertz alee", "did you mean 'allee'"),
        ("patient --model gompertz absent.py", "no such model file"),
        ("patient --model gompertz necrosis", "the model necrosis: .*does not tell apart"),
        ("patient --model gompertz allee --treatments two.csv", "need a table of visits"),
        ("patient --model gompertz allee --kill-rate 0.1", "no effect with one scan"),
        ("visits.csv --model gompertz allee --folds 3", "no effect with a table"),
        ("visits.csv --model gompertz allee --t1 t1_0.nii", "either INPUT, or both"),
        ("--model gompertz allee", "either INPUT, or both"),
        ("two.csv --model gompertz allee", "a third to predict"),
        pytest.param("gone.csv --model gompertz allee", "no outline", marks=pytest.mark.slow),
    ],
)
def test_bad_input_is_refused(folder, tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(folder)
    assert main(["compare", *words.split(), "-o", str(tmp_path / "out")])
    assert re.search(cause, capsys.readouterr().err) and not (tmp_path / "out").exists()


def test_forms_need_a_name(folder, tmp_path):
    with pytest.raises(InputError, match="gives each Forms a name"):
        fem_sibia.compare(folder / "patient", tmp_path / "out", model=[ALONG, LOGISTIC])


@pytest.mark.slow
@pytest.mark.parametrize("given", ["visits.csv", "patient --folds 2 --seed-gaussians 1"])
def test_one_rank_and_three_agree(folder, tmp_path, mpiexec, given):
    words = f"compare {given} --model {LOGISTIC} front.py --resolution 4".split()
    found = []
    for ranks in None, 3:
        mpiexec(ranks, "fem-sibia", *words, "-o", out := tmp_path / str(ranks), cwd=folder)
        metrics = json.loads((out / "result.json").read_text())["metrics"]
        found.append({row["model"]: row["shape"] for row in metrics["ranking"]})
        if given == "visits.csv":
            assert found[-1]["front.py"] > found[-1][LOGISTIC] + 0.03
            assert metrics["days_ahead"] == 100
    assert found[0] == pytest.approx(found[1], abs=0.03)

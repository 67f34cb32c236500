"""`couple` and `grow` with a tumor that has a core and pushes the brain."""

import json
from dataclasses import replace

import numpy as np
import phantoms
import pytest
from mpi4py import MPI

import fem_sibia
from fem_sibia import CoupleSettings, FitSettings
from fem_sibia.growth.brain import Brain
from fem_sibia.growth.mechanics import Mechanics
from fem_sibia.imaging.anatomy import Anatomy
from fem_sibia.imaging.image import Image
from fem_sibia.imaging.midline import Midline
from fem_sibia.io.images.fields import read_field
from fem_sibia.io.images.volumes import read_image
from fem_sibia.io.runs.folder import open_run
from fem_sibia.workflows.tumor.patients import write_anatomy

CENTRE, GRID = np.array([20.0, 10.0, 8.0]), phantoms.grid(3.0, 174.0)
CORE, STRENGTH = 13.0, 1.0
QUICK = CoupleSettings(gaussians=200, affine=False)
ATLAS = Image(phantoms.tissues(GRID.points()), GRID.affine)


@pytest.fixture(scope="module")
def push():
    """Played forwards from a ball in the atlas, where `couple` works backwards from the scan."""
    mechanics = Mechanics(Brain.share(ATLAS, [], MPI.COMM_SELF))
    core = phantoms.ball(CENTRE, CORE)(GRID.points()).astype("f4")
    parts = ATLAS.with_data(np.stack([core, 0 * core], axis=-1))
    shift = mechanics.play(parts.sample).of_strength(STRENGTH).shift
    mechanics.close()
    return shift


def write_patient(folder, back=lambda points: points, **parts):
    points = back(GRID.points())
    whole, core = (np.linalg.norm(points - CENTRE, axis=-1) < r for r in (CORE + 7, CORE))
    tissues = phantoms.tissues(points) * ~whole[..., None]
    parts = {"tumor": whole, "core": core} | parts
    images = {n: Image(x.astype("f4"), GRID.affine) for n, x in parts.items() if x is not None}
    write_anatomy(folder, Anatomy(Image(tissues, GRID.affine), **images))
    return folder


@pytest.fixture(scope="module")
def folder(tmp_path_factory, push):
    folder = tmp_path_factory.mktemp("push")
    phantoms.write_atlas(folder / "atlas", GRID)
    write_patient(folder / "patient", push.pull)
    return folder


@pytest.fixture(scope="module")
def result(folder):
    return fem_sibia.couple(
        folder / "patient", folder / "out", atlas=folder / "atlas", settings=QUICK
    )


def error_in_core(run, push):
    points = GRID.points()[np.linalg.norm(GRID.points() - CENTRE, axis=-1) < CORE]
    found = points + open_run(run.folder).warp().sample(points)
    return np.linalg.norm(found - push.pull(points), axis=1).mean()


@pytest.fixture(scope="module")
def plain(folder):
    settings = replace(QUICK, mass_effect=False)
    return fem_sibia.couple(
        folder / "patient", folder / "plain", atlas=folder / "atlas", settings=settings
    )


def test_the_push_sees_into_the_tumor(result, plain, push, folder):
    assert error_in_core(result, push) < 0.5 * error_in_core(plain, push)
    assert not (plain.folder / "push.nii.gz").exists()
    assert "displaced_ml" not in plain.metrics
    core = read_image(folder / "patient" / "core.nii.gz").data.sum() * GRID.voxel_volume
    added = (core - 4 / 3 * np.pi * CORE**3) / 1000
    low, high = result.metrics["intervals"]["displaced_ml"]
    assert 0 < low < added < high
    assert result.metrics["displaced_ml"] == pytest.approx(added, rel=0.2)


def test_the_push_is_written_outwards_on_the_patients_grid(result, push):
    field = read_field(result.folder / "push.nii.gz")
    assert field.grid.matches(GRID)
    points = CENTRE + 16 * np.vstack([np.eye(3), -np.eye(3)])
    true = points - push.pull(points)
    assert np.linalg.norm(field.sample(points) - true) < 0.2 * np.linalg.norm(true)
    largest = np.linalg.norm(field.data, axis=3).max()
    assert result.metrics["largest_push_mm"] == pytest.approx(largest, rel=0.1)
    midline = push.forth.sample(Midline(np.eye(4)).landmarks)[:, 0]
    for name in ("midline_shift_mm", "simulated_midline_shift_mm"):
        assert result.metrics[name] == pytest.approx(abs(midline).max(), rel=0.3)
    assert result.metrics["herniation"] < 0.1
    page = (result.folder / "report.html").read_text()
    assert "midline in the scan" in page and "simulated midline" in page


@pytest.mark.slow
def test_the_estimated_tumor_moves_the_map(folder, tmp_path):
    settings = CoupleSettings(estimate=True, profile=False, intervals=False, affine=False)
    rough, fitted = (
        fem_sibia.couple(
            folder / "patient",
            tmp_path / str(n),
            atlas=folder / "atlas",
            settings=replace(settings, tumor_iterations=n, seed_sigma=4, seed_gaussians=1),
        )
        for n in (1, 40)
    )
    first, second = (open_run(run.folder).warp().data for run in (rough, fitted))
    assert np.linalg.norm(first - second, axis=3).max() > 0.5


def test_other_rates_give_another_push(result, folder, tmp_path):
    """So wide a front cannot show both outlines, and it is the simulated core that swells."""
    settings = replace(QUICK, rho=3, diffusivity=40)
    other = fem_sibia.couple(
        folder / "patient", tmp_path, atlas=folder / "atlas", settings=settings
    )
    first, second = (read_field(run.folder / "push.nii.gz").data for run in (result, other))
    assert np.linalg.norm(first - second, axis=3).max() > 0.5
    assert all(row["tumor_iterations"] for row in result.history[1:])


def test_another_map_gives_another_seed(result, plain):
    """With no push in the map, the tumor that the atlas has to grow is the swollen one."""
    sizes = [
        np.sum(read_image(run.folder / "tumor_atlas.nii.gz").data >= 0.5) for run in (result, plain)
    ]
    assert sizes[1] > 1.1 * sizes[0]


def test_a_tumor_that_did_not_swell_displaces_nothing(result, folder, tmp_path):
    patient = write_patient(tmp_path / "patient")
    found = fem_sibia.couple(patient, tmp_path / "out", atlas=folder / "atlas", settings=QUICK)
    assert found.metrics["displaced_ml"] < result.metrics["displaced_ml"] / 10


@pytest.mark.slow
def test_two_ranks_find_the_same_push(result, folder, tmp_path, mpiexec):
    words = "couple", folder / "patient", "--settings", result.folder / "result.json"
    mpiexec(2, "fem-sibia", *words, "-o", tmp_path / "out")
    metrics = open_run(tmp_path / "out").record["metrics"]
    for name in ("displaced_ml", "largest_push_mm", "midline_shift_mm", "dice_tumor"):
        assert metrics[name] == pytest.approx(result.metrics[name], rel=0.02)


def test_grow_gives_the_tumor_in_the_atlas_and_plays_its_push(result, tmp_path):
    again = fem_sibia.grow(result.folder / "parameters.json", tmp_path / "out")
    still, pushed = (
        read_image(again.folder / f"{n}.nii.gz").data for n in ("tumor", "tumor_pushed")
    )
    np.testing.assert_array_equal(still, read_image(result.folder / "tumor_atlas.nii.gz").data)
    volumes = [np.sum(c >= 0.5) * GRID.voxel_volume / 1000 for c in (still, pushed)]
    assert volumes[1] - volumes[0] == pytest.approx(result.metrics["displaced_ml"], rel=0.35)
    assert again.metrics["largest_push_mm"] == pytest.approx(
        result.metrics["largest_push_mm"], rel=0.01
    )
    played, found = (read_field(run.folder / "push.nii.gz").data for run in (again, result))
    assert np.linalg.norm(played - found) < 0.05 * np.linalg.norm(found)
    assert 'Name="push"' in (again.folder / "growth.xdmf").read_text()
    assert not again.warnings


def test_a_file_without_a_push_plays_none(result, tmp_path):
    content = json.loads((result.folder / "parameters.json").read_text()) | {"mass_effect": 0}
    (tmp_path / "p.json").write_text(json.dumps(content))
    assert not (
        fem_sibia.grow(tmp_path / "p.json", tmp_path / "out").folder / "push.nii.gz"
    ).exists()


def test_what_a_scan_cannot_show_is_said(tmp_path):
    radius = np.linalg.norm(GRID.points() - CENTRE, axis=-1)
    rim = (radius < 23) & (radius >= 10)
    patient = write_patient(tmp_path / "p", tumor=rim, core=None, cavity=radius < 10)
    settings = FitSettings(estimate=True, seed_gaussians=1, profile=False, intervals=False)
    found = fem_sibia.fit(patient, tmp_path / "out", settings=settings)
    assert np.linalg.norm(found.metrics["seed_mm"][0] - CENTRE) < 5
    notes = " ".join(open_run(found.folder).record["notes"])
    assert "no core from oedema" in notes
    assert "in the cavity" in notes
    assert "dice_core" not in found.metrics


def test_a_model_that_is_no_better_than_a_ball_and_a_missed_focus_are_warned_of(tmp_path):
    whole = np.linalg.norm(GRID.points() - CENTRE, axis=-1) < 14
    whole[18:20, 14:16, 33:35] = whole[36, 14, 33] = True
    patient = write_patient(tmp_path / "p", tumor=whole, core=None)
    settings = FitSettings(gaussians=1, sigma=6, centre=tuple(CENTRE + 2), diffusivity=20)
    found = fem_sibia.fit(patient, tmp_path / "out", settings=settings)
    assert found.metrics["foci"] == len(found.metrics["dice_foci"]) == 2
    for words in ("no better than a ball", "misses 1 of the 2 foci"):
        assert any(words in warning for warning in found.warnings)
    assert not any("speck" in warning for warning in found.warnings)
    assert "misses 1 of the 1 specks" in " ".join(open_run(found.folder).record["notes"])


def test_a_push_that_is_held_back_is_warned_of(result, folder, tmp_path):
    settings = replace(QUICK, min_determinant=0.6, gaussians=8, closing_iterations=1)
    found = fem_sibia.couple(
        folder / "patient", tmp_path, atlas=folder / "atlas", settings=settings
    )
    assert found.metrics["on_bound"] == ["mass_effect"]
    assert "on_bound" not in result.metrics

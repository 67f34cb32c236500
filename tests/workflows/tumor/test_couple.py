import json
import shutil
from dataclasses import replace

import numpy as np
import phantoms
import pytest

import fem_sibia
from fem_sibia import CoupleSettings, FitSettings, GrowSettings, InputError
from fem_sibia.growth.origins import Origins
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.io.images.volumes import read_image, write_image
from fem_sibia.io.runs.folder import open_run
from fem_sibia.io.runs.hashes import hashes_of
from fem_sibia.io.runs.parameters import read_parameters
from fem_sibia.io.runs.settings import recorded_atlases
from fem_sibia.workflows.tumor.ensemble import matched

SEED = np.array([22.0, 12.0, 10.0])
TRUE = {"rho": 7.0, "diffusivity": 70.0, "grey_growth": 1, "grey_diffusion": 0.6, "sulci": 0.7}
QUICK = CoupleSettings(gaussians=60, diffusivity=8)
PAPER = replace(QUICK, mass_effect=False)


def grown(folder, atlas, seeds=(SEED,), **more):
    gaussians = [{"centre": list(centre), "sigma": 4, "weight": 1} for centre in seeds]
    content = {"format_version": 2, **TRUE, "resolution": 2, "seed": gaussians} | more
    (folder / "true.json").write_text(json.dumps(content))
    return read_image(
        fem_sibia.grow(folder / "true.json", folder / "true", atlas=atlas).folder / "tumor.nii.gz"
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("couple")


@pytest.fixture(scope="module")
def atlas(folder):
    return phantoms.write_atlas(folder / "atlas")


@pytest.fixture(scope="module")
def patient(folder, atlas):
    return phantoms.write_patient(folder / "patient", grown(folder, atlas).sample)


@pytest.fixture(scope="module")
def result(folder, patient, atlas):
    return fem_sibia.couple(patient, folder / "out", atlas=atlas, settings=QUICK)


def dice(a, b):
    return 2 * np.sum((a >= 0.5) & (b >= 0.5)) / (np.sum(a >= 0.5) + np.sum(b >= 0.5))


def tumor(folder, name="tumor"):
    return read_image(folder / f"{name}.nii.gz").data


def test_the_tumor_and_the_map_are_recovered(result, patient):
    assert dice(tumor(result.folder), tumor(patient)) > 0.93
    assert result.metrics["dice_tumor"] == pytest.approx(dice(tumor(result.folder), tumor(patient)))
    points = phantoms.grid().points()[tumor(patient, "wm") > 0.5]
    found = points + open_run(result.folder).warp().sample(points)
    assert np.linalg.norm(found - phantoms.bend(points), axis=1).mean() < 1.5
    assert result.metrics["folded_voxels"] == 0


def test_the_atlas_is_not_squeezed_into_a_short_field_of_view(tmp_path, atlas):
    short = phantoms.grid().part((0, 0, 17), phantoms.grid().shape)
    ball = phantoms.ball(SEED, 14)
    patient = phantoms.write_patient(tmp_path / "short", ball, lambda points: points, short)
    found = fem_sibia.couple(patient, tmp_path / "out", atlas=atlas, settings=QUICK)
    near = short.points()[:, :, :3][tumor(patient, "wm")[:, :, :3] > 0.5]
    assert np.linalg.norm(open_run(found.folder).warp().sample(near), axis=1).mean() < 1
    assert any("cuts off the brain's bottom" in warning for warning in found.warnings)


def test_the_iteration_continues_in_beta_and_closes_twice(result):
    first, *rows = result.history
    assert [row["beta_v"] for row in rows] == pytest.approx([2, 0.2, 0.02, 0.02, 0.02])
    assert (first["mu_brain"], first["mu_tumor"]) == pytest.approx((1, 1))
    assert rows[-1]["mu_brain"] < 0.5 * rows[0]["mu_brain"]
    assert rows[-1]["relative_gradient"] < 0.05
    assert rows[-1]["relative_gradient_v"] < 0.2


def test_beta_backs_off_at_the_bound_on_the_determinant(patient, atlas, tmp_path):
    settings = replace(PAPER, min_determinant=0.8, beta_v_start=20.0, beta_v=1e-3, beta_w=0.0)
    found = fem_sibia.couple(patient, tmp_path / "out", atlas=atlas, settings=settings)
    assert found.stopped == "det J reached its lower bound"
    betas = [row["beta_v"] for row in found.history[1:]]
    assert betas[-1] == betas[-2] == betas[-3] > 0.01
    matrix = open_run(found.folder).record["affine"]
    assert found.metrics["min_det"] >= 0.8 * np.linalg.det(matrix)


def test_grow_reproduces_the_tumor_in_the_atlas_and_goes_on(result, tmp_path):
    parameters = result.folder / "parameters.json"
    again = fem_sibia.grow(parameters, tmp_path / "again")
    np.testing.assert_array_equal(tumor(again.folder), tumor(result.folder, "tumor_atlas"))
    assert not again.warnings
    later = fem_sibia.grow(parameters, tmp_path / "later", settings=GrowSettings(until=1.3))
    assert later.metrics["volume_ml"] > 1.2 * again.metrics["volume_ml"]


def test_warp_takes_the_atlas_tumor_to_the_patient(result, tmp_path):
    path = fem_sibia.warp(result.folder, result.folder / "tumor_atlas.nii.gz", tmp_path / "t.nii")
    assert abs(read_image(path).data - tumor(result.folder)).max() < 2e-3


def test_no_tumor_enters_the_ventricles(result, atlas):
    deep = np.linalg.norm(phantoms.grid().points() / [62, 76, 58], axis=-1) < 0.7
    ventricles = deep & (tumor(atlas, "csf") > 0.8)
    assert ventricles.sum() > 20
    assert not tumor(result.folder, "tumor_atlas")[ventricles].any()


@pytest.mark.slow
def test_killed_on_one_rank_and_resumed_on_two(result, patient, atlas, tmp_path, mpiexec):
    words = ["fem-sibia", "couple", patient, "--atlas", atlas, "-o", tmp_path / "out"]
    quick = "--gaussians", 60, "--diffusivity", 8
    process = mpiexec.start(None, *words, *quick)
    while "iteration 2 at" not in (line := process.stderr.readline()):
        assert line, "it ended before the second iteration"
    mpiexec.kill(process)
    assert "diffusivity was 8" in mpiexec(None, *words, "--resume", check=False).stderr
    assert "resuming after" in mpiexec(2, *words, *quick, "--resume").stderr
    record = open_run(tmp_path / "out").record
    assert len(record["history"]) == len(result.history)
    for name in ("dice_brain", "dice_tumor"):
        assert record["metrics"][name] == pytest.approx(result.metrics[name], abs=0.002)
    assert abs(tumor(tmp_path / "out") - tumor(result.folder)).max() < 0.05
    assert record["inputs"] == open_run(result.folder).record["inputs"]
    again = "--settings", result.folder / "result.json", "-o", tmp_path / "out", "--resume"
    assert "finished already" in mpiexec(2, "fem-sibia", "couple", patient, *again).stderr


@pytest.mark.parametrize(
    "changes",
    [
        {"model": "reaction"},
        {"model": "basis"},
        {"optimiser": "gauss-newton", "registration_iterations": 3, "tumor_iterations": 8},
    ],
    ids=lambda changes: next(iter(changes.values())),
)
def test_each_model_and_optimiser_fits(patient, atlas, tmp_path, changes):
    found = fem_sibia.couple(
        patient, tmp_path / "out", atlas=atlas, settings=replace(PAPER, **changes)
    )
    assert found.metrics["dice_tumor"] > 0.9
    model = read_parameters(found.folder / "parameters.json").tumor.model
    assert (model.rho > 0) == (changes.get("model") != "basis")
    assert (model.diffusivity > 0) == ("model" not in changes)


def test_a_known_seed_and_its_coefficients_are_recovered(patient, atlas, tmp_path):
    settings = CoupleSettings(
        estimate=True, seed_sigma=4, seed_gaussians=2, rho=TRUE["rho"] / 3, diffusivity=210
    )
    settings = replace(settings, grey_diffusion=TRUE["grey_diffusion"])
    found = fem_sibia.couple(patient, tmp_path / "out", atlas=atlas, settings=settings)
    assert np.linalg.norm(found.metrics["seed_mm"][0] - SEED) < 3
    for name, value in (("rho", TRUE["rho"]), ("total_diffusivity", TRUE["diffusivity"])):
        assert found.metrics[name] == pytest.approx(value, rel=0.15)
        assert name in found.history[-1]
    (in_patient,) = np.array(found.metrics["seed_patient_mm"])
    assert np.linalg.norm(phantoms.bend(in_patient) - SEED) < 3
    assert not any("iteration limit" in warning for warning in found.warnings)
    assert found.metrics["on_bound"] == found.metrics["not_identified"] == []
    profile = open_run(found.folder).record["profile"]
    assert {row["parameter"] for row in profile} == {"rho", "total_diffusivity"}
    assert all((row["relative_misfit"] > 1.05) == (row["factor"] != 1) for row in profile)


def test_several_atlases_give_runs_of_their_own_and_a_mean(patient, atlas, tmp_path):
    grid = phantoms.grid()
    other = phantoms.write_patient(
        tmp_path / "other", lambda x: 0 * x[..., 0], lambda x: 1.05 * x + 3, grid
    )
    (other / "tumor.nii.gz").unlink()
    found = fem_sibia.couple(patient, tmp_path / "out", atlas=[atlas, other], settings=PAPER)
    members = [open_run(found.folder / f"atlas_{n}") for n in (1, 2)]
    stack = [tumor(run.folder) for run in members]
    np.testing.assert_allclose(tumor(found.folder), np.mean(stack, axis=0), atol=0.01)
    np.testing.assert_allclose(tumor(found.folder, "tumor_sd"), np.std(stack, 0, ddof=1), atol=0.01)
    dices = [run.record["metrics"]["dice_brain"] for run in members]
    assert found.metrics["dice_brain_sd"] == pytest.approx(np.std(dices, ddof=1))
    assert found.metrics["seed_sd_mm"][0] < 4
    seeds = [run.record["metrics"]["seed_patient_mm"] for run in members]
    np.testing.assert_allclose(found.metrics["seed_patient_mm"], np.mean(seeds, 0), atol=0.01)
    assert recorded_atlases(found.folder / "result.json") == [str(atlas), str(other)]
    assert recorded_atlases(members[1].folder / "result.json") == [str(other)]
    again = fem_sibia.grow(members[1].folder / "parameters.json", tmp_path / "again")
    np.testing.assert_array_equal(tumor(again.folder), tumor(members[1].folder, "tumor_atlas"))


def test_a_patients_tensors_turn_with_the_head(atlas, tmp_path):
    angle = np.radians(25)
    turn = np.array(
        [[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0], [0, 0, 1]]
    )
    patient = phantoms.write_patient(tmp_path / "p", phantoms.ball(SEED, 14), lambda x: x @ turn.T)
    write_image(tmp_path / "dti.nii", phantoms.fibres([1, 0, 0]))
    settings = replace(PAPER, anisotropic_diffusivity=10.0, tensor_format="mrtrix")
    found = fem_sibia.couple(
        patient, tmp_path / "out", atlas=atlas, tensor=tmp_path / "dti.nii", settings=settings
    )
    stored = read_image(found.folder / "tensors.nii.gz", channels=True).sample(SEED)
    direction = np.linalg.eigh(stored[[[0, 3, 4], [3, 1, 5], [4, 5, 2]]])[1][:, -1]
    assert abs(direction @ turn[:, 0]) > np.cos(np.radians(6))
    again = fem_sibia.grow(found.folder / "parameters.json", tmp_path / "again")
    np.testing.assert_allclose(tumor(again.folder), tumor(found.folder, "tumor_atlas"), atol=1e-5)
    with pytest.raises(InputError, match="weighted already"):
        settings = GrowSettings(weighting="square")
        fem_sibia.grow(found.folder / "parameters.json", tmp_path / "square", settings=settings)


def test_a_t1_and_a_segmentation_serve_as_the_patient(atlas, tmp_path):
    grid = phantoms.grid()
    points = phantoms.bend(grid.points())
    seg = phantoms.ball(SEED, 16)(points) > 0.5
    write_image(tmp_path / "t1.nii", Image(np.where(seg, 50, phantoms.scan(points)), grid.affine))
    write_image(tmp_path / "seg.nii", Image(seg, grid.affine), labels=True)
    scans = {name: tmp_path / f"{name}.nii" for name in ("t1", "seg")}
    found = fem_sibia.couple(None, tmp_path / "out", atlas=atlas, settings=QUICK, **scans)
    assert dice(tumor(found.folder), seg) > 0.9
    assert (
        dice(tumor(found.folder / "patient", "wm"), phantoms.tissues(points)[..., 1] * ~seg) > 0.85
    )
    with pytest.raises(InputError, match="both --t1 and --seg"):
        fem_sibia.couple(None, tmp_path / "other", t1=scans["t1"])


def test_fit_finds_both_foci_and_its_folder_can_move(tmp_path):
    def two(points):
        return phantoms.ball([25, 20, 10], 14)(points) + phantoms.ball([-22, -30, 12], 9)(points)

    patient = phantoms.write_patient(tmp_path / "patient", two, lambda x: x)
    found = fem_sibia.fit(
        patient, tmp_path / "out", settings=FitSettings(resolution=2, gaussians=100)
    )
    large, small = np.array(found.metrics["seed_mm"])
    assert min(two(large), two(small)) > 0.5
    assert large[0] > 0 > small[0]
    assert dice(tumor(found.folder), tumor(patient)) > 0.9
    moved = shutil.move(found.folder, tmp_path / "elsewhere")
    again = fem_sibia.grow(moved / "parameters.json", tmp_path / "again")
    np.testing.assert_allclose(tumor(again.folder), tumor(moved), atol=1e-4)
    assert found.metrics["seed_patient_mm"] == found.metrics["seed_mm"]
    assert not again.warnings
    other = phantoms.write_atlas(tmp_path / "other")
    elsewhere = fem_sibia.grow(moved / "parameters.json", tmp_path / "third", atlas=other)
    assert any("not the atlas" in warning for warning in elsewhere.warnings)


def test_fit_reads_a_segmentation_by_its_threshold_and_flags_a_bound(tmp_path):
    patient = phantoms.write_patient(
        tmp_path / "p", lambda x: phantoms.ball(SEED, 9)(x) > 0.5, lambda x: x
    )
    settings = FitSettings(
        estimate=True, seed_gaussians=1, seed_sigma=12, threshold=0.8, profile=False
    )
    found = fem_sibia.fit(patient, tmp_path / "out", settings=settings)
    assert dice(tumor(found.folder) >= 0.8, tumor(patient)) > 0.85
    assert dice(tumor(found.folder), tumor(patient)) < 0.7
    wide = fem_sibia.fit(
        patient, tmp_path / "wide", settings=replace(settings, seed_sigma=20, threshold=0.3)
    )
    assert wide.metrics["on_bound"]
    assert any("ended on a bound" in warning for warning in wide.warnings)


@pytest.mark.parametrize("backend", ["matrix-free", "hexahedra"])
def test_growth_follows_the_fibres_on_an_oblique_grid(tmp_path, backend):
    from scipy.spatial.transform import Rotation

    affine = phantoms.grid().affine
    affine[:3] = Rotation.from_rotvec([0.2, 0.1, 0.5]).as_matrix() @ affine[:3]
    grid = Grid(phantoms.grid().shape, affine)
    atlas, along = phantoms.write_atlas(tmp_path / "atlas", grid), np.array([0, 0.6, 0.8])
    write_image(tmp_path / "dti.nii", phantoms.fibres(along))
    seed = [{"centre": [20, 5, 5], "sigma": 5, "weight": 1}]
    content = {
        "format_version": 1,
        "rho": 0,
        "diffusivity": 0,
        "anisotropic_diffusivity": 12,
        "seed": seed,
    }
    (tmp_path / "p.json").write_text(json.dumps(content))
    settings = GrowSettings(resolution=4, tensor_format="mrtrix", backend=backend)
    found = fem_sibia.grow(
        tmp_path / "p.json",
        tmp_path / "out",
        atlas=atlas,
        tensor=tmp_path / "dti.nii",
        settings=settings,
    )
    covariance = np.cov(
        grid.points().reshape(-1, 3).T, aweights=tumor(found.folder).ravel(), ddof=0
    )
    # Eigenvalues 2.4, 0.3 and 0.3, and a variance of σ² + 2kt along each.
    expected = 25 * np.eye(3) + 24 * (0.3 * np.eye(3) + 2.1 * np.outer(along, along))
    np.testing.assert_allclose(covariance, expected, atol=3)


def test_a_seed_outside_the_brain_and_tensors_without_effect_are_refused(atlas, patient, tmp_path):
    with pytest.raises(InputError, match="seed lies outside"):
        grown(tmp_path, atlas, seeds=[(300.0, 0.0, 0.0)])
    with pytest.raises(InputError, match="needs diffusion tensors"):
        grown(tmp_path, atlas, anisotropic_diffusivity=3)
    write_image(tmp_path / "dti.nii", phantoms.fibres([1, 0, 0]))
    with pytest.raises(InputError, match="would have no effect"):
        fem_sibia.fit(patient, tmp_path / "out", tensor=tmp_path / "dti.nii")


def test_what_would_be_silently_wrong_is_refused(atlas, patient, tmp_path):
    write_image(tmp_path / "dti.nii", phantoms.fibres([1, 0, 0]))
    with pytest.raises(InputError, match="dti.nii is not a field of tumor tensors"):
        grown(tmp_path, atlas, anisotropic_diffusivity=3, tensor="dti.nii")
    with pytest.raises(InputError, match="mesh of 10 mm cannot hold a Gaussian of σ = 4"):
        grown(tmp_path, atlas, resolution=10)
    with pytest.raises(InputError, match="threshold has no effect"):
        FitSettings(threshold=0.1)
    shifted = phantoms.write_patient(
        tmp_path / "p", phantoms.ball(SEED, 14), lambda x: x + [35, 0, 0]
    )
    with pytest.raises(InputError, match="leave out --no-affine"):
        fem_sibia.couple(
            shifted, tmp_path / "out", atlas=atlas, settings=CoupleSettings(affine=False)
        )


def test_resume_returns_the_finished_run(result, patient, atlas):
    assert (
        fem_sibia.couple(patient, result.folder, atlas=atlas, settings=QUICK, resume=True) == result
    )


def test_a_records_atlas_that_is_gone_or_changed_is_refused(result, patient, tmp_path):
    record = open_run(result.folder).record
    for path, cause in (("absent", "is not there"), (str(patient), "has changed")):
        record["atlases"][0]["path"] = path
        (tmp_path / "result.json").write_text(json.dumps(record))
        with pytest.raises(InputError, match=f"{cause}.*give --atlas"):
            recorded_atlases(tmp_path / "result.json")


def test_the_foci_of_several_atlases_are_paired_by_place():
    left, right, speck = [-30, 0, 0], [30, 0, 0], [0, 50, 0]
    seeds = [np.array([right, speck, left]), np.array([left, right])]
    assert matched(seeds).tolist() == [[left, right]] * 2


def test_grow_keeps_the_labels_of_an_atlas_that_has_moved(tmp_path):
    tissues, path = phantoms.tissues(phantoms.grid().points()), tmp_path / "atlas.nii"
    labels = np.array([3, 2, 1])[tissues.argmax(-1)] * (tissues.sum(-1) > 0.5)
    write_image(path, Image(labels, phantoms.grid().affine), labels=True)
    named = {"path": path.name, "labels": "gm=3,wm=2,csf=1", "sha256": hashes_of([path])}
    seed = [{"centre": list(SEED), "sigma": 4, "weight": 1}]
    content = {"format_version": 1, **TRUE, "resolution": 4, "seed": seed, "atlas": named}
    (tmp_path / "p.json").write_text(json.dumps(content))
    first = fem_sibia.grow(tmp_path / "p.json", tmp_path / "first")
    moved = path.rename(tmp_path / "moved.nii")
    assert (
        fem_sibia.grow(tmp_path / "p.json", tmp_path / "second", atlas=moved).metrics
        == first.metrics
    )
    fast = GrowSettings(scheme="fast")
    with pytest.raises(InputError, match="give --labels gm=3,wm=2,csf=1 in place of --scheme"):
        fem_sibia.grow(tmp_path / "p.json", tmp_path / "third", atlas=moved, settings=fast)


def test_fit_does_not_write_into_the_patients_folder(tmp_path):
    phantoms.write_scan(tmp_path / "patient" / "t1.nii")
    phantoms.write_scan(tmp_path / "patient" / "seg.nii")
    for command in (fem_sibia.fit, fem_sibia.couple):
        with pytest.raises(InputError, match="would write into its folder"):
            command(tmp_path / "patient", tmp_path)


def test_an_estimate_that_is_cut_short_or_held_back_is_warned_of(patient, tmp_path, monkeypatch):
    starts, reach = Origins.starts, np.array([1e-3])
    monkeypatch.setattr(Origins, "starts", lambda *x: [replace(s, reach=reach) for s in starts(*x)])
    settings = FitSettings(
        estimate=True, seed_sigma=4, seed_gaussians=1, tumor_iterations=2, profile=False
    )
    found = fem_sibia.fit(patient, tmp_path / "out", settings=settings)
    assert "seed" in found.metrics["on_bound"]
    for words in ("seed ended on a bound", "stopped at the iteration limit"):
        assert any(words in warning for warning in found.warnings)

"""A model of a caller's own, through the commands and the problems."""

import functools
import json
from pathlib import Path

import numpy as np
import pyadjoint
import pytest
import sphere
import ufl
from fem_sibia.forms import front, growth, observation, regularisation, seed, treatment

import fem_sibia as fs
from fem_sibia.cli import main
from fem_sibia.io.runs.folder import open_run
from fem_sibia.io.runs.parameters import read_parameters

RADIUS = np.linalg.norm(sphere.POINTS - np.reshape(sphere.SEED["centre"], (3, 1, 1, 1)), axis=0)
QUICK = {"resolution": 8, "gaussians": 27, "tumor_iterations": 3}
MODEL = """
from pathlib import Path
import fem_sibia as fs
Path(__file__).with_name("was_run").touch()
forms = fs.Forms(reaction=lambda c, cap: c * (1 - c / cap), parameters={"cap": 0.8})
"""


def allee(c, theta):
    return c * (1 - c) * (c + theta)


ALLEE = fs.Forms(reaction=allee, parameters={"theta": fs.Parameter(0.1, bounds=(0, 1))})


def saved(folder, **images):
    folder.mkdir()
    for name, image in (sphere.brain() | images).items():
        image.to_filename(folder / f"{name}.nii")
    return folder


@pytest.fixture(scope="module")
def patient(tmp_path_factory):
    """Grown by Allee's law."""
    folder = tmp_path_factory.mktemp("allee")
    tumor = sphere.grow(folder, ALLEE, rho=16, k=60, theta=0.3).image("tumor")
    return saved(folder / "patient", tumor=tumor)


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    labels = np.select([RADIUS < 10, RADIUS < 18, RADIUS < 26], [1, 3, 2])
    return saved(tmp_path_factory.mktemp("labelled") / "patient", tumor=sphere.image(labels))


@pytest.fixture(scope="module")
def fitted(patient):
    settings = sphere.settings(precision="float32", intervals=True)
    return fs.fit(patient, patient.with_name("fitted"), settings=settings, forms=ALLEE)


def test_a_laws_own_parameter_is_recovered_with_its_front(fitted):
    found = fitted.metrics
    assert found["parameters"] == pytest.approx({"rho": 16, "k": 60, "theta": 0.3}, rel=0.1)
    low, high = found["intervals"]["theta"]
    assert 0 <= low < found["parameters"]["theta"] < high <= 1
    assert found["front_travel_mm"] == pytest.approx(0.8 * (2 * 16 * 60) ** 0.5, rel=0.03)
    assert found["infiltration_length_mm"] == pytest.approx((2 * 60 / 16) ** 0.5, rel=0.05)
    assert "theta" in (fitted.folder / "report.html").read_text()


def test_grow_repeats_it_from_the_stored_value_but_not_without_the_law(fitted, tmp_path):
    again = fs.grow(fitted, tmp_path / "again", forms=ALLEE)
    np.testing.assert_allclose(*(x.image("tumor").dataobj for x in (again, fitted)), atol=1e-4)
    with pytest.raises(fs.InputError, match="reaction of its caller's own.*--model"):
        fs.grow(fitted, tmp_path / "without")
    with pytest.raises(fs.InputError, match="has a value for theta, which this model lacks"):
        fs.grow(fitted, tmp_path / "other", forms=fs.Forms(reaction=lambda c: c * (1 - c)))


def test_a_prior_draws_a_parameter_to_itself(patient):
    for prior in (1e-4, lambda theta: 5e7 * (theta - 0.1) ** 2):
        forms = fs.Forms(reaction=allee, parameters={"theta": fs.Parameter(0.1, prior=prior)})
        objective = fs.TumorProblem(patient, forms=forms, settings=sphere.settings()).objective
        objective({"theta": 0.102})
        assert objective.terms[2] == pytest.approx(200)


def test_the_objective_serves_pyadjoint_and_a_sampler_and_writes_nothing(
    patient, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    problem = fs.TumorProblem(patient, forms=ALLEE, settings=sphere.settings())
    objective = problem.objective
    assert isinstance(objective, pyadjoint.ReducedFunctional)
    assert objective.names == ["log_rho", "log_k", "seed_shifts", "seed_log_weights", "theta"]
    start = objective.values
    first = objective(start)
    assert sphere.taylor_order(objective) > 1.9
    best = pyadjoint.minimize(objective, bounds=objective.bounds, options={"ftol": 1e-5})
    assert problem.at(best).values["theta"] == pytest.approx(0.3, rel=0.1)
    estimate = problem.solve()
    assert problem.objective is not objective
    assert objective(list(start.values())) == pytest.approx(first)
    with pytest.raises(fs.InputError, match="no control 'thetta'; did you mean 'theta'"):
        objective({"thetta": 1})
    c = estimate.concentration
    truth = fs.Result.open(patient.with_name("grown")).function("tumor", estimate.mesh)
    np.testing.assert_allclose(c.x.array, truth.x.array, atol=0.01)
    assert not list(tmp_path.iterdir())


def test_the_coupled_problem_goes_iteration_by_iteration_as_the_command_does(patient, tmp_path):
    atlas = saved(tmp_path / "atlas")
    shift = sphere.AFFINE.copy()
    shift[:3, 3] += [6, 0, -4]
    for file in atlas.iterdir():
        image = sphere.brain()[file.stem]
        type(image)(image.dataobj, shift).to_filename(file)
    settings = fs.CoupleSettings(**QUICK, precision="float64", mass_effect=False)
    problem = fs.CoupledProblem(patient, atlas=atlas, settings=settings, forms=ALLEE)
    states = list(problem)
    command = fs.couple(patient, tmp_path / "out", atlas=atlas, settings=settings, forms=ALLEE)
    assert [x.metrics["mu_tumor"] for x in states] == pytest.approx(
        [x["mu_tumor"] for x in command.history[1:]]
    )
    last = problem.solve()
    assert last.metrics["dice_tumor"] == pytest.approx(command.metrics["dice_tumor"])
    for name, ours in ("warp", last.displacement), ("tumor", last.concentration):
        assert np.median(abs(ours.x.array - command.function(name, last.mesh).x.array)) < 0.02
    assert states[0].concentration.x.array.max() > 0.5
    assert sphere.taylor_order(problem.objective) > 1.9


def test_an_image_is_carried_to_the_atlas_and_stored_for_grow(patient, tmp_path):
    atlas, shift = tmp_path / "atlas", np.eye(4)
    shift[0, 3] = 40
    atlas.mkdir()
    for name, image in sphere.brain().items():
        type(image)(image.dataobj, shift @ sphere.AFFINE).to_filename(atlas / f"{name}.nii")
    images = {"near": sphere.image(np.exp(-((RADIUS / 40) ** 2)))}
    forms = fs.Forms(reaction=lambda c, near: near * c * (1 - c), images=images)
    settings = fs.CoupleSettings(**QUICK, mass_effect=False)
    run = fs.couple(patient, tmp_path / "out", atlas=atlas, settings=settings, forms=forms)
    stored = read_parameters(run.folder / "parameters.json").tumor.model.parameters["near"]
    assert stored.sample(run.metrics["seed_mm"])[0] > 0.9
    assert run.metrics["seed_mm"][0][0] > 30
    again = fs.grow(run, tmp_path / "again", forms=forms).image("tumor")
    np.testing.assert_allclose(again.dataobj, run.image("tumor_atlas").dataobj, atol=1e-4)


def test_an_observation_has_its_mask_its_noise_and_its_time(patient):
    data = np.where(sphere.POINTS[0] > 0, 2.0, np.nan)
    mask = sphere.image(sphere.POINTS[1] > 0)
    seen = fs.Observation(
        lambda t, wm: t * wm,
        sphere.image(data),
        mask=mask,
        noise=lambda model, data, width: (model - data) ** 4 / width,
        time=0.5,
    )
    forms = fs.Forms(observations={"own": seen, "tumor": None}, parameters={"width": 3})
    problem = fs.TumorProblem(patient, forms=forms, settings=sphere.settings())
    x, y, z = problem.at().mesh.geometry.x.T
    radius = np.sqrt(x * x + y * y + z * z)
    counted = [
        np.sum((x > 0) & (y > 0) & (radius >= a) & (radius < b)) for a, b in ((0, 52), (52, 66))
    ]
    # The mesh has one more layer of cubes than the solver has vertices with a weight.
    measured = problem.objective.terms[-1] / (4**3 / 3)
    assert 0.7 < measured / (counted[0] * 1.5**4 + counted[1] * 2**4) <= 1
    assert len(problem.objective.terms) == 4


@pytest.mark.parametrize(
    ("forms", "cause"),
    [
        ({"parameters": {"a": 1}}, "no function of the model takes a"),
        ({"images": {"a": np.ones((3, 3, 3))}}, "a must be a path or a nibabel image"),
        ({"observations": {"a": fs.Observation(lambda u: u, "tumor")}}, "observation a takes u"),
        ({"observations": {"a": fs.Observation(lambda c: c, "core")}}, "does not tell apart"),
        (
            {"observations": {"a": fs.Observation(lambda c: c, sphere.image(RADIUS), time=2)}},
            "after the scan's",
        ),
    ],
)
def test_a_model_that_does_not_fit_its_data_is_refused(patient, forms, cause):
    with pytest.raises(fs.InputError, match=cause):
        fs.TumorProblem(patient, forms=fs.Forms(**forms))


@pytest.mark.slow
def test_the_necrosis_model_fits_three_labels_and_grows_again(labelled, tmp_path):
    settings = sphere.settings(model="necrosis", scheme="brats2023", precision="float32")
    run = fs.fit(labelled, tmp_path / "out", settings=settings)
    dead = np.asarray(run.image("species_necrotic").dataobj) > 0.5
    assert 2 * np.sum(dead & (RADIUS < 10)) / (dead.sum() + np.sum(RADIUS < 10)) > 0.85
    assert run.metrics["dice_core"] > 0.9
    again = fs.grow(run, tmp_path / "again").image("species_necrotic")
    np.testing.assert_allclose(again.dataobj, run.image("species_necrotic").dataobj, atol=1e-4)


def test_a_file_runs_only_when_the_command_line_names_it(patient, tmp_path, capsys):
    (file := tmp_path / "law.py").write_text(MODEL)
    ran, out = tmp_path / "was_run", tmp_path / "out"
    words = ["fit", str(patient), "--resolution=8", "--gaussians=8", "--quiet"]
    assert not main([*words, f"--model={file}", f"--out={out}"])
    assert 0.6 < np.max(fs.Result.open(out).image("tumor").dataobj) < 0.81
    assert Path(open_run(out).record["inputs"]["model"][0]["path"]).name == "law.py"
    ran.unlink()
    (toml := tmp_path / "s.toml").write_text(f"model = '{file}'")
    stored = json.loads((out / "parameters.json").read_text())
    (out / "edited.json").write_text(json.dumps(stored | {"model": str(file)}))
    for call in (
        [*words, f"--settings={toml}"],
        [*words, f"--settings={out / 'result.json'}"],
        ["grow", str(out)],
        ["grow", str(out / "edited.json")],
    ):
        assert main([*call, f"--out={tmp_path / 'other'}"])
        assert "--model" in capsys.readouterr().err
    with pytest.raises(fs.InputError, match="only if --model names it"):
        fs.FitSettings.from_dict({"model": str(file)})
    assert not ran.exists()
    assert not main(["grow", str(out), f"--model={file}", f"--out={tmp_path / 'other'}", "-q"])


def test_a_mistake_in_a_model_file_is_given_its_line(tmp_path, capsys):
    (file := tmp_path / "law.py").write_text("import fem_sibia\nforms = fem_sibia.Form()\n")
    assert main(["fit", "patient", f"--model={file}", f"--out={tmp_path / 'out'}"])
    assert "law.py, line 2: AttributeError" in capsys.readouterr().err


def edited(monkeypatch, module, name):
    """Halve what a form returns. Forms take their arguments by name, so it keeps its signature."""
    form = getattr(module, name)
    monkeypatch.setattr(module, name, functools.wraps(form)(lambda *a, **k: form(*a, **k) / 2))


@pytest.mark.parametrize(
    ("module", "name", "estimate"),
    [
        (growth, "logistic", False),
        (growth, "by_tissue", False),
        (observation, "concentration", False),
        (observation, "gaussian", False),
        (regularisation, "l2_norm", False),
        (seed, "basis_weight", False),
        (observation, "outline", True),
        (observation, "core_outline", True),
        (observation, "visibility", True),
        (seed, "clustering", True),
    ],
)
def test_editing_a_form_changes_a_default_fit(labelled, monkeypatch, module, name, estimate):
    def solved():
        own = {"estimate": True, "seed_sigma": 4, "profile": False, "intervals": False}
        quick = {"scheme": "brats2023", "resolution": 8, "tumor_iterations": 2}
        settings = fs.FitSettings(**quick | (own if estimate else {"gaussians": 8}))
        objective = fs.TumorProblem(labelled, settings=settings).objective
        return objective.terms

    before = solved()
    assert solved() == before
    edited(monkeypatch, module, name)
    assert solved() != pytest.approx(before, rel=1e-4, abs=0)


@pytest.mark.parametrize(
    ("module", "name"),
    [
        (treatment, "survival"),
        (treatment, "effective_dose"),
        (treatment, "resection"),
        (front, "restart"),
        (front, "inverse_length"),
        (growth, "diffusivity"),
    ],
)
def test_editing_a_form_changes_a_default_growth(tmp_path, monkeypatch, module, name):
    for file, values in {"start": RADIUS < 20, "dose": 0 * RADIUS + 20}.items():
        sphere.image(values).to_filename(tmp_path / f"{file}.nii")
    sphere.image(np.multiply.outer(0 * RADIUS + 1, [2, 0.5, 0.5, 0, 0, 0])).to_filename(
        tmp_path / "t.nii"
    )
    course = {"kind": "radiotherapy", "start": 1, "end": 5, "fractions": 5, "image": "dose.nii"}
    file = {"format_version": 3, "units": {"time": "day"}, "rho": 0.02, "diffusivity": 0.3}
    file |= {"start": "start.nii", "treatments": [course], "radiosensitivity": 0.03}
    file |= {"anisotropic_diffusivity": 0.3, "tensor": "t.nii", "resolution": 8}
    (tmp_path / "p.json").write_text(json.dumps(file))

    def burden():
        options = {"atlas": sphere.brain(), "settings": fs.GrowSettings(days=30), "force": True}
        return fs.grow(tmp_path / "p.json", tmp_path / "out", **options).metrics["burden_ml"]

    before = burden()
    edited(monkeypatch, module, name)
    assert burden() != pytest.approx(before, rel=1e-3)


def test_editing_the_forms_of_an_estimate_and_a_pet_changes_their_terms(patient, monkeypatch):
    seen = fs.Observation(lambda c: c, sphere.image(-RADIUS), standardise=True)

    def terms():
        forms, settings = fs.Forms(observations={"pet": seen}), sphere.settings()
        problem = fs.TumorProblem(patient, forms=forms, settings=settings)
        problem.solve()
        problem.objective({"seed_shifts": 3})
        return np.array(problem.objective.terms)

    before = terms()
    edited(monkeypatch, observation, "standardised")
    monkeypatch.setattr(seed, "location", lambda origin, middle: ufl.as_ufl(0) * origin[0])
    after = terms()
    assert after[1] == 0 < before[1]
    assert after[-1] != pytest.approx(before[-1], rel=0.01)

"""Courses that anyone can paint, as balls in white matter: the bands must be sensible."""

from datetime import date
from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI

from fem_sibia import ForecastSettings
from fem_sibia.growth import ensemble, futures, longitudinal
from fem_sibia.growth.brain import Brain
from fem_sibia.growth.pace import radius, volume
from fem_sibia.growth.scan import Scan
from fem_sibia.imaging.anatomy import Lesion
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.io.images.volumes import read_labels
from fem_sibia.workflows.forecast.followup import FollowUp, chosen_model
from fem_sibia.workflows.forecast.prediction import Forecast

GRID = Grid((55, 55, 55), np.c_[2 * np.eye(4, 3), [-54, -54, -54, 1]])
AWAY = np.linalg.norm(GRID.points(), axis=-1)


def ball(size):
    return Image((0.5 + (size - AWAY) / 2).clip(0, 1).astype("f4"), GRID.affine).cropped(2)


def treatment(kind, start, end, dose=None, fractions=1):
    return SimpleNamespace(kind=kind, start=start, end=end, dose=dose, fractions=fractions)


def forecast(times, millilitres, *treatments, **given):
    settings = ForecastSettings(**{"resolution": 2, "members": 6} | given)
    white = Image((AWAY < 53)[..., None] * np.float32([0, 1, 0]), GRID.affine)
    brain = Brain.share(white, {settings.resolution}, MPI.COMM_SELF)
    visits = []
    for day, size in zip(times, radius(millilitres), strict=True):
        whole = ball(size)
        core = ball(0.5 * size).resampled(whole.grid)
        dead = (ball(0.35 * size).resampled(whole.grid).data > 0.5) * (settings.model == "necrosis")
        lesion = Lesion(whole, core, enhancing=core.with_data(core.data - dead))
        visits.append(longitudinal.Visit(float(day), Scan.of(lesion)))
    patient = FollowUp(SimpleNamespace(treatments=treatments), settings, [], visits, {})
    course = patient.problem(len(visits), brain, chosen_model(settings.model, None))
    fit = course.calibrate()
    members = ensemble.members(settings, len(visits), [*futures.DRAWS, *longitudinal.DRAWS])
    scenarios = futures.Futures(course, fit, settings, patient.pace(len(visits)))
    return Forecast.of(scenarios, members, [course.refit(fit, x) for x in members], MPI.COMM_SELF)


def band(found):
    last = found.curve()[-1]
    return last["low_ml"], last["model_ml"], last["high_ml"]


@pytest.mark.parametrize("prior", ["follow-up", "steady"])
def test_a_tumor_that_has_taken_off_may_go_on(prior):
    found = forecast([0, 365, 730, 820], [15, 16, 19, 44], prior=prior)
    low, middle, high = band(found)
    assert low < 44 < 1.05 * middle and 80 < high < 250


def test_the_maps_have_the_volumes_of_the_curve_and_of_the_members():
    found = forecast([0, 90, 180], [30, 20, 26], members=10)
    shown = [(x.visible.data > 127).sum() * 0.008 for x in found.futures]
    assert shown == pytest.approx([x.millilitres for x in found.futures], rel=0.05)
    assert min(shown) < 23 and max(shown) > 45
    rows = found.curve()
    assert (found.final.data > 0.5).sum() * 0.008 == pytest.approx(rows[-1]["model_ml"], rel=0.05)
    past = [x["model_ml"] for x in rows if x["day"] <= 90]
    assert past == sorted(past, reverse=True) and past[-1] == pytest.approx(20, rel=0.02)


def test_a_distant_band_stays_within_the_brain():
    found = forecast([0, 90], [20, 30], days=3650, members=2, resolution=4)
    assert band(found)[2] == pytest.approx(volume(53), rel=0.02)


def test_two_outlines_of_a_stable_tumor_make_no_trend():
    low, middle, high = band(forecast([0, 30], volume(radius(30) + np.array([-1, 1]))))
    assert low < 30 < middle < 48 and high < 200


def test_thirty_noisy_visits_give_the_speed_of_three_clean_ones():
    days = 30 * np.arange(30)
    sizes = 14 + 0.01 * days
    noisy = volume(sizes + np.random.default_rng(0).normal(0, 0.5, 30))
    given = {"resolution": 4, "members": 2, "prior": "steady"}
    many, few = forecast(days, noisy, **given), forecast(days[::14], volume(sizes[::14]), **given)
    speeds = [x.metrics()["speed_mm_per_year"] for x in (many, few)]
    assert speeds[0] == pytest.approx(speeds[1], rel=0.25)
    low, middle, high = band(many)
    true = volume(sizes[-1] + 1.2)
    assert low < true < high and radius(middle) == pytest.approx(radius(true), abs=1)


@pytest.mark.parametrize("prior", ["follow-up", "steady"])
def test_a_flat_residue_after_radiotherapy(prior):
    dose = treatment("radiotherapy", 20, 60, 60.0, 30)
    found = forecast([0, 120, 220], [34, 4.7, 4.7], dose, prior=prior, resolution=3, members=4)
    low, middle, high = band(found)
    days, sizes = np.transpose([x for x in found.radii if x[0] < 120])
    weekly = np.diff(np.interp(np.arange(0, 113, 7), days, sizes))
    assert low < 4.7 < high and middle < 12
    # The tumor goes over weeks, and does not come and go.
    assert abs(weekly).max() < 3 and np.count_nonzero(np.diff(weekly[abs(weekly) > 0.1] > 0)) <= 2


def test_future_radiotherapy_shrinks_the_forecast_and_drugs_only_the_steady_scenario():
    course = [0, 90], [20, 30]
    none, drugs, rays = (
        forecast(*course, *x, members=2).metrics()
        for x in (
            [],
            [treatment("chemotherapy", 95, 200)],
            [treatment("radiotherapy", 100, 140, 60.0, 30)],
        )
    )
    assert drugs["forecast_ml"] == pytest.approx(none["forecast_ml"], rel=1e-3)
    assert drugs["steady_ml"] < 0.9 * none["steady_ml"]
    assert 0 < rays["forecast_ml"] < 0.8 * none["forecast_ml"]


def test_the_band_after_radiotherapy_is_that_of_the_members():
    rays = treatment("radiotherapy", 100, 100, 20.0)
    found = forecast([0, 90], [20, 30], rays, members=10, resolution=4)
    # The fastest of ten members has the level 0.95.
    assert band(found)[2] == pytest.approx(max(x.millilitres for x in found.futures), rel=0.15)


def test_a_tumor_that_grew_through_radiotherapy_is_not_forecast_to_shrink():
    rays = treatment("radiotherapy", 40, 83, 60.0, 30)
    assert band(forecast([0, 90], [20, 30], rays, members=2, resolution=4))[1] > 30


@pytest.mark.slow
def test_a_member_whose_law_has_no_front_keeps_the_fitted_law():
    low, middle, high = band(forecast([0, 90], [20, 30], model="necrosis", resolution=4))
    assert low < 30 < middle < high


def test_the_real_metastasis_that_shrinks_stays_in_the_band(data):
    folders = sorted((data / "proteas").glob("20*"))
    days = [
        (date.fromisoformat(x.name) - date.fromisoformat(folders[0].name)).days for x in folders
    ]
    visits = []
    for day, folder in zip(days, folders, strict=True):
        labels = read_labels(folder / "seg.nii.gz").cropped(2)
        whole, core = (np.isin(labels.data, x).astype("f4") for x in ([1, 2, 3], [1, 2]))
        scan = Scan.of(Lesion(labels.with_data(whole), labels.with_data(core)))
        visits.append(longitudinal.Visit(day, scan))
    for listed in [], [treatment("radiotherapy", 3, 3, 20.0)]:
        patient = FollowUp(SimpleNamespace(treatments=listed), ForecastSettings(), [], visits, {})
        for n in (2, 3, 4):
            low, high = patient.pace(n).change([0.05, 0.95], days[n] - days[n - 1])
            assert low < visits[n].radius - visits[n - 1].radius < high

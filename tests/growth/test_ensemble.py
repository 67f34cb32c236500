"""The ensemble's draws, and the distributions of the pace, against their definitions."""

import numpy as np
import pytest
from scipy import stats

from fem_sibia import FitSettings, ForecastSettings
from fem_sibia.growth.ensemble import members
from fem_sibia.growth.mapped import MappedScan
from fem_sibia.growth.pace import FollowUpPace, Prior, SteadyPace

PRIOR = Prior(*ForecastSettings().pace_prior)


@pytest.mark.parametrize("count", [2, 3, 8, 17, 24])
def test_the_draws_have_exact_moments_and_even_levels(count):
    found = members(ForecastSettings(members=count), 1, ["mass effect"])
    draws, levels = (
        np.array([[*getattr(x, n).values()] for x in found]) for n in ("draws", "levels")
    )
    np.testing.assert_allclose(draws.mean(axis=0), 0, atol=1e-9)
    covariance = draws.T @ draws / count
    np.testing.assert_allclose(np.diag(covariance), 1)
    if count > draws.shape[1]:
        np.testing.assert_allclose(covariance, np.eye(draws.shape[1]), atol=1e-9)
    assert ((np.arange(count) + 0.5) / count == np.sort(levels, axis=0).T).all()


@pytest.mark.parametrize(("error", "mismatch", "spread"), [(1, 0, 1), (0.3, 0, 0.3), (1, 8, 3)])
def test_the_outlines_move_by_their_error_and_by_what_the_fit_misses(error, mismatch, spread):
    ensemble = members(FitSettings(estimate=True, outline_error=error), 1, [])
    margins = [x.scan(MappedScan(None, None), 0, mismatch).margins for x in ensemble]
    np.testing.assert_allclose(np.std(margins, axis=0), spread)


@pytest.mark.parametrize("radius", [0, 5, 20, 45])
@pytest.mark.parametrize("days", [1, 90, 1000])
def test_the_follow_up_band_is_ordered_and_allows_for_a_pause(radius, days):
    changes = FollowUpPace(PRIOR, 1.0, radius, None, []).change(np.arange(1, 100) / 100, days)
    assert (np.diff(changes) > 0).all() and changes[4] < 0 < changes[94]


def test_a_patients_own_visits_take_over_from_the_prior():
    medians = [
        FollowUpPace(PRIOR, 1.0, 20, 6, [(90, 4.0)] * count).change(0.5, 90)
        for count in (0, 8, 800)
    ]
    assert medians == pytest.approx([PRIOR.median, (PRIOR.median + 4) / 2, 4], rel=0.02)


def test_the_band_of_a_large_tumor_holds_its_own_pace_and_no_cure():
    low, high = FollowUpPace(PRIOR, 1.0, 29, 23, [(70, 5.5), (80, 6.5)]).change([0.05, 0.95], 120)
    assert low > -14 and high > 12 * 120 / 150


def test_a_steady_band_learns_the_random_walk_that_the_fit_missed():
    random = np.random.default_rng(0)
    spans = random.uniform(30, 200, 20_000)
    misses = random.normal(0, np.sqrt(0.05 * spans + 2 * 0.5**2))
    found = SteadyPace(0.5, list(zip(spans, misses, strict=True))).change(0.95, 120)
    assert found == pytest.approx(stats.norm(0, np.sqrt(0.05 * 120 + 0.5**2)).ppf(0.95), rel=0.02)

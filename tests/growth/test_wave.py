"""A law's travelling wave, against the laws for which it is known."""

import numpy as np
import pytest
from fem_sibia.forms import growth

from fem_sibia import Forms, Species
from fem_sibia.backends.law import GrowthLaw
from fem_sibia.growth.laws import built_in
from fem_sibia.growth.wave import TravellingWave

WHITE = {"wm": 1.0, "gm": 0.0, "_grey_diffusion": 0.25}
GOMPERTZ = np.log(1 + 1 / growth.FEW_CELLS)


def wave(forms, **values):
    return TravellingWave.of(GrowthLaw(forms), tuple((WHITE | values).items()))


def test_the_logistic_law_has_fishers_figures_exactly():
    found = wave(Forms())
    assert (found.speed, found.length, found.growth) == (2, 1, 1)


@pytest.mark.parametrize(
    ("forms", "values", "speed", "length"),
    [
        (built_in("gompertz"), {}, 2 * GOMPERTZ**0.5, GOMPERTZ**-0.5),
        # Hadeler and Rothe: the front is pushed below θ = ½, and pulled above.
        (built_in("allee"), {"theta": 0.1}, 0.6 * 2**0.5, 2**0.5),
        (built_in("allee"), {"theta": -0.2}, 0.3 * 2**0.5, 2**0.5),
        (built_in("allee"), {"theta": 0.9}, 2 * 0.9**0.5, 0.9**-0.5),
        (built_in("necrosis"), {"death_rate": 0.5}, 2, 1),
        (Forms(reaction=lambda c: c * (1 - c) / 100, diffusivity=lambda wm: 9 * wm), {}, 0.6, 30),
        # Aronson's sharp front, which has no tail.
        (Forms(diffusivity=lambda c: c), {}, 0.5**0.5, 0),
    ],
)
def test_the_speed_and_the_length_follow_the_law(forms, values, speed, length):
    found = wave(forms, **values)
    assert (found.speed, found.length) == pytest.approx((speed, length), rel=0.03)


def test_a_pushed_front_has_its_exact_shape():
    found = wave(built_in("allee"), theta=-0.2)
    x = found.spacing * (np.arange(found.profile.shape[1]) - found.crossing(0.5))
    np.testing.assert_allclose(found.profile[0], 1 / (1 + np.exp(x / 2**0.5)), atol=0.01)


@pytest.mark.parametrize(
    "forms",
    [
        Forms(reaction=lambda c: -c),
        Forms(reaction=lambda c: c),
        Forms(reaction=lambda c: c * (1 - c) * (c - 0.7)),
        Forms(species={"c": Species(reaction=growth.logistic, diffusivity=0)}),
    ],
    ids=["dies", "never saturates", "retreats", "does not move"],
)
def test_some_laws_have_none(forms):
    assert wave(forms) is None

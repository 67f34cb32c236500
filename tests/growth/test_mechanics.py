import numpy as np
import phantoms
import pytest
from mpi4py import MPI

from fem_sibia.growth.brain import Brain
from fem_sibia.growth.mechanics import Mechanics, swelling_parts
from fem_sibia.growth.model import Levels
from fem_sibia.imaging.image import Image

CENTRE = np.array([24.0, 12.0, 12.0])


@pytest.fixture(scope="module")
def mechanics():
    grid = phantoms.grid(3.0)
    tissues = Image(phantoms.tissues(grid.points()), grid.affine)
    body = Mechanics(Brain.share(tissues, [], MPI.COMM_SELF))
    yield body
    body.close()


def parts(grid, radius):
    core = phantoms.ball(CENTRE, radius)(grid.points()).astype(np.float32)
    return Image(np.stack([core, 0 * core], axis=-1), grid.affine)


def test_a_core_swells_by_its_strength_and_the_skull_stays(mechanics):
    core = parts(mechanics.grid, 12)
    push = mechanics.play(core.sample).of_strength(0.9).shift
    assert push.swelling(CENTRE[None]) == pytest.approx(np.exp(0.9), rel=0.1)
    assert abs(push.forth.sample([[0, 0, 66], [0, -84, 0]])).max() < 0.05
    points = CENTRE + np.random.default_rng(0).uniform(-25, 25, (200, 3))
    assert np.linalg.norm(push.pull(push.push(points)) - points, axis=1).mean() < 0.1


def test_undoing_a_push_finds_the_push_that_was_played(mechanics):
    before = parts(mechanics.grid, 12)
    forwards = mechanics.play(before.sample).of_strength(1.1)
    played = forwards.shift
    after = before.with_data(before.sample(played.pull(mechanics.grid.points())))
    backwards = mechanics.undo(after.sample).of_strength(1.1)
    assert backwards.volume == pytest.approx(forwards.volume, rel=0.1)
    near = phantoms.ball(CENTRE, 30)(mechanics.grid.points()) > 0.5
    difference = (backwards.shift.back.data - played.back.data)[near]
    assert np.linalg.norm(difference) < 0.1 * np.linalg.norm(played.back.data[near])


def test_a_wide_oedema_adds_nothing_to_a_small_core():
    grid = phantoms.grid(2.0, 100.0)
    radius = np.linalg.norm(grid.points(), axis=-1)
    c = Image(np.select([radius < 8, radius < 40], [0.97, 0.8]).astype("f4"), grid.affine)
    found = swelling_parts(c, Levels(threshold=0.5, core_threshold=0.9))(grid.points())
    assert found[..., 0].sum() == pytest.approx(np.sum(radius < 8), rel=0.02)


@pytest.mark.parametrize("side", [1, -1])
def test_herniation_drives_its_share_of_the_swelling_away_from_the_tumor(mechanics, side):
    points = mechanics.grid.points()
    core = phantoms.ball([34 * side, 12, 12], 10)(points).astype(np.float32)
    tumor = Image(np.stack([core, 0 * core], axis=-1), mechanics.grid.affine)
    plain, herniated = (mechanics.play(tumor.sample, x).of_strength(0.9) for x in (0, 0.5))
    assert herniated.volume <= side * herniated.imbalance <= 2.001 * herniated.volume
    midplane = points[0] * [0, 1, 1]
    added = herniated.shift.push(midplane) - plain.shift.push(midplane)
    crossed = added[..., 0].sum() * mechanics.grid.spacing[0] ** 2
    assert crossed == pytest.approx(-0.5 * herniated.imbalance, rel=0.15)
    assert abs(added[midplane[..., 2] > 50]).max() < 0.2 * abs(added).max()


def test_a_tumor_on_both_sides_alike_herniates_nothing(mechanics):
    core = phantoms.ball([0, 40, 12], 12)(mechanics.grid.points()).astype(np.float32)
    tumor = Image(np.stack([core, 0 * core], axis=-1), mechanics.grid.affine)
    step = mechanics.play(tumor.sample, 1.0).of_strength(0.9)
    assert abs(step.imbalance) < 0.2 * step.swelling

import numpy as np
import phantoms
import pytest
from mpi4py import MPI

from fem_sibia.growth.push import Mechanics
from fem_sibia.growth.tumor import volume_changes
from fem_sibia.imaging.image import Image
from fem_sibia.imaging.walls import Walls

CENTRE = np.array([24.0, 12.0, 12.0])


@pytest.fixture(scope="module")
def mechanics():
    grid = phantoms.grid(3.0)
    tissues = Image(phantoms.tissues(grid.points()), grid.affine)
    body = Mechanics(tissues, Walls.of(tissues), np.eye(4), MPI.COMM_SELF)
    yield body
    body.close()


def parts(grid, radius):
    core = phantoms.ball(CENTRE, radius)(grid.points()).astype(np.float32)
    return Image(np.stack([core, 0 * core], axis=-1), grid.affine)


def test_a_core_swells_by_its_strength_and_the_skull_stays(mechanics):
    core = parts(mechanics.grid, 12)
    (push,) = mechanics.play([core.with_data(core.data @ volume_changes(0.9))])
    assert push.swelling(CENTRE[None]) == pytest.approx(np.exp(0.9), rel=0.1)
    assert abs(push.forth.sample([[0, 0, 66], [0, -84, 0]])).max() < 0.05
    points = CENTRE + np.random.default_rng(0).uniform(-25, 25, (200, 3))
    assert np.linalg.norm(push.pull(push.push(points)) - points, axis=1).mean() < 0.1


def test_undoing_a_push_finds_the_push_that_was_played(mechanics):
    before = parts(mechanics.grid, 12)
    (played,) = mechanics.play([before.with_data(before.data @ volume_changes(1.1))])
    after = before.with_data(before.sample(played.pull(mechanics.grid.points())))
    path = mechanics.undo(after)
    near = phantoms.ball(CENTRE, 30)(mechanics.grid.points()) > 0.5
    difference = (path.at(path.place(1.1)).back.data - played.back.data)[near]
    assert np.linalg.norm(difference) < 0.1 * np.linalg.norm(played.back.data[near])

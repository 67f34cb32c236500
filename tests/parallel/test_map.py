SHARED = """
import numpy as np, pytest
from mpi4py import MPI
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.maps.flows import Deformation
from fem_sibia.maps.whole import Map
from fem_sibia.parallel.box import Box
from fem_sibia.parallel.slabs import share_of

world = MPI.COMM_WORLD
affine = np.array([[1.1, 0.1, 0, 3], [0, 0.9, 0.05, -2], [0.1, 0, 1, 1], [0, 0, 0, 1]])


def made(comm, fold=0.0):
    box = Box(comm, (48, 40, 60), 1.0)
    x = box.vertices()
    bump = np.prod(np.sin(np.pi * x / box.cells), axis=-1, keepdims=True) ** 2
    velocity = (3 + 0.2 * np.roll(x - 20, 1, axis=-1)) * bump
    whole = Map.of(affine, Deformation(box).then(np.moveaxis(velocity, -1, 2)))
    # A ring, which crosses every border between ranks.
    ring = abs(np.hypot(x[..., 0] - 24, x[..., 1] - 20) - 12) + abs(x[..., 2] - 30) < 2.5
    whole.u.data[ring, 2] += fold
    return whole


alone, shared = made(MPI.COMM_SELF), made(world)
assert shared.u.data.size < 0.75 * alone.u.data.size
# Turned, and reaching beyond the lattice.
grid = Grid((45, 30, 30), np.array([[0, 2, 0, -5], [0.1, 0, -2, 50], [2, 0, 0, -30], [0, 0, 0, 1]]))
own = share_of(grid, world)
assert shared.u.around(own.corners()).data.size < 0.75 * alone.u.data.size
assert abs(shared.displacement(own) - alone.displacement(own)).max() < 1e-4
assert abs(shared.back(own)(own) - alone.back(own)(own)).max() < 3e-3
points = own.points().reshape(-1, 3)
assert abs(shared.rough_preimage(points) - alone.rough_preimage(points)).max() < 1e-4
image = Image(np.random.default_rng(0).random((20, 20, 20, 2)), np.diag([2, 2, 2, 1.0]))
assert abs(shared.pull(image, grid).data - alone.pull(image, grid).data).max() < 1e-4

alone, shared = made(MPI.COMM_SELF, 4.0), made(world, 4.0)
brain = Image(np.ones((48, 40, 12), bool), np.diag([1, 1, 5.0, 1]))
expected = alone.unfold(0.1, brain)
assert expected["smoothed_share"] > 0.005
assert shared.unfold(0.1, brain) == pytest.approx(expected, rel=1e-3)
assert abs(shared.u.gather().data - alone.u.data).max() < 1e-4
assert abs(shared.determinant().data - alone.determinant().data).max() < 1e-4
"""


def test_a_map_in_parts_is_the_map_of_one_rank(mpiexec):
    mpiexec(3, "-c", SHARED)

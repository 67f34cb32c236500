import numpy as np
import pytest
from mpi4py import MPI

from fem_sibia import InputError
from fem_sibia.parallel.layers import Layers

ON_RANKS = """
import numpy as np
from mpi4py import MPI
from fem_sibia.parallel.box import Box
from fem_sibia.backends.smoothing import Smoothing

comm = MPI.COMM_WORLD
box = Box(comm, (11, 5, 6), 1.0, work=np.arange(11.0) ** 3)
layers, whole = box.vertex_layers, np.arange(24.0).reshape(12, 2)
sizes = np.diff(box.cell_layers.offsets)
assert sizes.min() >= 2 and sizes[0] > sizes[-1], sizes

start, stop = 3 * comm.rank - 2, 9 + 2 * comm.rank
window = layers.window(whole[layers.owned], start, stop)
assert np.array_equal(window, np.pad(whole, ((2, 4), (0, 0)))[start + 2 : stop + 2])
weights = np.random.default_rng(comm.rank).normal(size=window.shape)
back = layers.accumulate(weights, start)
products = np.vdot(back, whole[layers.owned]), np.vdot(weights, window)
assert np.isclose(*map(layers.sum, products))

for cells in ((7, 4), (7, 3, 4)):
    for simplices in (False, True):
        part = Box(comm, cells, 1.0)
        mesh = part.create_mesh(simplices)
        owned = mesh.geometry.dofmaps[0][: mesh.topology.index_map(len(cells)).size_local]
        found = np.unique(mesh.geometry.x[owned, 0].mean(axis=1).astype(int))
        assert found.tolist() == list(range(7))[part.cell_layers.owned], (cells, simplices)

alone, shared = (
    Smoothing(b, lambda x: 1 / (1 + x), np.float64, 0.8)
    for b in (Box(MPI.COMM_SELF, box.cells, 1.0), box)
)
velocity = alone([np.random.default_rng(0).normal(size=alone.shape)])
assert np.allclose(shared([shared.control(velocity[layers.owned])]), velocity[layers.owned])
"""


def test_windows_meshes_and_the_sine_transform_on_three_ranks(mpiexec):
    assert mpiexec(3, "-c", ON_RANKS).returncode == 0


def test_the_back_ends_agree_on_two_ranks(mpiexec, request):
    tests = request.path.parents[1] / "backends" / "test_agreement.py"
    done = mpiexec(
        2, "-m", "pytest", "-q", "-x", "-p", "no:cacheprovider", tests, env={"PYTEST_ADDOPTS": None}
    )
    assert done.stdout.count(" passed") == 2


def test_too_few_layers_are_refused():
    with pytest.raises(InputError, match="finer resolution"):
        Layers.balanced(MPI.COMM_SELF, np.ones(1))

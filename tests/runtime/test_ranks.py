PROGRAM = """
import numpy as np
from mpi4py import MPI
from fem_sibia.runtime.ranks import dealt, on_root

comm, expected = MPI.COMM_WORLD, np.arange(1e6).reshape(100, -1)
tasks = [lambda: expected.copy("F"), lambda: expected[::2].copy()[:, ::3]]
values = [on_root(comm, tasks[0]), *dealt(comm, tasks)]
for value, task in zip(values, [tasks[0], *tasks]):
    assert (value == task()).all()
    value[0, 0] = comm.rank
    comm.barrier()
    assert value[0, 0] == comm.rank
"""


def test_every_rank_gets_an_array_of_its_own(mpiexec):
    assert mpiexec(3, "-m", "mpi4py", "-c", PROGRAM).returncode == 0

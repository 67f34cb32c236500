import pytest

PROGRAM = """
import os, sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fem_sibia.runtime.sharing import broadcast

world = MPI.COMM_WORLD


class TwoNodes(MPI.Intracomm):
    def Split_type(self, kind, key):
        return self.Split(self.rank // 2, key)


if sys.argv[1] == "no files":
    del os.memfd_create
comm = TwoNodes(world) if sys.argv[1] == "two nodes" else world
expected = np.arange(1e6).reshape(100, -1)
given = {"large": expected.T.copy("F"), "small": np.ones(3)} if comm.rank == 1 else None
value = broadcast(comm, given, root=1)
assert (value["large"] == expected.T).all() and value["small"].tolist() == [1, 1, 1]
value["large"][0, 0] = comm.rank
comm.barrier()
assert value["large"][0, 0] == comm.rank


def files():
    lines = Path("/proc/self/maps").read_text().splitlines()
    return {line.split()[4] for line in lines if "memfd:fem-sibia" in line}


held = comm.gather(files())
del value
assert not files()
if comm.rank == 0:
    print(sum(map(len, held)), len(set().union(*held)))
"""


@pytest.mark.parametrize(
    ("case", "mappings", "copies"), [("one node", 4, 1), ("two nodes", 4, 2), ("no files", 0, 0)]
)
def test_a_node_holds_a_large_array_once(mpiexec, case, mappings, copies):
    assert mpiexec(4, "-c", PROGRAM, case).stdout.split() == [str(mappings), str(copies)]

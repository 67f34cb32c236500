KERNEL = """
import numpy as np
from mpi4py import MPI
from fem_sibia.runtime import caches
import numba

@caches.shared
@numba.njit(cache=True)
def last(values):
    return values[-1]

# Each rank starts with another signature, and all read the index before any writes it.
world, files, types = MPI.COMM_WORLD, last._cache._cache_file, ["f4", "f8", "i2"]
save = files._save_index
files._save_index = lambda index: (world.barrier(), save(index))
for dtype in types if world.size == 1 else [types[world.rank]]:
    assert last(np.arange(8, dtype=dtype)) == 7
print("hits", len(last.stats.cache_hits))
"""


def test_ranks_fill_a_kernels_cache_at_once(tmp_path, mpiexec):
    (tmp_path / "kernel.py").write_text(KERNEL)
    environment = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    mpiexec(3, tmp_path / "kernel.py", env=environment)
    assert mpiexec(None, tmp_path / "kernel.py", env=environment).stdout == "hits 3\n"


def test_a_killed_form_compilation_is_cleared_away(tmp_path, mpiexec):
    (tmp_path / "ffcx").mkdir()
    for name in ("done.c", "done.c.cached", "killed.c"):
        (tmp_path / "ffcx" / name).touch()
    code = "from fem_sibia.runtime import caches; caches.form_options()"
    mpiexec(None, "-c", code, env={"FEM_SIBIA_CACHE": str(tmp_path)})
    assert [path.name for path in (tmp_path / "ffcx").glob("*.c")] == ["done.c"]

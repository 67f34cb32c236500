import os

import pytest

from fem_sibia import InputError
from fem_sibia.runtime import folders, machine

UNSET = dict.fromkeys(
    ["OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "NUMBA_CACHE_DIR", "FEM_SIBIA_CACHE", "XDG_CACHE_HOME"]
)


@pytest.fixture
def node(tmp_path, monkeypatch):
    """Sixteen cores and 64 GB; call it to add files below / ."""

    def add(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    add({"proc/meminfo": "MemAvailable: 62500000 kB\n", "proc/self/cgroup": "0::/job/step\n"})
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(16)))
    return add


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({}, 16),
        ({"MPI_LOCALNRANKS": "4"}, 4),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "32"}, 1),
        ({"SLURM_STEP_TASKS_PER_NODE": "8(x2)"}, 2),
        ({"MPI_LOCALNRANKS": "4", "OMP_NUM_THREADS": "3"}, 3),
    ],
)
def test_ranks_share_the_cores(node, environment, expected):
    os.environ.update(environment)
    assert machine.threads() == expected


def test_cores_that_the_launcher_bound_are_not_divided_again(node, monkeypatch):
    os.environ["MPI_LOCALNRANKS"] = "4"
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(16 if process else 4)))
    assert machine.threads() == 4


def test_limits_of_cgroups_version_2(node):
    assert machine.available_memory() == 64e9
    node(
        {
            "sys/fs/cgroup/job/step/memory.max": "max\n",
            "sys/fs/cgroup/job/memory.max": "4000000000\n",
            "sys/fs/cgroup/job/memory.current": "3000000000\n",
            "sys/fs/cgroup/job/memory.stat": "anon 1000000000\ninactive_file 2000000000\n",
            "sys/fs/cgroup/job/cpu.max": "300000 100000\n",
        }
    )
    assert machine.threads() == 3
    machine.require_memory(2e9, "the solve", "use 2 mm")
    os.environ["MPI_LOCALNRANKS"] = "2"
    with pytest.raises(InputError, match="the solve needs about 4.0 GB.* 3.0 GB.*use 2 mm"):
        machine.require_memory(2e9, "the solve", "use 2 mm")


def test_limits_of_cgroups_version_1(node):
    node(
        {
            "proc/self/cgroup": "4:memory:/docker/a\n2:cpu,cpuacct:/docker/a\n",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": "900\n",
            "sys/fs/cgroup/memory/memory.usage_in_bytes": "300\n",
            "sys/fs/cgroup/memory/memory.stat": "total_inactive_file 100\n",
            "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "200000\n",
            "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000\n",
        }
    )
    assert (machine.available_memory(), machine.threads()) == (700, 2)


def test_a_read_only_cache_is_copied(tmp_path, monkeypatch):
    image = tmp_path / "image"
    (image / "numba").mkdir(parents=True)
    (image / "numba/kernel").write_text("compiled")
    monkeypatch.setenv("FEM_SIBIA_CACHE", str(image))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(folders, "_writable", lambda folder: folder != image)
    folder = folders._cache_location.__wrapped__()
    assert folder.is_relative_to(tmp_path / "home")
    assert (folder / "numba/kernel").read_text() == "compiled"


def test_kernels_are_cached_without_a_home(tmp_path, mpiexec):
    (tmp_path / "file").touch()
    environment = UNSET | {"HOME": str(tmp_path / "file"), "TMPDIR": str(tmp_path)}
    code = "from fem_sibia.imaging.interpolation import extent; print(extent.stats.cache_path)"
    done = mpiexec(2, "-c", code, env=environment)
    assert done.stdout.count(f"{tmp_path}/fem-sibia-{os.getuid()}/numba") == 2

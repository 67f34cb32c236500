import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from fem_sibia.runtime import machine

machine.tune_allocation()  # as the command line does: fresh pages are slow
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of real brains, which is not part of the repository."""
    folder = os.environ.get("FEM_SIBIA_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs real images: set FEM_SIBIA_TEST_DATA to their folder")
    return Path(folder).resolve()


class Launcher:
    """`mpiexec(2, "script.py", ...)`, `mpiexec(2, "-c", code)` or `mpiexec(2, "fem-sibia", ...)`.

    Returns the CompletedProcess. With `ranks=None` the program runs without a launcher.
    """

    def start(self, ranks, *words, cwd=None, env=None):
        words = [str(word) for word in words]
        if words[0] == "fem-sibia":
            words[:1] = ["-m", "fem_sibia"]
        command, environment = [sys.executable, *words], dict(os.environ)
        if ranks is not None:
            path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
            launcher = shutil.which("mpiexec", path=path)
            if launcher is None:
                pytest.skip("needs mpiexec")
            command = [launcher, "-n", str(ranks), *command]
            environment |= {"OMP_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}
            # There are more ranks than cores, so one that waits must not spin.
            environment["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"
        return subprocess.Popen(
            command,
            cwd=cwd,
            env={k: v for k, v in (environment | (env or {})).items() if v is not None},
            text=True,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            start_new_session=True,
        )

    def wait(self, process, timeout=240):
        try:
            stdout, stderr = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            pytest.fail(f"{process.args} did not end within {timeout} s")
        return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)

    def kill(self, process):
        """As a batch system would: every process, with no warning. Ranks have their own groups."""
        family = [process.pid]
        for pid in family:
            for children in Path(f"/proc/{pid}/task").glob("*/children"):
                family += map(int, children.read_text().split())
        for pid in reversed(family):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        process.communicate()

    def __call__(self, ranks, *words, timeout=240, check=True, cwd=None, env=None):
        done = self.wait(self.start(ranks, *words, cwd=cwd, env=env), timeout)
        if check and done.returncode:
            pytest.fail(f"{done.args} exited with {done.returncode}:\n{done.stdout}{done.stderr}")
        return done


@pytest.fixture(scope="session")
def mpiexec():
    return Launcher()

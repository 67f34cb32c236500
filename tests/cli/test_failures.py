import signal
import time
from pathlib import Path

import pytest

from fem_sibia import InputError
from fem_sibia.cli.failures import Supervisor
from fem_sibia.io.runs.folder import open_run

COUNT = (Path(__file__).with_name("toy_solver.py"), "count", "-o", "out")


@pytest.mark.parametrize("failing", ["0", "2", "1,2", "0,1,2"])
def test_an_error_on_any_ranks_ends_all_with_one_message(tmp_path, mpiexec, failing):
    done = mpiexec(3, *COUNT, "-q", "--failing", failing, cwd=tmp_path, check=False)
    assert done.returncode == 1
    assert done.stdout + done.stderr in [f"fem-sibia: error: rank {r} gave up\n" for r in failing]
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("before", "sent", "after"),
    [
        (None, signal.SIGKILL, 2),
        (None, signal.SIGINT, None),
        (None, signal.SIGTERM, None),
        (2, signal.SIGINT, None),
    ],
)
def test_an_interrupted_run_resumes_on_any_ranks(tmp_path, mpiexec, before, sent, after):
    process = mpiexec.start(before, *COUNT, "-q", "--stall", cwd=tmp_path)
    while not (tmp_path / "stalled").exists():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.05)
    process.send_signal(sent)
    done = mpiexec.wait(process, timeout=60)
    assert done.returncode != 0 and not (tmp_path / "out").exists()
    if sent != signal.SIGKILL:
        assert done.returncode == 128 + sent
        assert done.stderr.count("\n") == 1 and "interrupted; add --resume" in done.stderr

    done = mpiexec(after, *COUNT, "--resume", cwd=tmp_path)
    assert done.stderr.count("counting") == done.stderr.count("wrote out") == 1
    ranks = open_run(tmp_path / "out").record["metrics"]["ranks"]
    assert ranks == [before or 1] * 2 + [after or 1] * 2


def test_help_and_usage_errors_appear_once_on_several_ranks(mpiexec):
    assert mpiexec(2, "fem-sibia", "--help").stdout.count("usage:") == 1
    done = mpiexec(2, "fem-sibia", "warp", check=False)
    assert done.returncode == 2 and done.stderr.count("\n") == 1


def test_our_error_is_found_inside_a_librarys(capsys):
    with Supervisor() as supervisor:
        raise RuntimeError("error code 101") from InputError("the real\ncause")
    assert supervisor.status == 1
    assert capsys.readouterr().err == "fem-sibia: error: the real cause\n"


@pytest.mark.parametrize("verbose", [False, True])
def test_a_bug_shows_its_traceback_only_on_request(capsys, verbose):
    with Supervisor() as supervisor:
        supervisor.verbose = verbose
        raise KeyError("x")
    printed = capsys.readouterr().err
    assert "unexpected KeyError" in printed and ("Traceback" in printed) == verbose


def test_sigterm_is_ours_after_petsc_has_started(mpiexec):
    code = """import os, signal, sys, time
from fem_sibia.cli.failures import Supervisor
with Supervisor() as supervisor:
    from mpi4py import MPI
    from petsc4py import PETSc
    assert PETSc.Sys.isInitialized() and PETSc.Options().getInt("mine") == 3
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(30)
assert os.environ["PETSC_OPTIONS"] == "-mine 3"
sys.exit(supervisor.status)"""
    done = mpiexec(None, "-c", code, check=False, env={"PETSC_OPTIONS": "-mine 3"})
    assert (done.returncode, done.stderr) == (143, "fem-sibia: interrupted\n")

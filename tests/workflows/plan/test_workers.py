import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

from fem_sibia.workflows.plan import workers

WORKER = """import pathlib, subprocess, sys, tempfile, time
from fem_sibia.cli.failures import Supervisor
with Supervisor(), tempfile.TemporaryDirectory(dir=sys.argv[1]) as folder:
    child = subprocess.Popen(["sh", "-c", "trap '' TERM; exec sleep 60"])
    pathlib.Path(sys.argv[1], "child").write_text(str(child.pid))
    time.sleep(60)"""
WAITER = """import os, sys, time
while not os.path.exists(sys.argv[1] + "/child"):
    time.sleep(0.05)"""


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().split()[2] != "Z"
    except OSError:
        return False


def test_an_interrupt_ends_the_workers_and_their_children_after_a_clean_up(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_PROGRAM", (sys.executable, "-c"))
    commands = {"slow": [WORKER, tmp_path], "quick": [WAITER, tmp_path]}
    with pytest.raises(KeyboardInterrupt), closing(workers.run_all(commands, 2)) as outcomes:
        assert next(outcomes) == ("quick", None) and len(list(tmp_path.iterdir())) == 2
        raise KeyboardInterrupt
    assert [path.name for path in tmp_path.iterdir()] == ["child"]
    deadline = time.monotonic() + 5
    while is_running((tmp_path / "child").read_text()):
        assert time.monotonic() < deadline


def test_a_fallback_runs_only_in_place_of_a_command_that_has_failed(monkeypatch):
    monkeypatch.setattr(workers, "_PROGRAM", ("sh", "-c"))
    commands = {"kept": ["true"], "mended": ["false"], "broken": ["false"]}
    fallbacks = {"kept": ["false"], "mended": ["true"], "broken": ["echo again; false"]}
    outcomes = dict(workers.run_all(commands, 3, fallbacks))
    assert outcomes.pop("broken").endswith("again") and outcomes == {"kept": None, "mended": None}

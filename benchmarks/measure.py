"""What the benchmarks share: whole processes with their time and memory, scores and tables."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

FEM_SIBIA = (sys.executable, "-m", "fem_sibia")
MPIEXEC = Path(sys.executable).with_name("mpiexec")


def run(*words: object) -> dict[str, float]:
    """Run a command, and return its seconds and the peak memory of its largest process."""
    command, start = [str(word) for word in words], time.monotonic()
    quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
    child = os.posix_spawn(command[0], command, os.environ, file_actions=quiet)
    _, status, usage = os.wait4(child, 0)
    if status:
        raise SystemExit(f"failed: {' '.join(command)}")
    return {
        "seconds": round(time.monotonic() - start, 1),
        "GB": round(usage.ru_maxrss * 1024 / 1e9, 2),
    }


def score(scorer: Path, *words: object) -> dict[str, Any]:
    """The JSON that an independent scorer prints of some files."""
    command = [sys.executable, str(scorer), *map(str, words)]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def metrics(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "result.json").read_text())["metrics"]


def table(rows: Iterable[Mapping[str, Any]]) -> list[Mapping[str, Any]]:
    """Print Markdown, each row as soon as it is there. The first row names the columns."""
    seen: list[Mapping[str, Any]] = []
    for row in rows:
        if not seen:
            print("\n| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|")
        seen.append(row)
        cells = (row.get(name, "") for name in seen[0])
        print(
            "| " + " | ".join(f"{x:.4g}" if isinstance(x, float) else str(x) for x in cells) + " |",
            flush=True,
        )
    return seen

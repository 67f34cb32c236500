"""What the benchmarks share: their command line, whole processes with their cost, and tables."""

import argparse
import json
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from numbers import Real
from pathlib import Path
from statistics import fmean, median
from typing import Any

FEM_SIBIA = (sys.executable, "-m", "fem_sibia")
MPIEXEC = Path(sys.executable).with_name("mpiexec")
_WATCH = """
import resource, subprocess, sys, time
start = time.monotonic()
status = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
print(time.monotonic() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""
"""A small process between, since a child's peak memory starts at its parent's."""

Rows = Iterator[dict[str, Any]]


def main(description: str | None, *parts: Callable[[Path, Path], Rows]) -> None:
    """Print the table of each part that is asked for, and the middles of its unsigned figures."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder that docs/validation.md describes")
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(named)}; by default all")
    parser.add_argument("-o", "--out", type=Path, required=True)
    given = parser.parse_args()
    if unknown := set(given.parts) - set(named):
        parser.error(f"there is no part {unknown.pop()}")
    given.out.mkdir(parents=True, exist_ok=True)
    for name in given.parts or named:
        rows = table(named[name](given.data, given.out))
        columns = {x: [row[x] for row in rows if _is_number(row.get(x))] for x in rows[0]}
        for middle in (fmean, median):
            figures = (f"{x} {middle(map(abs, c)):.4g};" for x, c in columns.items() if c)
            print(f"{middle.__name__}:", *figures)


def ours(out: Path, *words: object) -> dict[str, float]:
    """The cost of a command, with the size of its folder."""
    cost = run(*FEM_SIBIA, *words, "-o", out, "--force", "--quiet")
    return cost | {"MB": megabytes(out)}


def megabytes(folder: Path) -> float:
    return round(sum(x.stat().st_size for x in folder.rglob("*") if x.is_file()) / 1e6, 1)


def scans(case: Path) -> tuple[Path, Path]:
    """A patient's T1 and segmentation."""
    return next(case.glob("*t1.nii.gz")), next(case.glob("*seg.nii.gz"))


def run(*words: object) -> dict[str, float]:
    """Run a command, and return its seconds and the peak memory of its largest process."""
    command = [str(word) for word in words]
    done = subprocess.run([sys.executable, "-c", _WATCH, *command], stdout=subprocess.PIPE)
    if done.returncode:
        raise SystemExit(f"failed: {' '.join(command)}")
    seconds, kilobytes = map(float, done.stdout.split())
    return {"seconds": round(seconds, 1), "GB": round(kilobytes * 1024 / 1e9, 2)}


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
            "| " + " | ".join(f"{x:.4g}" if _is_number(x) else str(x) for x in cells) + " |",
            flush=True,
        )
    return seen


def _is_number(value: object) -> bool:
    return isinstance(value, Real)

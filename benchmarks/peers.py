"""fem-sibia, greedy and ANTs in turn, as whole processes on the same cases and cores.

    python benchmarks/peers.py DATA SCORER -o OUT [--peers greedy ants ants-cc] [--cases ...]

DATA holds the brains named in docs/performance.md. SCORER is a script whose commands `register`
and `couple` print the figures of a warp as JSON.
"""

import argparse
import sys
from collections.abc import Iterator
from itertools import permutations
from pathlib import Path
from typing import Any

from measure import FEM_SIBIA, run, score, table

PAIRS = [f"{a}-{b}" for a, b in permutations(("abby", "ernie", "bert"), 2)]
PATIENTS = ["glioma_msd001", "glioma_du7294", "BraTS2021_01478"]
PEER = (sys.executable, Path(__file__).with_name("peer.py"))


def patient(given: argparse.Namespace, case: str) -> Path:
    """A folder of tissue maps. Where DATA has none, both tools get those that we make of the T1."""
    if (given.data / case).is_dir():
        return given.data / case
    scans = [f"--{n}={given.data}/brats2021/{case}/{case}_{n}.nii.gz" for n in ("t1", "seg")]
    rough = ["--resolution", 4, "-o", given.out / case, "--force", "--quiet"]
    run(*FEM_SIBIA, "couple", *scans, "--atlas", given.data / "sri24", *rough)
    return given.out / case / "patient"


def rows(given: argparse.Namespace, case: str) -> Iterator[dict[str, Any]]:
    data, coupled = given.data, case in PATIENTS
    if coupled:
        moving, fixed = data / "sri24", patient(given, case)
        ours = ["couple", fixed, "--atlas", moving]
        shown = ["dice_brain", "dice_tumor"]
    else:
        moving, fixed = (data / name / "brain.mgz" for name in case.split("-"))
        ours = ["register", moving, fixed]
        shown = ["mean_dice", "round_trip_mm_p99"]
    own_seconds = 0.0
    for tool in ["fem-sibia", *(p for p in given.peers if p == "greedy" or not coupled)]:
        out, solve = given.out / f"{case}-{tool}", ""
        if tool == "fem-sibia":
            cost = run(*FEM_SIBIA, *ours, "-o", out, "--force", "--quiet")
            own_seconds = cost["seconds"]
        else:
            cost = run(*PEER, tool, moving, fixed, out)
            solve = (out / "solve_seconds.txt").read_text()
        if coupled:  # greedy simulates no tumor, and is handed the observed one
            tumor = (out if tool == "fem-sibia" else fixed) / "tumor.nii.gz"
            words = ["couple", out / "warp.nii.gz", moving, fixed, "--tumor", tumor]
        else:
            labels = (path.with_name("wmparc.mgz") for path in (moving, fixed))
            words = [
                "register",
                out / "warp.nii.gz",
                *labels,
                "--inverse",
                out / "inverse_warp.nii.gz",
            ]
        scores = score(given.scorer, *words)
        figures = {name: scores[name] for name in (*shown, "sd_log_det", "folded_voxels")}
        ratio = {
            "MB": round(sum(path.stat().st_size for path in out.iterdir()) / 1e6, 1),
            "solve alone": solve,
            "our time / its time": round(own_seconds / cost["seconds"], 2),
        }
        yield {"case": case, "tool": tool} | figures | cost | ratio


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("scorer", type=Path)
    parser.add_argument("-o", "--out", type=Path, required=True)
    parser.add_argument(
        "--peers", nargs="*", choices=("greedy", "ants", "ants-cc"), default=["greedy", "ants"]
    )
    parser.add_argument("--cases", nargs="+", choices=PAIRS + PATIENTS, default=PAIRS + PATIENTS)
    given = parser.parse_args()
    # Small runs that use the same kernels, so that none is compiled on the clock.
    warm = ["--resolution", "3", "-o", given.out / "warm", "--force", "--quiet"]
    run(
        *FEM_SIBIA,
        "register",
        *(given.data / name / "brain.mgz" for name in ("abby", "ernie")),
        *warm,
    )
    run(*FEM_SIBIA, "couple", given.data / PATIENTS[1], "--atlas", given.data / "sri24", *warm)
    for kind in (PAIRS, PATIENTS):
        table(row for case in given.cases if case in kind for row in rows(given, case))


if __name__ == "__main__":
    main()

"""The tumor model and its push, on real patients and on brains pushed by a known map.

    python benchmarks/growth.py DATA TOOLS estimate|pushed|overlap -o OUT

DATA holds brats2021, the glioma_* folders, sri24 and the labelled subjects. TOOLS holds the
independent scorers, score_growth.py and pushed_brain.py.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from measure import FEM_SIBIA, metrics, run, score, table

Rows = Iterator[dict[str, Any]]

PUSHED = (("ernie", 4027, 3.3), ("abby", 3029, 3.3), ("bert", 4015, 3.3), ("ernie", 4027, 0))
STRONG = ("01477", "01478", "01484")
PUSH = ("displaced_ml", "largest_push_mm", "midline_shift_mm")


def couple(patient: Path, out: Path, *words: object) -> dict[str, Any]:
    return run(*FEM_SIBIA, "couple", patient, "-o", out, "--force", "--quiet", *words) | metrics(
        out
    )


def estimate(data: Path, tools: Path, out: Path) -> Rows:
    """The fit beside plain geometry, and how far the origin moves with the atlas."""
    cases = sorted((data / "brats2021").iterdir())
    for case in [*cases, data / "glioma_msd001", data / "glioma_du7294"]:
        found = couple(case, out / case.name, "--estimate")
        images = (next(case.glob(f"*{name}.nii.gz")) for name in ("seg", "t1"))
        oedema = 1 if case.name == "glioma_msd001" else 2
        tumor = out / case.name / "tumor.nii.gz"
        row: dict[str, Any] = {"case": case.name}
        row |= score(tools / "score_growth.py", "fit", tumor, *images, "--oedema", oedema)
        row |= {n: found[n] for n in ("rho", "total_diffusivity", "on_bound", "folded_voxels")}
        row |= {"spread": found["seed_patient_spread_mm"][0]} | {
            n: found[n] for n in ("seconds", "GB")
        }
        if case in cases:
            words = "--estimate", "--no-intervals", "--atlas", data / "sri24"
            other = couple(case, out / f"{case.name}_sri24", *words)["seed_patient_mm"][0]
            row["origin, mm"] = np.linalg.norm(np.subtract(other, found["seed_patient_mm"][0]))
        yield row


def pushed(data: Path, tools: Path, out: Path) -> Rows:
    """The map's error in and around a tumor that pushed by another law than ours."""
    tool = tools / "pushed_brain.py"
    for subject, near, swelling in PUSHED:
        case = out / f"{subject}_{swelling}"
        made = score(tool, "make", data / subject, case, "--near", near, "--swelling", swelling)
        found = couple(case / "patient", case / "run", "--atlas", case / "healthy")
        row = {"case": case.name} | score(tool, "score", case / "run/warp.nii.gz", case)
        row |= {"true largest_push_mm": made["largest_push_mm"], "core_ml": made["core_ml"]}
        yield row | {name: found[name] for name in (*PUSH, "dice_tumor", "seconds")}


def overlap(data: Path, tools: Path, out: Path) -> Rows:
    """What the push does to the overlap of healthy tissue, where the mass effect is strong."""
    for number in STRONG:
        for flag in ("--mass-effect", "--no-mass-effect"):
            found = couple(data / f"brats2021/BraTS2021_{number}", out / f"{number}{flag}", flag)
            names = ("dice_brain", "dice_csf", "dice_tumor", "sd_log_det", *PUSH, "seconds")
            yield {"case": f"{number} {flag}"} | {name: found.get(name, "") for name in names}


if __name__ == "__main__":
    parts = {part.__name__: part for part in (estimate, pushed, overlap)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("tools", type=Path)
    parser.add_argument("part", choices=parts)
    parser.add_argument("-o", "--out", type=Path, required=True)
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    table(parts[given.part](given.data, given.tools, given.out))

"""`plan`'s targets and organs: against FreeSurfer's labels, and in real patients.

    python benchmarks/targets.py DATA TOOLS barriers -o OUT
    python benchmarks/targets.py DATA TOOLS patients -o OUT

TOOLS holds the independent scorer, barriers.py. A plan that is finished in OUT is not made again.
"""

import argparse
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

from measure import FEM_SIBIA, run, score, table
from scipy import ndimage

from fem_sibia.io.images.volumes import read_labels
from fem_sibia.io.runs.folder import open_run

TARGETS = ("ctv", "ctv_model")


def barriers(data: Path, scorer: Path, out: Path) -> Iterator[dict[str, Any]]:
    for site, brain in product(("tentorium", "falx", "callosum"), ("abby", "ernie", "bert")):
        case, plan = out / f"{brain}_{site}_case", out / f"{brain}_{site}"
        if not case.exists():
            score(scorer, "make", data / brain, site, case)
        _plan(case / "t1.nii.gz", case / "seg.nii.gz", plan, "brats2023")
        row: dict[str, Any] = dict.fromkeys(("leak_ml", "leak_plain_ml", "covered", "crossed"), "")
        row |= score(scorer, "score", plan / "ctv.nii.gz", case)
        model = score(scorer, "score", plan / "ctv_model.nii.gz", case)
        row |= {"ctv_model's leak_ml": model.get("leak_ml", "")}
        yield (
            {"brain": brain, "site": site}
            | row
            | score(scorer, "organs", plan / "organs", data / brain)
        )


def patients(data: Path, scorer: Path, out: Path) -> Iterator[dict[str, Any]]:
    for case in sorted((data / "brats2021").iterdir()):
        plan = out / case.name
        t1, seg = (next(case.glob(f"*_{name}.nii.gz")) for name in ("t1", "seg"))
        _plan(t1, seg, plan, "brats2021")
        metrics = open_run(plan).record["metrics"]
        row = {name: metrics[name] for name in ("gtv_ml", "ctv_ml", "ctv_spared_ml", "ptv_ml")}
        ventricles, cerebellum = (
            read_labels(plan / f"organs/{name}.nii.gz").data > 0
            for name in ("ventricles", "cerebellum")
        )
        row["holes"] = 0
        for name in (*TARGETS, "margin", "margin_euclidean"):
            mask = read_labels(plan / f"{name}.nii.gz").data > 0
            row["holes"] += ndimage.label(ndimage.binary_fill_holes(mask) & ~mask & ~ventricles)[1]
            row[f"{name} in the cerebellum"] = (mask & cerebellum).sum() / 1000
        made = open_run(plan / "meshes").record["metrics"]
        yield (
            {"patient": case.name}
            | row
            | {x: made[f"mesh_{x}"] for x in ("quality_min", "quality_p1")}
        )


def _plan(t1: Path, seg: Path, out: Path, scheme: str) -> None:
    run(*FEM_SIBIA, "plan", t1, "--seg", seg, "--scheme", scheme, "-o", out, "--resume", "-q")


if __name__ == "__main__":
    parts = {"barriers": barriers, "patients": patients}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("tools", type=Path)
    parser.add_argument("part", choices=parts)
    parser.add_argument("-o", "--out", type=Path, required=True)
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    table(parts[given.part](given.data, given.tools / "barriers.py", given.out))

"""`plan`'s targets, organs and mesh: against FreeSurfer's labels, and in real patients."""

from itertools import product
from pathlib import Path
from typing import Any

import simulated
from measure import Rows, main, metrics, ours, scans
from scipy import ndimage
from scores import targets

from fem_sibia.io.images.volumes import read_labels

TARGETS = ("ctv", "ctv_model")


def barriers(data: Path, out: Path) -> Rows:
    """The guideline's target does not depend on the estimate, which is left out."""
    for site, brain in product(targets.BEYOND, ("abby", "ernie", "bert")):
        case, plan = out / f"{brain}_{site}_case", out / f"{brain}_{site}"
        if not case.exists():
            simulated.beside(data / brain, site, case)
        t1, seg = scans(case)
        ours(plan, "plan", t1, "--seg", seg, "--scheme", "brats2023", "--no-estimate")
        labels = read_labels(data / brain / "wmparc.mgz").data
        row: dict[str, Any] = {"case": plan.name}
        row |= dict.fromkeys(("leak_ml", "leak_plain_ml", "covered", "crossed"), "")
        row |= targets.target(plan / "ctv.nii.gz", seg, labels, site)
        yield row | targets.organs(plan / "organs", labels)


def patients(data: Path, out: Path) -> Rows:
    for case in sorted((data / "brats2021").iterdir()):
        plan, (t1, seg) = out / case.name, scans(case)
        row = ours(plan, "plan", t1, "--seg", seg)
        row |= {name: metrics(plan)[name] for name in ("gtv_ml", "ctv_ml", "ctv_spared_ml")}
        ventricles, cerebellum = (
            read_labels(plan / f"organs/{name}.nii.gz").data > 0
            for name in ("ventricles", "cerebellum")
        )
        row["holes"] = 0
        for name in (*TARGETS, "margin", "margin_euclidean"):
            mask = read_labels(plan / f"{name}.nii.gz").data > 0
            row["holes"] += ndimage.label(ndimage.binary_fill_holes(mask) & ~mask & ~ventricles)[1]
            row[f"{name} in the cerebellum"] = (mask & cerebellum).sum() / 1000
        made = {x: metrics(plan / "meshes")[f"mesh_{x}"] for x in ("quality_min", "quality_p1")}
        yield {"patient": case.name} | row | made


if __name__ == "__main__":
    main(__doc__, barriers, patients)

"""`margin --t1` as a prediction: from a tumor's core, where is its oedema?

    python benchmarks/margins.py DATA TOOLS -o OUT

TOOLS holds the independent scorer, score_growth.py. The first table has the patients that the
metric was chosen on, and the second the others.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from measure import FEM_SIBIA, run, score, table

from fem_sibia.geodesic.plans import uniform_distances
from fem_sibia.imaging.masks import carry_mask
from fem_sibia.io.images.scans import read_scan
from fem_sibia.io.images.volumes import read_labels, write_image
from fem_sibia.workflows.margin.atlas import CarriedAtlas

SEEN = ("brats2021/*", "glioma_msd001", "glioma_du7294")
SEEN_TOO = tuple(f"gliomas/*{x}" for x in ("00000", "00003", "00134*", "01485"))
UNSEEN = (*(f"gliomas/*{x}*" for x in ("00006", "00008", "01148", "00055", "00285")), "ucsf_*")


def row(case: Path, scorer: Path, out: Path) -> dict[str, Any]:
    t1, seg = (next(case.glob(f"*{name}.nii.gz")) for name in ("t1", "seg"))
    oedema = "--oedema", 1 if case.name == "glioma_msd001" else 2
    core, folder = out / f"{case.name}_core.nii.gz", out / case.name
    score(scorer, "core", seg, core, *oedema)
    run(*FEM_SIBIA, "margin", core, "--t1", t1, "-o", folder, "--force", "-q")
    ours = score(scorer, "spread", folder / "distance.nii.gz", seg, t1, *oedema)

    carried, source = CarriedAtlas.of(folder / "atlas", read_scan(t1)), read_labels(core)
    brain = carried.brain
    inside = brain.with_data(carry_mask(source.with_data(source.data > 0), brain.grid))
    parts = carried.parcellation(inside)
    domain = (brain.data & ~parts.dura & ~parts.ventricles) | inside.data
    around = brain.with_data(uniform_distances(inside, domain, 50)[0].clip(0, 1e3) - 1e3)
    write_image(out / "uniform.nii", around.resampled(source.grid, nearest=True))
    walled = score(scorer, "spread", out / "uniform.nii", seg, t1, *oedema)
    return {"case": case.name} | ours | {"uniform, same walls": walled["jaccard"]}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("tools", type=Path)
    parser.add_argument("-o", "--out", type=Path, required=True)
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    for patterns in (SEEN + SEEN_TOO, UNSEEN):
        cases = (case for pattern in patterns for case in sorted(given.data.glob(pattern)))
        rows = table(row(case, given.tools / "score_growth.py", given.out) for case in cases)
        print("means:", np.mean([list(x.values())[1:] for x in rows], axis=0).round(4))

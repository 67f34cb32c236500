"""`margin --t1` as a prediction: from a tumor's core, where is its oedema?

    python benchmarks/margins.py DATA TOOLS -o OUT

TOOLS holds the independent scorer, score_growth.py. The first table is the command's, with and
without DATA's fibre atlas. The second chooses the metric's settings without the patient it scores.
"""

import argparse
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from measure import FEM_SIBIA, run, score, table
from scipy import ndimage

from fem_sibia.geodesic.distance import geodesic_distance
from fem_sibia.imaging.image import Image
from fem_sibia.imaging.masks import carry_mask
from fem_sibia.io.images.scans import read_scan
from fem_sibia.io.images.volumes import read_labels, write_image
from fem_sibia.workflows.margin.atlas import CarriedAtlas

SETTINGS = list(product((4.0, 9.0), (2.0, 6.0), (0.1, 0.3)))
"""The tissue ratio, the blur in mm, and the speed in CSF."""
REACH = 25
"""Voxels around the whole tumor, beyond which no distance is among the least."""


def cases(data: Path) -> Iterator[tuple[str, Path, Path, int]]:
    """With the label of oedema."""
    for case in [
        *sorted((data / "brats2021").iterdir()),
        data / "glioma_msd001",
        data / "glioma_du7294",
    ]:
        t1, seg = (next(case.glob(f"*{name}.nii.gz")) for name in ("t1", "seg"))
        yield case.name, t1, seg, 1 if case.name == "glioma_msd001" else 2


def as_it_is(data: Path, scorer: Path, out: Path) -> Iterator[dict[str, Any]]:
    fibres = "--fibre-atlas", data / "hcp1065/tensor_mrtrix.nii.gz", "--tensor-format", "mrtrix"
    for name, t1, seg, oedema in cases(data):
        core, plain, turned = (out / f"{name}{end}" for end in ("_core.nii.gz", "", "_fibres"))
        score(scorer, "core", seg, core, "--oedema", oedema)
        command = *FEM_SIBIA, "margin", core, "--force", "-q"
        cost = run(*command, "--t1", t1, "-o", plain)
        run(*command, "--t1", plain / "atlas", "--scan", t1, *fibres, "-o", turned)
        first, second = (
            score(scorer, "spread", x / "distance.nii.gz", seg, t1, "--oedema", oedema)
            for x in (plain, turned)
        )
        yield {"case": name} | first | {"with fibres": second["jaccard"]} | cost


def left_out(data: Path, scorer: Path, out: Path) -> Iterator[dict[str, Any]]:
    scores: dict[str, list[float]] = {}
    for name, t1, seg, oedema in cases(data):
        labels, carried = read_labels(seg), CarriedAtlas.of(out / name / "atlas", read_scan(t1))
        grid = carried.brain.grid
        whole = carry_mask(labels.with_data(labels.data > 0), grid)
        core = carry_mask(labels.with_data((labels.data > 0) & (labels.data != oedema)), grid)
        parts = carried.parcellation(Image(core, grid.affine))
        walls = parts.dura | parts.ventricles
        near = ndimage.distance_transform_edt(~whole) < REACH
        domain, distances = (carried.brain.data & ~walls & near) | core, []
        for settings in SETTINGS:
            field = carried.tensors(carried.speed(*settings), None).data
            field[core, :3] = np.maximum(field[core, :3], 0.01)
            found = geodesic_distance(Image(core, grid.affine), domain, field)
            distances.append(Image(found.clip(0, 1e3) - 1e3, grid.affine))
        scores[name] = []
        for distance in distances:
            write_image(out / "trial.nii", distance.resampled(labels.grid, nearest=True))
            words = "spread", out / "trial.nii", seg, t1, "--oedema", oedema
            scores[name].append(score(scorer, *words)["jaccard"])
    for name, own in scores.items():
        best = np.mean([x for other, x in scores.items() if other != name], axis=0).argmax()
        yield {"case": name, "chosen without it": SETTINGS[best], "jaccard": own[best]}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("tools", type=Path)
    parser.add_argument("-o", "--out", type=Path, required=True)
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    for part in (as_it_is, left_out):
        rows = table(part(given.data, given.tools / "score_growth.py", given.out))
        means = {
            k: np.mean([row[k] for row in rows]) for k, v in rows[0].items() if isinstance(v, float)
        }
        print("means:", ", ".join(f"{name} {mean:.4g}" for name, mean in means.items()))

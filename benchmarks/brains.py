"""`mesh` against FreeSurfer's labels, and in patients with a tumor."""

from pathlib import Path
from typing import Any

import numpy as np
from measure import Rows, main, metrics, ours, scans

from fem_sibia.io.images.volumes import read_labels
from fem_sibia.io.meshes.formats import read_mesh
from fem_sibia.meshing import quality
from fem_sibia.meshing.mesh import Mesh

LABELS = {
    "cortex": (1, [3, 42, *range(1000, 3000)]),
    "white matter": (2, [2, 41, 77, *range(251, 256), *range(3000, 5003)]),
    "ventricles": (3, [4, 5, 14, 15, 31, 43, 44, 63]),
    "cerebellum": (4, [7, 8, 46, 47]),
}
"""Our tag, and FreeSurfer's labels."""


def dices(mesh: Mesh, subject: Path) -> dict[str, float]:
    """By volume, from eight random points in each cell."""
    labels, solid = read_labels(subject / "wmparc.mgz"), mesh.blocks[0]
    volumes, random, found = quality.volumes(mesh.points, solid.cells), np.random.default_rng(0), {}
    for name, (tag, own) in LABELS.items():
        ours, theirs = solid.data["tags"] == tag, labels.with_data(np.isin(labels.data, own))
        points = random.dirichlet([1] * 4, (ours.sum(), 8)) @ mesh.points[solid.cells[ours]]
        shared = volumes[ours] @ theirs.sample(points, nearest=True).mean(axis=1)
        total = volumes[ours].sum() + theirs.data.sum() * labels.grid.voxel_volume
        found[name] = round(float(2 * shared / total), 3)
    return found


def _made(out: Path, *words: object) -> dict[str, Any]:
    cost, made = ours(out, "mesh", *words), metrics(out)
    mesh = read_mesh(out / "brain.xdmf")
    inverted = int((quality.volumes(mesh.points, mesh.blocks[0].cells) <= 0).sum())
    own = {name: made[f"mesh_{name}"] for name in ("cells", "quality_min", "quality_p1")}
    return {"case": out.name, "inverted": inverted} | own | cost


def labelled(data: Path, out: Path) -> Rows:
    for name in ("ernie", "abby", "bert"):
        row = _made(out / name, data / name / "brain.mgz")
        yield row | dices(read_mesh(out / name / "brain.xdmf"), data / name)


def tumors(data: Path, out: Path) -> Rows:
    for case in sorted((data / "brats2021").iterdir()):
        t1, seg = scans(case)
        yield _made(out / case.name, t1, "--seg", seg)


if __name__ == "__main__":
    main(__doc__, labelled, tumors)

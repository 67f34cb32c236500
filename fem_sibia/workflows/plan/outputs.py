"""What `plan` gathers from its steps: images on the scan's own grid, an RTSTRUCT and a report."""

import shutil
from typing import Any

from mpi4py import MPI

from fem_sibia.geodesic.plans import solid
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.fields import read_field
from fem_sibia.io.images.volumes import read_image, write_image
from fem_sibia.io.runs.folder import Run, RunFolder
from fem_sibia.runtime.ranks import on_root
from fem_sibia.settings.couple import DEFAULT_ATLAS
from fem_sibia.workflows import outputs
from fem_sibia.workflows.plan import scan as first
from fem_sibia.workflows.plan import structures
from fem_sibia.workflows.plan.ct import MATRIX
from fem_sibia.workflows.plan.page import write_page
from fem_sibia.workflows.plan.targets import NOTES, Targets, on_grid

MARGINS = ("margin", "margin_euclidean")
_UNCOUPLED: dict[str, Any] = {
    "metrics": {},
    "notes": ["The segmentation shows a cavity and no core, so there is no tumor to invert."],
    "tables": {},
    "atlases": [{"path": DEFAULT_ATLAS}],
}


def write_push(run: RunFolder, coupled: Run, grid: Grid, comm: MPI.Comm) -> None:
    push = coupled.folder / "push.nii.gz"
    if coupled.grid("fixed").matches(grid):
        on_root(comm, lambda: shutil.copyfile(push, run.path(push.name)))
    else:
        outputs.write_push(run.path(""), on_root(comm, lambda: read_field(push)), grid, comm)


def write(
    run: RunFolder, steps: dict[str, Run], targets: Targets, series: PathLike, grid: Grid
) -> dict[str, Any]:
    """All but the push. Returns the record. With no tumor left, there is no step `couple`.

    The RTSTRUCT lies on `series`: the planning CT, or else the scan.
    """
    coupled = steps["couple"].record if "couple" in steps else _UNCOUPLED
    planned = steps["margin"].record
    margins = {name: read_image(steps["margin"].folder / f"{name}.nii.gz") for name in MARGINS}
    masks = {"tumor": read_image(steps["scan"].folder / first.TUMOR).data > 0}
    for name, image in margins.items():
        masks[name] = solid(on_grid(image, grid) | masks["tumor"], targets.hollow)
        write_image(run.path(f"{name}.nii.gz"), Image(masks[name], grid.affine), labels=True)
    targets.write(run.path(""))
    shutil.copyfile(steps["scan"].folder / first.MASK, run.path(first.MASK))
    masks |= targets.targets | targets.organs
    drawn = {name: Image(mask, grid.affine) for name, mask in masks.items() if mask.any()}
    structures.write(run.path("rtstruct.dcm"), drawn, series, steps["scan"].record.get(MATRIX))

    metrics = steps["scan"].record["metrics"] | coupled["metrics"] | planned["metrics"]
    record = run.record(
        metrics=metrics | targets.metrics(),
        notes=[*planned["notes"], *NOTES, *coupled["notes"]],
        tables=planned["tables"] | coupled["tables"],
        atlases=coupled["atlases"],
        location=targets.location,
        ctv_model_basis=targets.basis,
        steps={name: step.record["process"]["seconds"] for name, step in steps.items()},
    )
    write_page(run.path(""), record, steps, targets)
    return record

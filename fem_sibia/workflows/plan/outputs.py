"""What `plan` gathers from its steps: images on the scan's own grid, an RTSTRUCT and a report."""

import shutil
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.imaging.image import Grid, Image
from fem_sibia.imaging.pyramid import padded
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.fields import read_field
from fem_sibia.io.images.volumes import read_image, write_image
from fem_sibia.io.runs.folder import Run, RunFolder
from fem_sibia.report import Layer, Panel, Viewer, write_report
from fem_sibia.runtime.ranks import on_root
from fem_sibia.workflows import outputs
from fem_sibia.workflows.plan import scan as first
from fem_sibia.workflows.plan import structures

MARGINS = {"margin": "margin", "margin_euclidean": "uniform margin"}


def write_push(run: RunFolder, coupled: Run, grid: Grid, comm: MPI.Comm) -> None:
    push = coupled.folder / "push.nii.gz"
    if coupled.grid("fixed").matches(grid):
        on_root(comm, lambda: shutil.copyfile(push, run.path(push.name)))
    else:
        outputs.write_push(run.path(""), on_root(comm, lambda: read_field(push)), grid, comm)


def write(run: RunFolder, steps: dict[str, Run], scan: PathLike, grid: Grid) -> dict[str, Any]:
    """All but the push. Returns the record."""
    coupled, planned = steps["couple"].record, steps["margin"].record
    margins = {name: read_image(steps["margin"].folder / f"{name}.nii.gz") for name in MARGINS}
    masks = {"tumor": read_image(steps["scan"].folder / first.TUMOR).data > 0}
    for name, image in margins.items():
        masks[name] = _on(grid, image) | masks["tumor"]
        write_image(run.path(f"{name}.nii.gz"), Image(masks[name], grid.affine), labels=True)
    shutil.copyfile(steps["scan"].folder / first.MASK, run.path(first.MASK))
    structures.write(run, scan, masks)

    record = run.record(
        metrics=coupled["metrics"] | planned["metrics"],
        notes=coupled["notes"] + planned["notes"],
        tables=planned["tables"] | coupled["tables"],
        atlases=coupled["atlases"],
        steps={name: step.record["process"]["seconds"] for name, step in steps.items()},
    )
    _report(run, record, steps, margins)
    return record


def _on(grid: Grid, mask: Image) -> NDArray:
    if mask.grid.matches(grid):
        return mask.data > 0
    width = 0.5 * mask.grid.spacing.min()
    return padded(mask.cropped(), 4 * width).blurred(width).resampled(grid).data >= 0.5


def _report(
    run: RunFolder, record: dict[str, Any], steps: dict[str, Run], margins: dict[str, Image]
) -> None:
    scan, labels = (read_image(steps["scan"].folder / name) for name in (first.BRAIN, first.SEG))
    scan, coupled = scan.cropped(), steps["couple"].folder
    tumor, core = (labels.with_data(np.isin(labels.data, x)).cropped() for x in ((1, 2), 1))
    simulated = read_image(coupled / "tumor.nii.gz").cropped()
    push = read_field(coupled / "push.nii.gz")
    push = push.with_data(np.linalg.norm(push.data, axis=3)).resampled(scan.grid)
    outlines = {MARGINS[name]: image.cropped() for name, image in margins.items()}
    outlines |= {"segmented tumor": tumor}
    layers = [Layer(name, image) for name, image in outlines.items()]
    layers += outputs.origin_layers(record["metrics"], scan.grid)
    layers += [Layer("core", core, shown=False)] * bool((labels.data == 2).any())
    layers.append(Layer("simulated density", simulated, "heat", shown=False))
    layers.append(Layer("push", push.with_data(push.data * (scan.data > 0)), "heat", "mm", False))
    panels = [
        Panel("Margins", scan, contours=outlines),
        Panel(
            "Simulated tumor",
            scan,
            overlay=simulated,
            contours={"segmented tumor": tumor},
            maximum=1,
        ),
    ]
    focus = outputs.heart_of(tumor)
    write_report(run.path(""), record, panels, focus=focus, viewer=Viewer(scan, layers))

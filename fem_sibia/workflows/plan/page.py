"""A plan's page. It opens on the targets, and has the model and the steps behind them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.imaging.image import Image
from fem_sibia.io.images.fields import read_field
from fem_sibia.io.images.volumes import read_image
from fem_sibia.io.runs.folder import Run
from fem_sibia.report import Layer, Panel, Viewer, write_report
from fem_sibia.report.colours import OF_FILES
from fem_sibia.report.numbers import amount
from fem_sibia.report.targets import words
from fem_sibia.workflows import outputs
from fem_sibia.workflows.plan import scan as first
from fem_sibia.workflows.plan.targets import Targets

_LARGE = ("ventricles", "cerebellum")
"""Organs whose outlines would crowd the targets'."""
_ON_THE_CT = "The brain should follow the inside of the skull, and the ventricles the dark CSF."
_STEPS = {
    "scan": ("the scan's record", "result.json"),
    "couple": ("the atlas and the model", "report.html"),
    "margin": ("margins around the whole tumor", "report.html"),
    "meshes": ("the mesh of the brain", "report.html"),
}


def write_page(
    folder: Path, record: Mapping[str, Any], steps: Mapping[str, Run], targets: Targets
) -> None:
    scan, labels = (read_image(steps["scan"].folder / name) for name in (first.BRAIN, first.SEG))
    scan, lesion = scan.cropped(), labels.with_data(labels.data > 0).cropped()
    masks = {OF_FILES[stem]: mask for stem, mask in targets.targets.items()}
    for stem, mask in targets.organs.items():
        name = OF_FILES.get(stem, stem)
        masks[name] = masks[name] | mask if name in masks else mask
    drawn = {name: Image(x, targets.grid.affine).cropped() for name, x in masks.items() if x.any()}
    layers = [Layer(name, image, shown=name not in _LARGE) for name, image in drawn.items()]
    layers += [Layer(name, image, shown=False) for name, image in targets.anatomy.items()]
    layers.append(Layer("segmented tumor", lesion, shown=False))
    for stem in ("margin", "margin_euclidean"):
        image = read_image(steps["margin"].folder / f"{stem}.nii.gz").cropped()
        layers.append(Layer(OF_FILES[stem], image, shown=False))
    layers += outputs.origin_layers(record["metrics"], scan.grid, shown=False)
    panels = [
        Panel(
            "Targets",
            scan,
            contours={x: drawn[x] for x in map(OF_FILES.__getitem__, targets.targets)},
        )
    ]
    if first.CT in steps["scan"].files:
        ct = read_image(steps["scan"].folder / first.CT).cropped()
        layers.append(Layer("planning CT", ct, "scan", shown=False))
        outlines = {"the MRI's brain": scan.with_data(scan.data > 0), "GTV": drawn["GTV"]}
        outlines |= {x: drawn[x] for x in ["ventricles"] if x in drawn}
        panels.append(Panel("Planning CT", ct, contours=outlines, caption=_ON_THE_CT))
    if "couple" in steps:
        simulated = read_image(steps["couple"].folder / "tumor.nii.gz").cropped()
        push = read_field(steps["couple"].folder / "push.nii.gz")
        moved = push.with_data(np.linalg.norm(push.data, axis=3)).resampled(scan.grid).data
        layers.append(Layer("simulated density", simulated, "heat", shown=False, top=1))
        layers.append(
            Layer("mass effect", scan.with_data(moved * (scan.data > 0)), "heat", "mm", False)
        )
        outline = {"segmented tumor": lesion}
        panels.append(Panel("Simulated density", scan, "gray", simulated, outline, maximum=1))
    write_report(
        folder,
        record,
        panels,
        focus=outputs.heart_of(drawn["GTV"]),
        viewer=Viewer(scan, layers),
        tables={"Organs, and how much of each lies in a target": _organs(targets)},
        links={
            f"Step {n}: {about}": f"{name}/{file}"
            for n, (name, (about, file)) in enumerate(_STEPS.items(), 1)
            if name in steps
        },
    )
    for step in steps.values():
        outputs.link_back(step.folder, "the plan", "..")


def _organs(targets: Targets) -> list[dict[str, str]]:
    def volume(mask: NDArray) -> str:
        ml = np.count_nonzero(mask) * targets.grid.voxel_volume / 1000
        return f"{amount(ml, 'mL')} mL" if ml >= 0.1 else "under 0.1 mL" if ml else "none"

    return [
        {"organ": words(name), "volume": volume(organ)}
        | {f"in the {OF_FILES[stem]}": volume(x[organ]) for stem, x in targets.targets.items()}
        for name, organ in targets.organs.items()
    ]

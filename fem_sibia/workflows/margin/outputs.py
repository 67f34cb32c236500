"""The images, the XDMF file and the report that `margin` writes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel import orientations
from numpy.typing import NDArray

from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.volumes import read_image, write_image
from fem_sibia.io.runs.folder import RunFolder
from fem_sibia.io.xdmf import write_fields
from fem_sibia.report import Panel, write_report
from fem_sibia.workflows.margin.inputs import Scene

UNREACHABLE = 1e6
"""The distance written where no path leads. Unlike 0 or -1, no threshold takes it for near."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """Arrays on the scene's grid; the dictionaries go by the plan's name."""

    scene: Scene
    distance: NDArray
    plans: dict[str, NDArray]
    later: NDArray | None
    contours: dict[str, NDArray]
    """The plans cut to the volume of the later tumor."""

    def masks(self) -> dict[str, NDArray]:
        """By the stem of the file."""
        masks = {f"margin_{name}": plan for name, plan in self.plans.items()}
        masks = {"margin": masks.pop("margin_geodesic")} | masks
        masks |= {f"matched_{name}": contour for name, contour in self.contours.items()}
        return masks if self.later is None else masks | {"follow_up": self.later}

    def image(self, data: NDArray) -> Image:
        """Cut to what is not zero, which spares the writers passes over empty space."""
        cropped = self.scene.tumor.with_data(data).cropped()
        return cropped.with_data(cropped.data.astype(np.float32))


def write_volumes(run: RunFolder, grid: Grid, outcome: Outcome) -> None:
    """The NIfTI files, on `grid` as the tumor's file has it, and margin.xdmf."""
    scene = outcome.scene
    stored = orientations.ornt_transform(
        orientations.axcodes2ornt("RAS"), orientations.io_orientation(grid.affine)
    )

    def write(name: str, data: NDArray) -> None:
        image = Image(orientations.apply_orientation(data, stored), grid.affine)
        write_image(run.path(f"{name}.nii.gz"), image, labels=data.dtype == bool)

    write("distance", np.minimum(outcome.distance, UNREACHABLE))
    for name, mask in outcome.masks().items():
        write(name, mask)
    if scene.fitted is not None:
        write_image(run.path("tensor_mrtrix.nii.gz"), scene.fitted)

    # ParaView interpolates and scales its colours, so barriers get the largest real distance.
    reached = np.isfinite(outcome.distance)
    capped = np.minimum(outcome.distance, outcome.distance[reached].max())
    # The mesh overhangs the grid, outside which an image is zero.
    wider = scene.tumor.grid.part((-4, -4, -4), np.add(capped.shape, 4))
    fields = {
        "distance": Image(np.pad(capped, 4, "edge"), wider.affine),
        "tumor": outcome.image(scene.tumor.data),
        "domain": outcome.image(scene.domain),
    }
    fields |= {name: outcome.image(mask) for name, mask in outcome.masks().items()}
    region = outcome.image(reached | outcome.plans["euclidean_no_barriers"])
    write_fields(run.path("margin.xdmf"), fields, region=region)


def write_pictures(
    run: RunFolder, record: dict[str, Any], outcome: Outcome, scan: PathLike | None
) -> None:
    scene, image = outcome.scene, outcome.image
    background = scene.background if scan is None else read_image(scan)
    tumor = {"tumor": image(scene.tumor.data)}
    # Later contours are drawn on top.
    plans = {name.replace("_", " "): image(plan) for name, plan in reversed(outcome.plans.items())}
    top = 2 * record["metrics"]["distance_level"]
    nearness = np.maximum(1 - outcome.distance / top, 0)
    panels = [
        Panel(
            "Tumor and barriers",
            scene.background,
            contours=tumor | ({"barriers": image(scene.walls)} if scene.walls.any() else {}),
            caption="On the fractional anisotropy, or on the speed in the tissue metric.",
        ),
        Panel(
            "Geodesic nearness",
            background,
            overlay=image(nearness),
            maximum=1,
            caption="1 in the tumor, 0.5 at the edge of the margin, 0 at twice that distance.",
        ),
        Panel("Plans", background, contours=tumor | plans),
    ]
    if outcome.later is not None and outcome.contours:
        shown = {name: image(outcome.contours[name]) for name in ("euclidean", "geodesic")}
        panels.append(
            Panel(
                "Follow-up",
                background,
                contours={"later tumor": image(outcome.later)} | shown,
                caption="Both distances are cut to the later tumor's volume.",
            )
        )
    # The tumor's voxel nearest to its centre, which for several foci may lie between them.
    points = transform(scene.tumor.affine, np.argwhere(scene.tumor.data))
    focus = points[np.square(points - points.mean(axis=0)).sum(axis=1).argmin()]
    write_report(run.path("report.html").parent, record, panels, focus=focus)

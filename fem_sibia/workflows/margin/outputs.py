"""The images, the XDMF file and the report that `margin` writes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel import orientations
from numpy.typing import NDArray

from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.io.images.volumes import write_image
from fem_sibia.io.runs.folder import RunFolder
from fem_sibia.io.xdmf import write_fields
from fem_sibia.report import Layer, Panel, Viewer, write_report
from fem_sibia.workflows.margin.inputs import Scene
from fem_sibia.workflows.outputs import heart_of

UNREACHABLE = 1e6
"""The distance written where no path leads. Unlike 0 or -1, no threshold takes it for near."""
_PLANS = {"geodesic": "margin", "euclidean": "uniform margin", "simulated": "simulated margin"}
_PLANS |= {"euclidean_no_barriers": "uniform margin without barriers"}


@dataclass(frozen=True, eq=False)
class Margins:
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


@dataclass(frozen=True, eq=False)
class Window:
    """The part `box` of the scene's grid that is written, and its `grid` in the file's order."""

    box: tuple[slice, ...]
    grid: Grid
    is_enlarged: bool

    @classmethod
    def holding(cls, own: Grid, scene: Grid, plans: dict[str, NDArray]) -> "Window":
        """The tumor file's `own` grid; or a wider one, if a plan in the brain reaches beyond it."""
        to_scene = np.rint(np.linalg.solve(scene.affine, own.affine))
        ends = np.sort(transform(to_scene, np.outer([0, 1], np.subtract(own.shape, 1))), 0).astype(
            int
        )
        box = tuple(map(slice, ends[0], ends[1] + 1))
        bound = [plan for name, plan in plans.items() if name != "euclidean_no_barriers"]
        if all(plan[box].sum() == plan.sum() for plan in bound):
            return cls(box, own, False)
        index = np.argwhere(np.logical_or.reduce(list(plans.values())))
        low = np.minimum(index.min(axis=0) - 1, ends[0]).clip(0)
        high = np.maximum(index.max(axis=0) + 1, ends[1]).clip(None, np.subtract(scene.shape, 1))
        start, last = np.sort(np.rint(transform(np.linalg.inv(to_scene), [low, high])), axis=0)
        return cls(tuple(map(slice, low, high + 1)), own.part(start, last + 1), True)

    def within(self, mask: NDArray) -> NDArray:
        kept = np.zeros_like(mask)
        kept[self.box] = mask[self.box]
        return kept


def write_volumes(run: RunFolder, frame: Window, outcome: Margins) -> None:
    """The NIfTI files, and margin.xdmf."""
    scene, grid = outcome.scene, frame.grid
    stored = orientations.ornt_transform(
        orientations.axcodes2ornt("RAS"), orientations.io_orientation(grid.affine)
    )

    def write(name: str, data: NDArray) -> None:
        image = Image(orientations.apply_orientation(data[frame.box], stored), grid.affine)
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


def write_pictures(run: RunFolder, record: dict[str, Any], outcome: Margins) -> None:
    scene, image = outcome.scene, outcome.image
    background, name = scene.background, "the anisotropy, or the speed in the tissues"
    if scene.scan is not None:  # of which only the brain is shown, and never a face
        brain = scene.tumor.with_data(scene.domain | scene.walls | scene.tumor.data).cropped(4)
        near = brain.blurred(2.0).resampled(scene.scan.grid).data > 0.2
        background, name = scene.scan.with_data(scene.scan.data * near), "the patient's scan"
    tumor = {"segmented tumor": image(scene.tumor.data)}
    walls = {"barriers": image(scene.walls)} if scene.walls.any() else {}
    plans = {_PLANS[key]: image(plan) for key, plan in outcome.plans.items()}
    later = {} if outcome.later is None else {"later tumor": image(outcome.later)}
    top = 2 * record["metrics"]["distance_level"]
    nearness = np.maximum(1 - outcome.distance / top, 0)
    panels = [
        Panel(
            "Tumor and barriers",
            scene.background,
            contours=tumor | walls,
            caption="On the fractional anisotropy, or on the speed in the tissue metric.",
        ),
        Panel(
            "Geodesic nearness",
            background,
            overlay=image(nearness),
            maximum=1,
            quantity="nearness",
            caption="1 in the tumor, 0.5 at the edge of the margin, 0 at twice that distance.",
        ),
        Panel("Plans", background, contours=plans | tumor),
    ]
    compared = ("geodesic", "euclidean")
    if outcome.contours:
        cut = {f"{_PLANS[key]}, cut": image(outcome.contours[key]) for key in compared}
        caption = "Both distances are cut to the later tumor's volume."
        panels.append(Panel("Follow-up", background, contours=later | cut, caption=caption))
    shown = {*(_PLANS[key] for key in compared), *tumor, *later}
    layers = [
        Layer(x, mask, shown=x in shown) for x, mask in (plans | tumor | later | walls).items()
    ]
    viewer = Viewer(background, layers, name)
    write_report(run.path(""), record, panels, focus=heart_of(scene.tumor), viewer=viewer)

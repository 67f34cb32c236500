"""The volumes of a radiotherapy plan: GTV, CTV, the model's CTV, PTV and the organs."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fem_sibia.anatomy.compartments import Compartment, borders, compartments_of
from fem_sibia.anatomy.parcellation import Parcellation
from fem_sibia.anatomy.regions import Region
from fem_sibia.geodesic.distance import geodesic_distance
from fem_sibia.geodesic.plans import ROUNDING, lowest, solid, straight_distance
from fem_sibia.geodesic.targets import Expansion, unexplained
from fem_sibia.imaging import background, tensors
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.imaging.masks import carry_mask
from fem_sibia.imaging.pyramid import padded
from fem_sibia.io.images.tensors import read_tensors
from fem_sibia.io.images.volumes import read_image, read_labels, write_image
from fem_sibia.io.runs.folder import Run
from fem_sibia.settings.plan import PlanSettings
from fem_sibia.workflows.margin.atlas import CarriedAtlas
from fem_sibia.workflows.margin.inputs import read_walls
from fem_sibia.workflows.margin.outputs import UNREACHABLE
from fem_sibia.workflows.plan import scan as first
from fem_sibia.workflows.plan.steps import Extras, map_of

_FRONT_REACH = 3
"""In margins. The front is followed no farther, since a target of that volume ends well before."""
_LOBES = {
    "frontal lobes": [Region.FRONTAL_LOBE],
    "parietal lobes": [Region.PARIETAL_LOBE],
    "temporal lobes": [Region.TEMPORAL_LOBE, Region.HIPPOCAMPUS],
    "occipital lobes": [Region.OCCIPITAL_LOBE],
    "insulae": [Region.INSULA],
}
NOTES = (
    "The lobes, the organs, the falx and the tentorium come from an atlas that was fitted to this "
    "scan. Check them on the slices, above all beside the tumor.",
    "The optic nerves, the eyes and the cochleae lie outside the brain, and are not drawn.",
)


@dataclass(frozen=True, eq=False)
class Targets:
    """Masks on the scan's grid, by their names, and their part of the plan's record."""

    grid: Grid
    targets: dict[str, NDArray]
    organs: dict[str, NDArray]
    hollow: NDArray
    """What a target may enclose without taking it in."""
    location: dict[str, Any]
    basis: str
    """What `ctv_model` follows: the "concentration" or the "front"."""
    unexplained_ml: float
    """The volume of the GTV that the model does not explain, and that keeps its `ctv`."""
    anatomy: dict[str, Image]
    """Masks of the lobes and the barriers, by their names on the page."""

    @classmethod
    def of(
        cls, steps: dict[str, Run], extras: Extras, settings: PlanSettings, grid: Grid
    ) -> "Targets":
        scanned = steps["scan"].folder
        scan, labels = read_image(scanned / first.BRAIN), read_labels(scanned / first.SEG)
        lesion = labels.with_data(labels.data > 0)
        carried = CarriedAtlas.of(map_of(steps), scan.with_data((scan.data > 0) | lesion.data))
        parts, brain = carried.parcellation(lesion), carried.brain
        gtv = brain.with_data(carry_mask(_gross(labels, settings), brain.grid))
        barriers = read_walls(extras.barrier, settings.barrier_labels, brain.grid)
        room = brain.data & ~parts.dura
        expansion = Expansion.of(gtv, room, parts.ventricles, barriers, settings.ctv_mm)
        ctv = expansion.by(settings.ctv_mm)
        if settings.estimate and "couple" in steps:
            density = read_image(steps["couple"].folder / "tumor.nii.gz").resampled(brain.grid)
            basis, missed = "concentration", unexplained(gtv, density.data)
            ranking = _by_density(density.data, steps["margin"], brain, int(ctv.sum()))
        else:
            near = np.isfinite(straight_distance(gtv, _FRONT_REACH * settings.ctv_mm))
            domain = expansion.domain & near
            cells = tensors.filled(_metric(carried, steps, extras), domain)
            basis, ranking = "front", geodesic_distance(gtv, domain, cells.data)
            missed = np.zeros_like(gtv.data)
        kept = expansion.by(min(settings.floor_mm, settings.ctv_mm))
        kept |= expansion.around_part(missed, settings.ctv_mm)
        model = expansion.matched(ranking, int(ctv.sum()), kept, parts.lesion)
        organs = parts.organs()
        location = parts.location(gtv.data, organs, settings.ctv_mm + settings.ptv_mm)

        hollow = on_grid(brain.with_data(expansion.hollow), grid)
        own = _gross(first.outlines(scanned, grid), settings).data
        targets = {"gtv": own}
        for name, mask in ("ctv", ctv), ("ctv_model", model):
            targets[name] = solid(on_grid(brain.with_data(mask), grid) | own, hollow)
        wider = straight_distance(Image(targets["ctv"], grid.affine), settings.ptv_mm * ROUNDING)
        targets["ptv"] = solid(np.isfinite(wider), hollow)
        organs = {name: on_grid(brain.with_data(x), grid) for name, x in organs.items()}
        location["organs_inside"] = {
            name: float(inside.mean()) for name, x in organs.items() if (inside := own[x]).any()
        }
        missed_ml = np.count_nonzero(missed) * brain.grid.voxel_volume / 1000
        anatomy = _anatomy(parts, barriers)
        return cls(grid, targets, organs, hollow, location, basis, missed_ml, anatomy)

    def metrics(self) -> dict[str, float]:
        masks = self.targets | {"ctv_spared": self.targets["ctv"] & ~self.targets["ctv_model"]}
        millilitres = self.grid.voxel_volume / 1000
        volumes = {f"{name}_ml": np.count_nonzero(x) * millilitres for name, x in masks.items()}
        return volumes | {"gtv_unexplained_ml": self.unexplained_ml}

    def write(self, folder: Path) -> None:
        (folder / "organs").mkdir(exist_ok=True)
        for name, mask in (self.targets | self.organs).items():
            path = folder / ("organs" if name in self.organs else "") / f"{name}.nii.gz"
            write_image(path, Image(mask, self.grid.affine), labels=True)


def on_grid(mask: Image, grid: Grid) -> NDArray:
    """A mask of a step on the scan's grid, without the steps of its coarser voxels."""
    if np.allclose(mask.grid.spacing, grid.spacing, 1e-3):
        return carry_mask(mask.with_data(mask.data > 0), grid)
    width = 0.5 * mask.grid.spacing.min()
    return padded(mask.cropped(), 4 * width).blurred(width).resampled(grid).data >= 0.5


def _gross(labels: Image, settings: PlanSettings) -> Image:
    """The core and the cavity, or all of the lesion, with what they enclose."""
    chosen = (labels.data > 0) & (settings.oedema | (labels.data != first.OEDEMA))
    return labels.with_data(background.filled(chosen))


def _anatomy(parts: Parcellation, barriers: NDArray) -> dict[str, Image]:
    inside = parts.brain.data | parts.lesion
    masks = {name: np.isin(abs(parts.regions), own) & inside for name, own in _LOBES.items()}
    compartments = compartments_of(parts.regions) * inside
    sides = Compartment.LEFT, Compartment.RIGHT
    falx, both = (
        borders(compartments * np.isin(compartments, own), parts.lesion)
        for own in (sides, (*sides, Compartment.CEREBELLUM))
    )
    walls = {"falx": falx, "tentorium": both & ~falx}
    walls["other barriers"] = parts.dura & ~both | barriers
    # A sheet of single voxels would fall apart on the viewer's grid.
    masks |= {name: ndimage.binary_dilation(x) for name, x in walls.items()}
    return {name: parts.brain.with_data(x).cropped() for name, x in masks.items() if x.any()}


def _by_density(density: NDArray, margin: Run, brain: Image, voxels: int) -> NDArray:
    """The densest first. Where the simulation's tail has ended, the margin's front goes on.

    The model grew among the atlas's walls, which the tumor had not dented. So its density counts
    only where a front from the segmented tumor arrives before it holds twice the `voxels`.
    """
    front = read_image(margin.folder / "distance.nii.gz")
    arrival = front.resampled(brain.grid, nearest=True).data
    arrival[(arrival >= UNREACHABLE) | ~brain.data] = np.inf
    last = arrival[lowest(arrival, 2 * voxels)].max()
    return np.where((density > 0) & (arrival <= last), -density, arrival)


def _metric(carried: CarriedAtlas, steps: dict[str, Run], extras: Extras) -> Image:
    """That of the margin's step."""
    settings = steps["margin"].record["settings"]
    if extras.own_tensors:
        water = read_tensors(steps["scan"].folder / first.TENSOR, "mrtrix").cropped()
        return tensors.resample(tensors.weighted(water, settings["weighting"]), carried.brain.grid)
    path = extras.fibre_atlas
    fibres = None if path is None else read_tensors(path, settings["tensor_format"])
    return carried.tensors(carried.speed(settings["tissue_ratio"]), fibres)

"""The coupled inversion against one atlas, from its images to the files of its folder."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.backends.choice import Backend
from fem_sibia.coupling.agreement import agreement, distance
from fem_sibia.coupling.mass_effect import MassEffect, MeasuredMassEffect
from fem_sibia.coupling.picard import Picard
from fem_sibia.coupling.strategy import CouplingStrategy, Seeding
from fem_sibia.errors import InputError
from fem_sibia.growth.mapped import MappedScan
from fem_sibia.growth.scan import Scan
from fem_sibia.imaging import coverage
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.imaging.masks import union
from fem_sibia.imaging.pyramid import binned, padded, resolutions
from fem_sibia.imaging.walls import Walls
from fem_sibia.io.images.volumes import write_image
from fem_sibia.io.runs.parameters import AtlasReference, Parameters, write_parameters
from fem_sibia.io.xdmf import write_fields
from fem_sibia.maps.picture import Picture
from fem_sibia.maps.whole import Map
from fem_sibia.parallel.slabs import Slabs, in_shares, share_of
from fem_sibia.registration import affine, overlap
from fem_sibia.registration.domain import Domain
from fem_sibia.registration.stages import Pair
from fem_sibia.report import Layer, Panel, Viewer, write_report
from fem_sibia.runtime.ranks import dealt, on_root
from fem_sibia.settings.couple import CoupleSettings
from fem_sibia.workflows import outputs
from fem_sibia.workflows.tumor import simulation
from fem_sibia.workflows.tumor.findings import Findings
from fem_sibia.workflows.tumor.midline import MidlineView, measured_shift
from fem_sibia.workflows.tumor.models import ChosenModel
from fem_sibia.workflows.tumor.patients import channel, levels, seed_search, volumes

logger = logging.getLogger(__name__)

_PROBE_SPACING = 2.0
"""Millimetres between the voxels at which each iteration's agreement is measured."""


@dataclass(frozen=True, eq=False)
class Pairing:
    """Each rank's share of the patient (four channels) and of the atlas, and their files' grids."""

    patient: Slabs
    scan: Scan
    viewer: Viewer
    patient_grid: Grid
    atlas: Slabs
    atlas_grid: Grid
    reference: AtlasReference
    tensors: Image | None
    label: str = ""
    """What starts its warnings, if it is one of several."""


class Truth(Protocol):
    """What is known of a synthetic patient."""

    @property
    def note(self) -> str: ...

    def errors(self, picard: Picard) -> dict[str, float]:
        """Of the present iterate. Collective."""


def set_up(
    case: Pairing,
    settings: CoupleSettings,
    resolution: float,
    backend: Backend,
    comm: MPI.Comm,
    matrix: NDArray | None = None,
) -> Picard:
    """The iteration, ready to start. The affine step is skipped if its `matrix` is known."""
    patient, atlas = case.patient.gather(), case.atlas.gather()
    tumor = channel(patient, 3)
    if matrix is None and settings.affine:
        logger.info("affine step")
        healthy = tumor.with_data(1 - tumor.data)
        matrix = affine.align(
            atlas,
            channel(patient, slice(3)),
            fixed_weight=healthy,
            names=("atlas", "patient"),
            comm=comm,
        )
    if not settings.affine:
        _require_aligned(atlas, patient)
    voxels = resolutions(resolution)
    domain = Domain(atlas, patient, np.eye(4) if matrix is None else matrix, voxels, backend, comm)
    search = seed_search(atlas, resolution, settings, backend, comm)
    roomy = on_root(comm, lambda: _with_room(atlas, search.brain.walls))
    cavity = channel(case.scan.image, 2) if case.scan.has_cavity else None
    lacking = on_root(comm, lambda: overlap.region(atlas, patient, domain.affine, fixed=cavity))
    brains = {v: _brains(domain, roomy, patient, [cavity, lacking], v) for v in voxels}
    image = binned(padded(case.scan.image, resolution), resolution)
    seen = MappedScan(case.scan, image, levels(settings, case.scan))
    # A map that may reshape the tumor would explain away the front that ρ and k are read from.
    strategy = CouplingStrategy() if settings.estimate else Seeding(domain.affine @ domain.frame)
    if settings.mass_effect:
        strategy = MassEffect(domain, search.brain, case.scan, settings)

    stride = np.maximum(np.floor(_PROBE_SPACING / patient.grid.spacing + 0.01), 1).astype(int)
    nx, ny, nz = (-(-np.array(patient.grid.shape) // stride)).tolist()
    to_box = np.linalg.solve(domain.frame, patient.affine) @ np.diag([*stride, 1])
    points = share_of(Grid((nx, ny, nz), to_box), comm).points().reshape(-1, 3)
    return Picard(domain, brains, search, strategy, seen, settings, points, case.tensors)


def _with_room(atlas: Image, walls: Walls) -> Image:
    """With a fourth channel: the brain less its ventricles."""
    ventricles, _, hull = np.moveaxis(walls.zones.resampled(atlas.grid).data, -1, 0)
    gm, wm, csf = np.moveaxis(atlas.data, -1, 0)
    room = np.maximum(gm + wm + csf, hull > 0.99) - ventricles * csf
    return atlas.with_data(np.concatenate([atlas.data, room[..., None]], axis=3, dtype=np.float32))


def _brains(
    domain: Domain, atlas: Image, patient: Image, ignored: list[Image | None], voxel: float
) -> Pair:
    unseen = union(coverage.unseen(patient, reach=2 * voxel), *ignored)
    hidden = domain.fixed(unseen, voxel) if unseen else None
    return Pair(domain.moving(atlas, voxel), domain.fixed(patient, voxel), None, hidden)


def _require_aligned(atlas: Image, patient: Image) -> None:
    first, second = (binned(x.with_data(x.support()), 4.0) for x in (atlas, patient))
    volumes = [float(x.data.sum()) * x.grid.voxel_volume for x in (first, second)]
    shared = np.minimum(first.resampled(second.grid).data, second.data).sum()
    if (overlap := 2 * shared * second.grid.voxel_volume / sum(volumes)) < 0.75:
        raise InputError(
            f"by their headers the two brains overlap by only {overlap:.0%}; leave out --no-affine"
        )


@dataclass(frozen=True, eq=False)
class Coupled:
    """The end of an iteration: the map, the tumor, and both on the patient's cropped grid."""

    case: Pairing
    whole: Map
    found: Findings
    mass_effect: MeasuredMassEffect | None
    midline: MidlineView
    grown: simulation.Simulation
    tensors: Image | None
    patient: Image
    atlas: Image
    pulled: Image
    metrics: dict[str, Any]

    @classmethod
    def of(
        cls,
        picard: Picard,
        case: Pairing,
        settings: CoupleSettings,
        model: ChosenModel,
        comm: MPI.Comm,
    ) -> "Coupled":
        strategy, backend = picard.strategy, model.backend
        whole, patient = Map.of(picard.affine, picard.deformation()), case.patient.gather()
        brain, walls = patient.with_data(patient.support()), picard.search.brain.walls
        regularity = whole.unfold(settings.min_determinant, brain)
        shift = measured_shift(whole, walls)
        effect = (
            strategy.finish(picard.anatomy, shift) if isinstance(strategy, MassEffect) else None
        )
        varied = effect.varied if effect else {}
        found = Findings.of(
            picard.search, lambda n: picard.mapped_scan(varied.get(n)), settings, model, case.label
        )
        if effect:
            found.add_mass_effect(effect)
        in_atlas, atlas = picard.tensors(), case.atlas.gather()
        tensors = in_shares(atlas.grid, comm, lambda x: in_atlas(x).data) if in_atlas else None
        logger.info("growing the tumor in the whole atlas")
        grown = simulation.simulate(found.tumor, picard.search.brain, tensors, backend)

        # The atlas may reach beyond the patient's box, and that counts against it.
        wide = patient.grid.part((-4, -4, -4), np.add(patient.grid.shape, 4))
        target = np.pad(patient.data, [(4, 4)] * 3 + [(0, 0)]).reshape(-1, 4)
        aligned = Image(atlas.data, np.linalg.solve(whole.affine, atlas.affine)).resampled(wide)
        initial = distance(aligned.data.reshape(-1, 3), target, MPI.COMM_SELF)
        pulled, tumor = (whole.pull(image, wide) for image in (atlas, grown.final))
        values = pulled.data.reshape(-1, 3), found.seen(tumor).data.reshape(-1, 1)
        metrics = agreement(*values, target, initial, MPI.COMM_SELF)
        found.compare(tumor, brain, metrics["dice_tumor"])
        last = picard.history[-1]
        metrics |= {name: last[name] for name in ("relative_gradient", "beta_v")}
        metrics |= regularity | found.metrics | volumes(patient) | {"midline_shift_mm": shift.size}
        midline = MidlineView.of(shift, whole, walls, brain, effect)
        return cls(
            case, whole, found, effect, midline, grown, tensors, patient, atlas, pulled, metrics
        )

    def write(self, folder: Path, record: dict[str, Any], comm: MPI.Comm) -> None:
        """Collective: everything but result.json."""
        case, whole, grown = self.case, self.whole, self.grown
        logger.info("writing the map and the tumor")
        outputs.write_map(folder, whole, case.atlas_grid, case.patient_grid, comm)
        if self.mass_effect:
            outputs.write_push(folder, self.mass_effect.field, case.patient_grid, comm)
        tumor, observed = whole.pull(grown.final, case.patient_grid), channel(self.patient, 3)
        tumor = simulation.stored(tumor)
        brain = self.patient.with_data(self.patient.support().astype(np.float32))
        picture, seed = Picture.of(whole, brain.grid), whole.pull(grown.seed, brain.grid)
        parameters = Parameters(
            self.found.tumor, case.reference, "tensors.nii.gz" if self.tensors else None
        )
        fields = {"tumor": tumor, "observed_tumor": observed}
        fields |= {"patient_wm": channel(self.patient, 1), "atlas_wm": channel(self.pulled, 1)}
        fields |= {"push": self.mass_effect.field} if self.mass_effect else {}
        species = {name: whole.pull(x, case.patient_grid) for name, x in grown.species.items()}
        tasks: list[Callable[[], object]] = [
            lambda: write_report(
                folder,
                record,
                self._panels(tumor, seed, picture, brain),
                focus=outputs.heart_of(observed),
                viewer=self._viewer(tumor, brain),
            ),
            lambda: write_image(folder / "tumor.nii.gz", tumor),
            lambda: write_image(
                folder / "tumor_atlas.nii.gz", simulation.on_grid(grown.final, case.atlas_grid)
            ),
            lambda: grown.write(folder / "growth.xdmf", self.atlas),
            lambda: write_fields(
                folder / "fields.xdmf",
                fields | picture.fields,
                region=brain,
                compact=True,
            ),
            lambda: simulation.write_species(folder, species, case.patient_grid),
            lambda: write_parameters(folder / "parameters.json", parameters),
        ]
        if tensors := self.tensors:
            tasks.append(lambda: write_image(folder / "tensors.nii.gz", tensors))
        dealt(comm, tasks)

    def _distance_moved(self) -> Image | None:
        """The length of the mass effect's displacement, if there is any."""
        if not (self.mass_effect and self.mass_effect.metrics["displaced_ml"]):
            return None
        field = self.mass_effect.field
        return field.with_data(np.linalg.norm(field.data, axis=3))

    def _viewer(self, tumor: Image, brain: Image) -> Viewer:
        layers = [*self.case.viewer.layers, *outputs.origin_layers(self.metrics, brain.grid)]
        layers.append(Layer("the atlas's white matter", channel(self.pulled, 1), shown=False))
        layers.append(Layer("simulated density", tumor, "heat"))
        if moved := self._distance_moved():
            moved = brain.with_data(moved.resampled(brain.grid).data * brain.data)
            layers.append(Layer("mass effect", moved, "heat", "mm", shown=False))
        return replace(self.case.viewer, layers=layers)

    def _panels(self, tumor: Image, seed: Image, picture: Picture, brain: Image) -> list[Panel]:
        observed = channel(self.patient, 3)
        outline = {"segmented tumor": observed}
        outlines = outline | {"simulated tumor": self.found.seen(tumor)}
        outlines |= self.found.cores(tumor)
        aligned = Image(self.atlas.data, np.linalg.solve(picture.affine, self.atlas.affine))
        own = channel(self.patient, slice(3))
        panels = [
            Panel("Patient", own, "tissue", observed, quantity="segmented tumor"),
            Panel("Atlas, before", aligned, "tissue", None, outline),
            Panel("Atlas and tumor, after", self.pulled, "tissue", tumor, outlines, maximum=1),
            Panel("Seed", self.pulled, "tissue", seed, outline, quantity="seed"),
            Panel("det J", picture.determinant_in(brain), "jacobian"),
        ]
        if moved := self._distance_moved():
            panel = Panel("Mass effect", self.pulled, "tissue", moved, outline, unit="mm")
            panels.insert(4, replace(panel, quantity="mass effect"))
        return [*panels, self.midline.panel(self.case.viewer.scan, outline)]

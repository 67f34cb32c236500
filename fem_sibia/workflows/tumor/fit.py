"""`fit`: the tumor inversion alone, in the patient's own anatomy."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from mpi4py import MPI

from fem_sibia.anatomy.filling import fill_under_tumor
from fem_sibia.backends.choice import Backend
from fem_sibia.coupling.agreement import tumor_agreement
from fem_sibia.growth.observation import Observation
from fem_sibia.imaging import tensors as tensor_fields
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.volumes import write_image
from fem_sibia.io.runs.folder import RunFolder
from fem_sibia.io.runs.parameters import Parameters, write_parameters
from fem_sibia.io.runs.result import Result
from fem_sibia.report import Layer, Panel, Viewer, write_report
from fem_sibia.runtime import progress
from fem_sibia.runtime.ranks import dealt, on_root
from fem_sibia.settings.fit import FitSettings
from fem_sibia.settings.forms import Forms
from fem_sibia.workflows import outputs, resources
from fem_sibia.workflows.tumor import patients, simulation
from fem_sibia.workflows.tumor.findings import Findings

logger = logging.getLogger(__name__)

_BYTES_PER_VOXEL = 200


def fit(
    patient: PathLike | None,
    out: PathLike,
    *,
    t1: PathLike | None = None,
    seg: PathLike | None = None,
    tensor: PathLike | None = None,
    pet: PathLike | None = None,
    settings: FitSettings | None = None,
    forms: Forms | None = None,
    force: bool = False,
    comm: MPI.Comm | None = None,
) -> Result:
    """Find the seed of a patient's tumor, and write it with the simulated tumor to `out`.

    Give `patient` (a folder, or a label image), or None and both `t1` and `seg`.
    """
    settings, comm = settings or FitSettings(), comm or MPI.COMM_SELF
    source = patients.PatientSource.of(patient, t1, seg, settings).with_pet(pet)
    backend = Backend.of(settings, comm, forms)
    resolution = resources.resolution_for(settings.resolution, source.grid)
    resources.require_room(
        "the inversion", source.grid, resolution, _BYTES_PER_VOXEL, backend, comm
    )
    inputs = source.inputs | {"tensor": tensor}
    with RunFolder(
        out,
        command="fit",
        settings=settings,
        inputs=inputs,
        arguments=backend.forms.described(),
        folders=["healthy", *source.folders],
        force=force,
        comm=comm,
        disk_bytes=1e8,
    ) as run:
        form = settings.tensor_format, settings.weighting, settings.anisotropic_diffusivity
        tensors = on_root(comm, lambda: simulation.tumor_tensors(tensor, *form))
        anatomy = on_root(comm, lambda: source.read(settings)(None))
        assert anatomy.tumor is not None
        if tensors:
            simulation.require_overlap(tensors, anatomy.brain(), tensor, "the patient's")
        scan = on_root(comm, lambda: source.scan(anatomy.lesion, settings))
        healthy = on_root(comm, lambda: fill_under_tumor(anatomy))
        search = patients.seed_search(healthy.tissues, resolution, settings, backend, comm)
        observed = Observation(
            scan, scan.image, patients.levels(settings, scan), uptake=scan.uptake
        )
        with progress.part(0.2, 0.8):
            on_grid = partial(tensor_fields.resample, tensors) if tensors else None
            outcome = search.follow(observed, resolution, on_grid, last=True)
            logger.info(
                "the last solve took %d iterations (%s)", outcome.iterations, outcome.stopped
            )
            found = Findings.of(search, lambda _: observed, settings)
        brain, history = search.brain, search.history
        del search

        grown = simulation.simulate(found.tumor, brain, tensors, backend)
        tumor = simulation.on_grid(grown.final, source.grid)
        seen = found.seen(tumor)
        metrics = tumor_agreement(seen.data.ravel(), anatomy.tumor.data.ravel(), MPI.COMM_SELF)
        found.compare(tumor, anatomy.brain(), metrics["dice_tumor"])
        metrics |= found.metrics
        record = run.record(
            metrics=metrics | patients.volumes(patients.stacked(anatomy)),
            history=history,
            stopped=outcome.stopped,
            notes=found.notes,
            tables=found.tables,
            profile=found.profile,
        )
        tissues = healthy.tissues.cropped()
        outlines = {"segmented tumor": anatomy.tumor, "simulated tumor": seen}
        outlines |= found.cores(tumor)
        panels = [
            Panel("Patient", anatomy.tissues, "tissue", anatomy.tumor, quantity="segmented tumor"),
            Panel(
                "Seed, in the filled anatomy",
                tissues,
                "tissue",
                grown.seed,
                outlines,
                quantity="seed",
            ),
            Panel("Simulated tumor", tissues, "tissue", tumor, outlines, maximum=1),
        ]

        def viewer() -> Viewer:
            own = patients.viewer(anatomy)
            layers = [*own.layers, *outputs.origin_layers(metrics, own.scan.grid)]
            return replace(own, layers=[*layers, Layer("simulated density", tumor, "heat")])

        def write_for_grow() -> None:
            patients.write_anatomy(run.path("healthy"), healthy)
            atlas = patients.own_atlas(run.path("healthy"))
            parameters = Parameters(found.tumor, atlas, "tensors.nii.gz" if tensors else None)
            write_parameters(run.path("parameters.json"), parameters)

        tasks: list[Callable[[], object]] = [
            lambda: write_report(
                run.path(""),
                record,
                panels,
                focus=outputs.heart_of(anatomy.lesion.tumor),
                viewer=viewer(),
            ),
            lambda: write_image(run.path("tumor.nii.gz"), tumor),
            write_for_grow,
            lambda: source.write(run.path(""), anatomy, settings),
            lambda: grown.write(run.path("growth.xdmf"), tissues),
        ]
        if tensors:
            tasks.append(lambda: write_image(run.path("tensors.nii.gz"), tensors))
        dealt(comm, tasks)
        return run.finish(record)

"""`fit`: the tumor inversion alone, in the patient's own anatomy."""

from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

from fem_sibia.io.files import PathLike
from fem_sibia.io.images.volumes import write_image
from fem_sibia.io.runs.folder import RunFolder
from fem_sibia.io.runs.parameters import Parameters, write_parameters
from fem_sibia.io.runs.result import Result
from fem_sibia.report import Layer, Panel, Viewer, write_report
from fem_sibia.runtime.ranks import dealt
from fem_sibia.settings.fit import FitSettings
from fem_sibia.settings.forms import Forms
from fem_sibia.workflows import outputs
from fem_sibia.workflows.tumor import patients, simulation
from fem_sibia.workflows.tumor.tumor_problem import TumorProblem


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
    source, model = TumorProblem.check(patient, t1, seg, pet, settings, forms, comm)
    inputs = source.inputs | {"tensor": tensor} | model.inputs
    with RunFolder(
        out,
        command="fit",
        settings=settings,
        inputs=inputs,
        arguments=model.given.described(),
        folders=["healthy", *source.folders],
        force=force,
        comm=comm,
        disk_bytes=1e8,
    ) as run:
        problem = TumorProblem.of(source, model, tensor, settings, comm)
        metrics, history = problem.solve().metrics, problem.search.history
        del problem.search
        anatomy, healthy, tensors = problem.anatomy, problem.healthy, problem.tensors
        found, grown, tumor = problem.found, problem.grown, problem.tumor
        record = run.record(
            metrics=metrics,
            history=history,
            stopped=problem.stopped,
            notes=found.notes,
            tables=found.tables,
            profile=found.profile,
        )
        tissues = healthy.tissues.cropped()
        outlines = {"segmented tumor": anatomy.lesion.tumor, "simulated tumor": found.seen(tumor)}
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
            lambda: simulation.write_species(run.path(""), grown.species, source.grid),
            lambda: source.write(run.path(""), anatomy, settings),
            lambda: grown.write(run.path("growth.xdmf"), tissues),
        ]
        if tensors:
            tasks.append(lambda: write_image(run.path("tensors.nii.gz"), tensors))
        dealt(comm, tasks)
        return run.finish(record)

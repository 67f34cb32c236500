"""`compare`: fit each model without some of the data, and rank them by their prediction of it."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_sibia.errors import InputError
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.volumes import read_grid
from fem_sibia.io.runs.folder import RunFolder
from fem_sibia.io.runs.result import Result
from fem_sibia.io.tables import write_table
from fem_sibia.report import Layer, Panel, comparison, write_report
from fem_sibia.runtime import progress
from fem_sibia.runtime.ranks import on_root
from fem_sibia.settings.compare import CompareSettings
from fem_sibia.workflows import outputs, resources
from fem_sibia.workflows.compare import candidates, sectors, visits
from fem_sibia.workflows.compare.candidates import Models
from fem_sibia.workflows.compare.ranking import Ranking
from fem_sibia.workflows.compare.trial import Fitted, Trial
from fem_sibia.workflows.forecast.followup import Arrays, Tasks, files_of
from fem_sibia.workflows.tumor import patients
from fem_sibia.workflows.tumor.models import ChosenModel

logger = logging.getLogger(__name__)

_TABLES = (".csv", ".tsv", ".txt", ".xls", ".xlsx")
_BYTES_PER_VOXEL = 400


def compare(
    patient: PathLike | None,
    out: PathLike,
    *,
    model: Models,
    treatments: PathLike | None = None,
    t1: PathLike | None = None,
    seg: PathLike | None = None,
    settings: CompareSettings | None = None,
    force: bool = False,
    resume: bool = False,
    comm: MPI.Comm | None = None,
) -> Result:
    """Rank growth models by how well they predict what they were not fitted to.

    The metric `best_model` names the winner, and is None if the data cannot tell.

    Args:
        patient: A table of three visits or more, whose last is held out. Or a patient as for `fit`,
            whose sectors are held out in turn. It is None with `t1` and `seg`.
        out: The folder for the results.
        model: Two or more built-in laws and Python files that define `forms`. A dict gives each
            its name, and may also hold `Forms`.
        treatments: With visits, their table of treatments.
        t1: A scan, in place of `patient`.
        seg: Its tumor's segmentation.
        settings: How the models are fitted and scored.
        force: Whether to replace an earlier run in `out`.
        resume: Whether to go on from the fits that an interrupted run has finished.
        comm: The ranks that share the fits. By default all.
    """
    settings, comm = settings or CompareSettings(), comm or MPI.COMM_SELF
    models = candidates.read(model)
    prepare: Callable[[Tasks], Trial]
    if [x is None for x in (t1, seg)] != [patient is not None] * 2:
        raise InputError("give either INPUT, or both --t1 and --seg")
    if patient is not None and Path(patient).suffix.lower() in _TABLES:
        dated = settings.for_visits()
        diary = on_root(comm, partial(visits.read, patient, treatments, dated))
        inputs = {"visits": patient, "treatments": treatments} | files_of(diary)
        grid, prepare = read_grid(diary.visits[-1].scan), partial(visits.trial, diary, dated)
    elif treatments is not None:
        raise InputError("treatments need a table of visits; leave them out for one scan")
    else:
        single = settings.for_scan()
        source = patients.PatientSource.of(patient, t1, seg, single)
        inputs, grid = source.inputs, source.grid
        prepare = partial(sectors.trial, source, single, settings.folds)
    for chosen in models.values():
        need = _BYTES_PER_VOXEL * comm.size
        resources.require_room("a fit", grid, settings.resolution, need, chosen.backend, comm)
    for n, chosen in enumerate(models.values(), 1):
        inputs |= {f"{role}_{n}": paths for role, paths in chosen.inputs.items()}
    described = {name: {"model": x.law} | x.given.described() for name, x in models.items()}
    with RunFolder(
        out,
        command="compare",
        settings=settings,
        inputs=inputs,
        arguments={"models": [{"name": name} | x for name, x in described.items()]},
        force=force,
        resume=resume,
        comm=comm,
        disk_bytes=2e8,
    ) as run:
        if run.finished:
            return run.finished
        kept = Tasks(run, comm)
        with progress.part(0, 0.3):
            trial = prepare(kept)
        for name, chosen in models.items():
            with candidates.blaming(name):
                chosen.observed(trial.scan, trial.time)
        tasks = [
            partial(_fit, trial, n, *x) for n in range(len(trial.fits)) for x in models.items()
        ]
        with progress.part(0.3, 0.9):
            found = list(map(Fitted.restored, kept.each("fit", tasks)))
        fitted = {name: found[n :: len(models)] for n, name in enumerate(models)}
        return run.finish(on_root(comm, partial(_write, run, Ranking(trial, fitted, settings))))


def _fit(trial: Trial, number: int, name: str, chosen: ChosenModel) -> Arrays:
    logger.info("fitting %s, %d of %d", name, number + 1, len(trial.fits))
    with candidates.blaming(name):
        return trial.fits[number](chosen).arrays()


def _write(run: RunFolder, ranking: Ranking) -> dict[str, Any]:
    """Write the table and the page, and return the run's metadata."""
    metrics, viewer = ranking.metrics(), ranking.trial.viewer
    record = run.record(metrics=metrics, notes=comparison.notes(metrics))
    rows = [
        {name: x for name, x in row.items() if name != "parameters"}
        | {"contender": row["model"] in metrics["contenders"]}
        | {f"fitted_{name}": x for name, x in row["parameters"].items()}
        for row in metrics["ranking"]
    ]
    write_table(run.path("comparison.csv"), rows)
    tumor = patients.channel(ranking.trial.scan.image, 0)
    outlines = {row["model"]: ranking.outline(row["model"]).cropped() for row in metrics["ranking"]}
    panels = [
        Panel(name, viewer.scan, contours={"segmented tumor": tumor, "simulated tumor": outline})
        for name, outline in outlines.items()
    ]
    layers = [Layer(f"predicted by {name}", outline) for name, outline in outlines.items()]
    write_report(
        run.path(""),
        record,
        panels,
        focus=outputs.heart_of(tumor),
        viewer=replace(viewer, layers=[*viewer.layers, *layers]),
        tables={"The models, from best to worst": comparison.table(metrics)},
    )
    return record

"""`forecast`: from dated visits to the rates of growth, and to what comes next."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from mpi4py import MPI

from fem_sibia.growth import ensemble, futures, longitudinal
from fem_sibia.growth.ensemble import Member
from fem_sibia.growth.longitudinal import Fit, LongitudinalProblem
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.volumes import read_grid
from fem_sibia.io.runs.folder import RunFolder
from fem_sibia.io.runs.result import Result
from fem_sibia.runtime import progress
from fem_sibia.runtime.ranks import dealt, on_root
from fem_sibia.settings.forecast import MOST_DAYS, ForecastSettings
from fem_sibia.settings.forms import Forms
from fem_sibia.workflows import resources
from fem_sibia.workflows.forecast import check, history, outputs
from fem_sibia.workflows.forecast.followup import Arrays, FollowUp, Tasks, chosen_model, files_of
from fem_sibia.workflows.forecast.prediction import Forecast

logger = logging.getLogger(__name__)

_BYTES_PER_VOXEL = 400


def forecast(
    visits: PathLike,
    out: PathLike,
    *,
    treatments: PathLike | None = None,
    settings: ForecastSettings | None = None,
    forms: Forms | None = None,
    force: bool = False,
    resume: bool = False,
    comm: MPI.Comm | None = None,
) -> Result:
    """Calibrate the model on a table of `visits`, and write its forecast to the folder `out`.

    The table has the columns date, t1 and seg. That of `treatments` has kind, start, end,
    fractions, dose and ct. The images of `forms` lie in the last visit's space.
    Ranks share the visits and the members of the ensemble.
    """
    settings, comm = settings or ForecastSettings(), comm or MPI.COMM_SELF
    chosen = chosen_model(settings.model, forms)
    diary = on_root(comm, partial(history.read, visits, treatments, settings))
    grid = read_grid(diary.visits[-1].scan)
    resources.require_room(
        "the forecast",
        grid,
        settings.resolution,
        _BYTES_PER_VOXEL * comm.size,
        chosen.backend,
        comm,
    )
    with RunFolder(
        out,
        command="forecast",
        settings=settings,
        inputs={"visits": visits, "treatments": treatments} | files_of(diary) | chosen.inputs,
        arguments=chosen.given.described() | {"model": chosen.law}
        if chosen.backend.forms.given
        else {},
        folders=["healthy"],
        force=force,
        resume=resume,
        comm=comm,
        disk_bytes=1e8 + 4e7 * len(diary.visits),
    ) as run:
        if run.finished:
            return run.finished
        kept = Tasks(run, comm)
        with progress.part(0, 0.3):
            patient = FollowUp.read(diary, settings, kept)
        seen, dated = patient.seen, patient.visits
        course = patient.problem(len(seen), patient.brain(len(seen)), chosen)

        def calibrate() -> Arrays:
            logger.info("calibrating on %d visits", len(seen))
            return {name: np.array(x) for name, x in course.calibrate()._asdict().items()}

        def hindcast() -> Arrays:
            logger.info("predicting the last visit from the earlier ones")
            earlier = patient.problem(len(seen) - 1, patient.brain(len(seen) - 1), chosen)
            ahead = replace(settings, days=min(dated[-1].day - dated[-2].day, MOST_DAYS), members=2)
            past = futures.Futures(earlier, earlier.calibrate(), ahead, patient.pace(len(seen) - 1))
            return {name: np.array(x) for name, x in check.hindcast(past, dated[-1]).items()}

        checkable = len(seen) > 2 and any(visit.millilitres for visit in dated[1:-1])
        with progress.part(0.35, 0.6):
            fitted, *checked = kept.each("calibration", [calibrate, hindcast][: 1 + checkable])
        weight, mismatch = float(fitted["weight"]), float(fitted["mismatch"])
        fit = Fit(fitted["fine"], fitted["coarse"], weight, mismatch)
        members = ensemble.members(settings, len(seen), [*futures.DRAWS, *longitudinal.DRAWS])
        logger.info("fitting again under other assumptions, %d times", len(members))
        with progress.part(0.6, 0.8):
            tasks = [partial(_refit, member, course, fit) for member in members]
            controls = [x["control"] for x in kept.each("refit", tasks, batch=8)]
        scenarios = futures.Futures(course, fit, settings, patient.pace(len(seen)))
        found = Forecast.of(scenarios, members, controls, comm)

        logger.info("writing the forecast")
        record = run.record(
            metrics=found.metrics() | {n: float(x) for own in checked for n, x in own.items()},
            **outputs.described(found, diary, settings),
        )
        folder = run.path("")
        writers: list[Callable[[], object]] = [
            partial(outputs.write_page, folder, record, found, seen),
            partial(found.history.write, folder / "growth.xdmf", course.brain.tissues),
            partial(found.history.write_history, folder),
            partial(outputs.write_images, folder, found, grid),
            partial(outputs.write_for_grow, folder, found, chosen),
            partial(outputs.write_tables, folder, found, diary),
        ]
        dealt(comm, writers)
        return run.finish(record)


def _refit(member: Member, course: LongitudinalProblem, fit: Fit) -> Arrays:
    return {"control": course.refit(fit, member)}

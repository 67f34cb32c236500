"""`forecast`: from dated visits to the rates of growth, and to what comes next."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.anatomy.walls import find_walls
from fem_sibia.growth.brain import Brain
from fem_sibia.growth.longitudinal import Fit, LongitudinalProblem, Prediction
from fem_sibia.growth.members import Member
from fem_sibia.growth.model import Levels, Model
from fem_sibia.imaging.image import Image
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.volumes import read_grid
from fem_sibia.io.runs.folder import RunFolder
from fem_sibia.io.runs.result import Result
from fem_sibia.io.visits import Diary, ListedVisit
from fem_sibia.runtime import progress
from fem_sibia.runtime.ranks import dealt, on_root
from fem_sibia.settings import tissues
from fem_sibia.settings.forecast import ForecastSettings
from fem_sibia.settings.forms import TUMOR_PARTS, Forms
from fem_sibia.settings.solver import SolverSettings
from fem_sibia.workflows import resources
from fem_sibia.workflows.forecast import check, doses, history, outputs, scans, therapy
from fem_sibia.workflows.forecast.prediction import Forecast
from fem_sibia.workflows.forecast.scans import Seen
from fem_sibia.workflows.tumor.models import ChosenModel

logger = logging.getLogger(__name__)

_COARSE = 2.0
"""Millimetres: the mesh of all fits but the last."""
_BYTES_PER_VOXEL = 400

type Arrays = dict[str, NDArray]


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
    chosen = ChosenModel.of(settings.model, forms, _Solver(), MPI.COMM_SELF)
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
    inputs = {
        "visits": visits,
        "treatments": treatments,
        "scan": [x.scan for x in diary.visits[::-1]],
        "seg": [x.seg for x in diary.visits[::-1]],
        "dose": [x.dose for x in diary.treatments if isinstance(x.dose, Path)],
        "ct": [x.ct for x in diary.treatments if x.ct],
    }
    with RunFolder(
        out,
        command="forecast",
        settings=settings,
        inputs=inputs | chosen.inputs,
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
        kept = _Kept(run, comm)
        with progress.part(0, 0.3):
            seen = _aligned(diary, settings, kept)
        inside = seen[-1].scan.grid
        dated = scans.in_last(seen)
        history.check(diary, dated)
        dated[-1] = dated[-1]._replace(scan=chosen.observed(dated[-1].scan, dated[-1].day))
        images = on_root(comm, partial(doses.delivered, diary, seen, dated))

        def course_of(count: int, anatomy: Image) -> LongitudinalProblem:
            meshes = {settings.resolution, max(settings.resolution, _COARSE)}
            brain = Brain.share(anatomy, meshes, MPI.COMM_SELF, find_walls)
            given = therapy.treatments_of(diary.treatments, dated[:count], images, brain)
            levels = Levels(threshold=settings.threshold, core_threshold=settings.core_threshold)
            model = replace(_assumed(settings), treatments=given)
            return LongitudinalProblem(brain, dated[:count], model, levels, chosen.backend)

        course = course_of(len(seen), on_root(comm, lambda: scans.tissues_of(seen, inside)))

        def calibrate() -> Arrays:
            logger.info("calibrating on %d visits", len(seen))
            return {name: np.array(x) for name, x in course.calibrate()._asdict().items()}

        def hindcast() -> Arrays:
            logger.info("predicting the last visit from the earlier ones")
            earlier = course_of(len(seen) - 1, scans.tissues_of(seen[:-1], inside))
            return {name: np.array(x) for name, x in check.hindcast(earlier, dated[-1]).items()}

        checkable = len(seen) > 2 and any(visit.millilitres for visit in dated[1:-1])
        with progress.part(0.35, 0.6):
            fitted, *checked = kept.each("fit", [calibrate, hindcast][: 1 + checkable])
        fit = Fit(fitted["fine"], fitted["coarse"], float(fitted["weight"]))
        members = Member.ensemble(settings.members, len(seen))
        logger.info("fitting again under other assumptions, %d times", len(members))
        with progress.part(0.6, 0.8):
            tasks = [partial(_refit, member, course, fit) for member in members]
            controls = [x["control"] for x in kept.each("member", tasks, batch=8)]
        found = Forecast.of(Prediction(course, fit.fine, settings.days), members, controls, comm)

        logger.info("writing the forecast")
        record = run.record(
            metrics=found.metrics() | {n: float(x) for own in checked for n, x in own.items()},
            notes=outputs.notes(diary, settings.days),
            volumes=found.curve(),
            treatments=[
                {n: vars(x)[n] for n in ("kind", "start", "end")} for x in diary.treatments
            ],
            times=found.history.times,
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


class _Solver(SolverSettings):
    """Each rank solves by itself, with the default back end and a whole budget of memory."""

    def replaceable_forms(self) -> list[str]:
        return ["reaction", "diffusivity", *TUMOR_PARTS]


def _assumed(settings: ForecastSettings) -> Model:
    names = ("grey_diffusion", "radiosensitivity", "kill_rate")
    own = {name: getattr(settings, name) for name in names}
    return Model(rho=0, diffusivity=0, sulci=tissues.OWN_SULCI, **own)


def _refit(member: Member, course: LongitudinalProblem, fit: Fit) -> Arrays:
    return {"control": member.refit(course, fit)}


class _Kept:
    """Work that the ranks share, and whose results the checkpoint keeps. Collective."""

    def __init__(self, run: RunFolder, comm: MPI.Comm) -> None:
        self._run, self.comm = run, comm
        self._arrays = saved[1] if (saved := run.load_checkpoint()) else {}

    def each(
        self, name: str, tasks: Sequence[Callable[[], Arrays]], batch: int = 1
    ) -> list[Arrays]:
        keys = [f"{name}{n}." for n in range(len(tasks))]
        left = [n for n, key in enumerate(keys) if not self._under(key)]
        size = self.comm.size * math.ceil(batch / self.comm.size)
        for some in (left[n : n + size] for n in range(0, len(left), size)):
            found = dealt(self.comm, [tasks[n] for n in some], threads=False)
            for n, arrays in zip(some, found, strict=True):
                self._arrays |= {keys[n] + part: x for part, x in arrays.items()}
            self._run.save_checkpoint({}, self._arrays)
            progress.reached((some[-1] + 1) / len(tasks))
        return [self._under(key) for key in keys]

    def _under(self, key: str) -> Arrays:
        return {n.removeprefix(key): x for n, x in self._arrays.items() if n.startswith(key)}


def _aligned(diary: Diary, settings: ForecastSettings, kept: _Kept) -> list[Seen]:
    choice = on_root(kept.comm, partial(scans.choice_of, diary, settings))
    *earlier, latest = diary.visits
    last = Seen.restored(latest, *kept.each("last", [lambda: Seen.read(latest, choice).arrays()]))

    def aligned(visit: ListedVisit) -> Arrays:
        return Seen.read(visit, choice).aligned(last).arrays()

    found = kept.each("visit", [partial(aligned, visit) for visit in earlier])
    return [*map(Seen.restored, earlier, found), last]

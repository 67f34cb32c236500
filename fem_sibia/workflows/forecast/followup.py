"""A patient's visits and treatments, read and aligned, and the problems that they pose."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.anatomy.walls import find_walls
from fem_sibia.growth.brain import Brain
from fem_sibia.growth.longitudinal import LongitudinalProblem, Visit
from fem_sibia.growth.model import Levels, Model
from fem_sibia.growth.pace import FollowUpPace, Prior, radius
from fem_sibia.imaging.image import Image
from fem_sibia.io.runs.folder import RunFolder
from fem_sibia.io.visits import Diary, ListedVisit
from fem_sibia.runtime import progress
from fem_sibia.runtime.ranks import dealt, on_root
from fem_sibia.settings import tissues
from fem_sibia.settings.forecast import ForecastSettings
from fem_sibia.settings.forms import TUMOR_PARTS, Forms
from fem_sibia.settings.solver import SolverSettings
from fem_sibia.workflows.forecast import doses, history, scans, therapy
from fem_sibia.workflows.forecast.scans import Seen
from fem_sibia.workflows.tumor.models import ChosenModel

_COARSE = 2.0
"""Millimetres: the mesh of all fits but the last."""

type Arrays = dict[str, NDArray]


class _Solver(SolverSettings):
    """Each rank solves by itself, with the default back end and a whole budget of memory."""

    def replaceable_forms(self) -> list[str]:
        return ["reaction", "diffusivity", *TUMOR_PARTS]


def chosen_model(law: str, forms: Forms | None) -> ChosenModel:
    """A built-in law and a caller's forms, as every rank solves them by itself."""
    return ChosenModel.of(law, forms, _Solver(), MPI.COMM_SELF)


def files_of(diary: Diary) -> dict[str, Any]:
    """The files that the tables name, as a run folder records its inputs."""
    return {
        "scan": [x.scan for x in diary.visits[::-1]],
        "seg": [x.seg for x in diary.visits[::-1]],
        "dose": [x.dose for x in diary.treatments if isinstance(x.dose, Path)],
        "ct": [x.ct for x in diary.treatments if x.ct],
    }


class Tasks:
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


@dataclass(frozen=True, eq=False)
class FollowUp:
    """The visits as they were `seen`, and as `visits` in the last one's brain."""

    diary: Diary
    settings: ForecastSettings
    seen: list[Seen]
    visits: list[Visit]
    doses: dict[Path, Image]

    @classmethod
    def read(cls, diary: Diary, settings: ForecastSettings, tasks: Tasks) -> "FollowUp":
        """Align each visit with the last, and refuse a history that they contradict. Collective."""
        choice = on_root(tasks.comm, partial(scans.choice_of, diary, settings))
        *earlier, latest = diary.visits
        (arrays,) = tasks.each("last", [lambda: Seen.read(latest, choice).arrays()])
        last = Seen.restored(latest, arrays)

        def aligned(visit: ListedVisit) -> Arrays:
            return Seen.read(visit, choice).aligned(last).arrays()

        found = tasks.each("visit", [partial(aligned, visit) for visit in earlier])
        seen = [*map(Seen.restored, earlier, found), last]
        visits = scans.in_last(seen)
        history.check(diary, visits)
        delivered = on_root(tasks.comm, partial(doses.delivered, diary, seen, visits))
        return cls(diary, settings, seen, visits, delivered)

    def brain(self, count: int) -> Brain:
        """The tissues that the first `count` visits show, whole on this rank."""
        anatomy = scans.tissues_of(self.seen[:count], self.seen[-1].scan.grid)
        meshes = {self.settings.resolution, max(self.settings.resolution, _COARSE)}
        return Brain.share(anatomy, meshes, MPI.COMM_SELF, find_walls)

    def problem(self, count: int, brain: Brain, chosen: ChosenModel) -> LongitudinalProblem:
        """The calibration of a model on the first `count` visits."""
        settings, last = self.settings, self.visits[-1]
        visits = [*self.visits[:-1], last._replace(scan=chosen.observed(last.scan, last.day))]
        given = therapy.treatments_of(self.diary.treatments, visits[:count], self.doses, brain)
        levels = Levels(threshold=settings.threshold, core_threshold=settings.core_threshold)
        model = replace(_assumed(settings), treatments=given)
        return LongitudinalProblem(
            brain, visits[:count], model, levels, chosen.backend, settings.outline_error
        )

    def pace(self, count: int) -> FollowUpPace | None:
        """The follow-up prior after the first `count` visits, unless the tumor is to be steady."""
        settings, visits = self.settings, self.visits[:count]
        if settings.prior == "steady":
            return None
        local = [x for x in self.diary.treatments if x.kind != "chemotherapy"]
        intervals = [
            (after.day - before.day, after.radius - before.radius)
            for before, after in pairwise(visits)
            if not any(x.start < after.day and x.end >= before.day for x in local)
            and after.scan.has_cavity <= before.scan.has_cavity
        ]
        last, has_core = visits[-1], any(x.scan.has_core for x in visits)
        dead = last.scan.necrosis
        necrosis = float(dead.data.sum()) * dead.grid.voxel_volume / 1000 if dead else 0
        enhancing = float(radius(max(last.volume_of(1) - necrosis, 0)))
        core = enhancing if has_core and last.radius else None
        prior = Prior(*settings.pace_prior)
        return FollowUpPace(prior, settings.outline_error, last.radius, core, intervals)


def _assumed(settings: ForecastSettings) -> Model:
    names = ("grey_diffusion", "radiosensitivity", "kill_rate", "clearance_days")
    own = {name: getattr(settings, name) for name in names}
    return Model(rho=0, diffusivity=0, sulci=tissues.OWN_SULCI, quiescence=1, **own)

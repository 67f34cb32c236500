"""The last of a patient's visits, held out."""

from fem_sibia.errors import InputError
from fem_sibia.growth.longitudinal import Prediction
from fem_sibia.growth.model import Levels
from fem_sibia.io.files import PathLike
from fem_sibia.io.visits import Diary
from fem_sibia.report import Layer, Viewer
from fem_sibia.settings.forecast import ForecastSettings
from fem_sibia.workflows.compare.trial import Fitted, Trial
from fem_sibia.workflows.forecast import history
from fem_sibia.workflows.forecast.followup import FollowUp, Tasks
from fem_sibia.workflows.tumor.models import ChosenModel
from fem_sibia.workflows.tumor.patients import channel

_ONE_SCAN = "or compare the models on one scan, with --t1 and --seg"


def read(visits: PathLike, treatments: PathLike | None, settings: ForecastSettings) -> Diary:
    diary = history.read(visits, treatments, settings)
    if len(diary.visits) < 3:
        raise InputError(
            f"{visits} lists two visits, but a comparison needs two to fit and a third to predict; "
            f"add one, {_ONE_SCAN}"
        )
    return diary


def trial(diary: Diary, settings: ForecastSettings, tasks: Tasks) -> Trial:
    """Collective. The tissues and the treatments' cavities are those of the earlier visits."""
    patient = FollowUp.read(diary, settings, tasks)
    *earlier, last = patient.visits
    if not last.millilitres:
        raise InputError(
            f"{diary.visits[-1].place} shows no tumor, so there is no outline to predict; leave "
            "that visit out"
        )
    if not any(visit.millilitres for visit in earlier[1:]):
        raise InputError(
            "no visit between the first and the last shows tumor, so there is nothing to fit the "
            f"models to; add one, {_ONE_SCAN}"
        )
    brain, days = patient.brain(len(earlier)), last.day - earlier[-1].day

    def fit(chosen: ChosenModel) -> Fitted:
        course = patient.problem(len(earlier), brain, chosen)
        prediction = Prediction(course, course.calibrate().fine, days)
        problem, model = prediction.problem, prediction.model
        start = problem.state(prediction.control)
        *_, (_, state) = problem.solver.run(model, start, earlier[-1].day, last.day)
        return Fitted.of(problem, model, state)

    core = settings.core_threshold if last.scan.has_core else None
    layers = [Layer("segmented tumor", channel(last.scan.image, 0))]
    layers += [Layer("the visit before", channel(earlier[-1].scan.image, 0), shown=False)]
    return Trial(
        last.scan,
        last.day,
        Levels(threshold=settings.threshold, core_threshold=core),
        brain.tissues,
        [fit],
        Viewer(patient.seen[-1].scan, layers, "the last scan"),
        {"held_out": "last visit", "visits_fitted": len(earlier), "days_ahead": days},
    )

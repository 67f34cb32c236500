"""`forecast` on simulated patients in real brains. No default was chosen on the seeds here."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import simulated
from measure import Rows, main, metrics, ours
from mpi4py import MPI
from scipy import ndimage
from scores import tumors

from fem_sibia import ForecastSettings
from fem_sibia.anatomy.walls import find_walls
from fem_sibia.backends.choice import Backend
from fem_sibia.growth import ensemble, longitudinal
from fem_sibia.growth.brain import Brain
from fem_sibia.growth.ensemble import smooth_noise
from fem_sibia.growth.longitudinal import LongitudinalProblem, Prediction, Visit
from fem_sibia.growth.model import Levels, Model, Seed
from fem_sibia.growth.scan import Scan
from fem_sibia.growth.solver import ForwardSolver
from fem_sibia.imaging.anatomy import Lesion
from fem_sibia.imaging.image import Image, transform
from fem_sibia.io.images.subjects import read_atlas
from fem_sibia.io.images.volumes import read_image, read_labels, write_image
from fem_sibia.settings import tissues
from fem_sibia.workflows.forecast.estimates import estimates, figures

BRAINS = ("abby", "ernie", "bert")
PLACES = (4028, 3015, 4029, 3027, 4011, 3008, 3028, 4030, 4024)
"""FreeSurfer's labels of white matter."""
LEVELS = Levels(threshold=0.5, core_threshold=0.9)
ASSUMED = Model(
    rho=0, diffusivity=0, sulci=tissues.OWN_SULCI, radiosensitivity=0.03, kill_rate=0.01
)
ERRORS, OUTLINE = ForecastSettings(), 0.4
RATES = ("rho_per_day", "k_mm2_per_day", "speed_mm_per_year")


def patients(data: Path, out: Path, prior: str = "steady") -> Rows:
    """Six without treatment and three with, by another law than ours.

    A case that is in the folder already, as from another simulator, is taken as it is.
    """
    for n, place in enumerate(PLACES):
        brain, treated, case = BRAINS[n % 3], n >= 6, out / f"patient_{n + 1}"
        if not (case / "truth.npz").exists():
            simulated.growing(data / brain, place, case, 100 + n, treated)
        words = [case / "visits.csv", *["--treatments", case / "treatments.csv"] * treated]
        cost = ours(case / prior, "forecast", *words, "--prior", prior)
        found = tumors.forecast(case / prior / "probability.nii.gz", case)
        yield {"case": f"{brain} {place}" + " treated" * treated} | found | cost


def follow_up(data: Path, out: Path) -> Rows:
    """The same with the default prior, which does not expect such steady growth."""
    return patients(data, out, "follow-up")


def _grown(
    brain: Brain, random: np.random.Generator, days: list[int]
) -> tuple[Model, list[Lesion]]:
    """By our own law from a point, with the tissue and the thresholds as far off as is assumed."""
    grey = tissues.GREY_DIFFUSION * float(np.exp(ERRORS.grey_error * random.normal()))
    rho, k = random.uniform(0.018, 0.04), random.uniform(0.06, 0.25)
    model = replace(ASSUMED, rho=rho, diffusivity=k, grey_diffusion=grey)
    levels = LEVELS.shifted(*ERRORS.threshold_error * random.normal(size=2))
    deep = np.argwhere(ndimage.binary_erosion(brain.tissues.data[..., 1] > 0.5, iterations=4))
    centres = transform(brain.tissues.affine, deep)
    centre = random.choice(centres[centres[:, 2] > np.percentile(centres[:, 2], 15)])[None]
    solver = ForwardSolver.within(brain, brain.box(1.0, centre, 65), model, Backend())
    state, grid = solver.seeded(Seed(centre, np.array([2.0]), np.ones(1)))[None], solver.box.grid
    size, lesions = random.uniform(10_000, 20_000), []
    state = next(
        x for _, x in solver.run(model, state, 0, 900) if (x > levels.threshold).sum() > size
    )
    nearest = ndimage.distance_transform_edt(~solver.inside, None, False, True)
    closed = ndimage.binary_closing(solver.inside) | solver.inside
    for start, end in zip([0, *days], days, strict=False):
        state = [state, *(x for _, x in solver.run(model, state, start, end))][-1]
        wobble, masks = 0.5 * smooth_noise(grid, 8, random, 3).resampled(grid).data, []
        for level in levels.thresholds:
            mask = ndimage.gaussian_filter((state[0][*nearest] > level).astype("f4"), 0.7)
            shift = OUTLINE * random.normal() * 0.45  # the slope of that blurred edge
            drawn = Image(mask, grid.affine).sample(grid.points() + wobble) > np.clip(
                0.5 - shift, 0.05, 0.95
            )
            masks.append(Image((drawn & closed).astype("f4"), grid.affine))
        lesions.append(Lesion(masks[0], masks[1] if masks[1].data.any() else None))
    return model, lesions


def _brain(subject: Path) -> Brain:
    own = read_atlas(subject / "wmparc.mgz").anatomy.tissues
    return Brain.share(own, {1.0, 2.0}, MPI.COMM_SELF, find_walls)


def recovery(data: Path, out: Path) -> Rows:
    """Twenty tumors of our own law. The visits are aligned, and the tissues known."""
    brains, days = [_brain(data / name) for name in BRAINS], [0, 70, 150]
    for n in range(20):
        true, lesions = _grown(brains[n % 3], np.random.default_rng(800 + n), days)
        seen = [Visit(day, Scan.of(x)) for day, x in zip(days, lesions, strict=True)]
        course = LongitudinalProblem(
            brains[n % 3], seen, ASSUMED, LEVELS, Backend(), ERRORS.outline_error
        )
        fit = course.calibrate()
        controls = [
            course.refit(fit, x) for x in ensemble.members(ERRORS, len(days), longitudinal.DRAWS)
        ]
        found, row = (
            estimates(Prediction(course, fit.fine, 0), controls),
            dict[str, Any](case=str(n)),
        )
        for name in RATES:
            (low, high), value = found["intervals"][name], figures(course, true)[name]
            row |= {name: found[name] / value - 1, f"{name} held": float(low <= value <= high)}
        yield row


def visits(data: Path, out: Path) -> Rows:
    """The time of three visits, and of ten over the same days."""
    brain, days = _brain(data / "ernie"), list(range(0, 181, 20))
    scan, labels = read_image(data / "ernie/brain.mgz"), read_labels(data / "ernie/wmparc.mgz")
    for day, lesion in zip(days, _grown(brain, np.random.default_rng(1), days)[1], strict=True):
        whole, core = (
            x.resampled(labels.grid).data > 0.5 for x in (lesion.tumor, lesion.core or lesion.tumor)
        )
        moved = scan.affine + np.outer([day / 20, -day / 30, day / 40, 0], [0, 0, 0, 1])
        write_image(out / f"t1_{day}.nii.gz", Image(scan.data * np.where(whole, 0.7, 1), moved))
        write_image(out / f"seg_{day}.nii.gz", Image(2 * whole + core, moved), labels=True)
    for some in ([0, 80, 180], days):
        rows = ["day,t1,seg", *(f"{x},t1_{x}.nii.gz,seg_{x}.nii.gz" for x in some)]
        (out / "visits.csv").write_text("\n".join(rows))
        cost = ours(out / "out", "forecast", out / "visits.csv")
        yield {"visits": str(len(some))} | cost | {x: metrics(out / "out")[x] for x in RATES}


if __name__ == "__main__":
    main(__doc__, patients, follow_up, recovery, visits)

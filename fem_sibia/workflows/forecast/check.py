"""How well the earlier visits would have predicted the last, beside plain geometry."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fem_sibia.geodesic.plans import lowest
from fem_sibia.growth.futures import Futures
from fem_sibia.growth.longitudinal import Visit
from fem_sibia.growth.skill import HeldOut, Sectors
from fem_sibia.imaging.image import Grid, Image


def hindcast(scenarios: Futures, last: Visit) -> dict[str, float]:
    """Dice of all and of the new growth, and the least differences from the baselines that count.

    The `scenarios` end on the day of the `last` visit, and know nothing of it.
    """
    course, prediction = scenarios.course, scenarios.prediction
    *_, (_, state, radius) = scenarios.median()
    state = scenarios.resized(state, radius)
    problem, threshold = prediction.problem, course.threshold
    grid = problem.solver.box.grid
    before, later = (_tumor(visit, grid) for visit in (course.visits[-1], last))
    image = last.scan.image
    within = Image(np.ones(grid.shape, np.float32), grid.affine).resampled(image.grid).data
    beyond = np.vdot(image.data[..., 0], 1 - within) * image.grid.voxel_volume / grid.voxel_volume
    free = prediction.medium[1][..., :2].sum(axis=3) >= 0.5
    guesses = {
        "": prediction.visible(state, threshold).data > 0.5,
        "_uniform": _uniform(course.visits, last.day, before, ndimage.binary_closing(free), grid),
        "_unchanged": before,
    }

    def dice(first: NDArray, second: NDArray) -> float:
        return 2 * float((first & second).sum() / max(first.sum() + second.sum() + beyond, 1))

    metrics = {"check_days": prediction.days}
    for name, mask in guesses.items():
        metrics[f"check_dice{name}"] = dice(mask, later)
        metrics[f"check_dice_new{name}"] = dice(mask & ~before, later & ~before)
        metrics[f"check_ml{name}"] = float(mask.sum()) * grid.voxel_volume / 1000
    seen = Image(later[..., None], grid.affine)
    held = HeldOut(seen, Sectors.around(last.scan), scenarios.settings.outline_error)
    ours, *baselines = (held.score(x[..., None]) for x in guesses.values())
    for name, baseline in zip(list(guesses)[1:], baselines, strict=True):
        metrics[f"check_margin{name}"] = held.margin(ours, baseline, len(guesses))
    return metrics


def _tumor(visit: Visit, grid: Grid) -> NDArray:
    return visit.scan.image.resampled(grid).data[..., 0] >= 0.5


def _uniform(
    visits: Sequence[Visit], day: float, tumor: NDArray, free: NDArray, grid: Grid
) -> NDArray:
    """The tumor's radius goes on as between the last two visits, evenly through the tissue."""
    first, second = (np.cbrt(x.millilitres * 1000 / grid.voxel_volume) for x in visits[-2:])
    radius = second + (second - first) * (day - visits[-1].day) / (visits[-1].day - visits[-2].day)
    if radius < 1 or not tumor.any():
        return np.zeros_like(tumor)
    distance = ndimage.distance_transform_edt(~tumor) - ndimage.distance_transform_edt(tumor)
    distance[~(free | tumor)] = np.inf
    return lowest(distance, int(radius**3))

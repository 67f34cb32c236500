"""The sectors of one scan, held out in turn."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import ndimage

from fem_sibia.anatomy.walls import find_walls
from fem_sibia.errors import InputError
from fem_sibia.growth.brain import Brain
from fem_sibia.growth.estimate import OriginSearch
from fem_sibia.growth.mapped import MappedScan
from fem_sibia.growth.scan import Scan
from fem_sibia.growth.skill import SECTORS, Sectors
from fem_sibia.imaging.image import Image, transform
from fem_sibia.imaging.pyramid import binned, padded
from fem_sibia.runtime.ranks import on_root
from fem_sibia.settings.fit import FitSettings
from fem_sibia.workflows.compare.trial import Fitted, Trial
from fem_sibia.workflows.forecast.followup import Tasks
from fem_sibia.workflows.tumor import patients
from fem_sibia.workflows.tumor.models import ChosenModel

_AROUND = 20.0
"""Millimetres around the lesion's box, within which a held-out sector is hidden."""

type Counted = Callable[[NDArray], NDArray]
"""Whether each of some points is among those that a fit may see."""


def trial(source: patients.PatientSource, settings: FitSettings, folds: int, tasks: Tasks) -> Trial:
    """Collective. Each fit is that of `fit --estimate`, on one rank."""
    comm = tasks.comm
    anatomy = on_root(comm, lambda: source.read(settings)(None))
    scan = Scan.of(anatomy.lesion)
    healthy = on_root(comm, lambda: patients.without_tumor(anatomy, scan).tissues)
    healthy = binned(healthy.cropped(0).canonical(), 1.0)
    walls = on_root(comm, partial(find_walls, healthy))
    levels, sectors = patients.levels(settings, scan), Sectors.around(scan)
    meshes = OriginSearch.meshes(finest := settings.resolution or 0, settings)

    @lru_cache(1)
    def shown(fold: int) -> tuple[MappedScan, Brain]:
        def counted(points: NDArray) -> NDArray:
            return sectors.of(points) % folds != fold

        rest, tissues = withheld(scan, healthy, counted)
        brain = Brain.share(tissues, meshes, MPI.COMM_SELF, lambda _: walls)
        return MappedScan(rest, rest.image, levels, counted=counted), brain

    def fit(fold: int, chosen: ChosenModel) -> Fitted:
        seen, brain = shown(fold)
        own = chosen.observed(scan).observations
        search = OriginSearch(brain, settings, chosen.backend)
        search.follow(replace(seen, scan=replace(seen.scan, observations=own)), finest, None, True)
        return Fitted.of(search.problem, search.model(), search.problem.state(search.control))

    fits = [partial(fit, fold) for fold in range(folds)]
    metrics = {"held_out": "sectors", "sectors": SECTORS, "folds": folds}
    return Trial(scan, 1.0, levels, healthy, fits, patients.viewer(anatomy), metrics)


def withheld(scan: Scan, tissues: Image, counted: Counted) -> tuple[Scan, Image]:
    """The scan and the healthy tissues, with the held-out sectors guessed from the others.

    The guessed lesion gives a search its starts, its priors and its box, and has no weight in the
    misfit. Grey and white matter are guessed too, since the filling under a tumor has its outline.
    """
    image = padded(scan.image, _AROUND)
    guessed = _continued(image, counted(image.grid.points()))
    if not (guessed.data[..., 0] >= 0.5 * scan.image.data[..., 0].max()).any():
        raise InputError("the tumor is too small to be cut into sectors; check its segmentation")
    corners = transform(np.linalg.inv(tissues.affine), image.grid.corners())
    start, stop = (
        np.clip(x, 0, tissues.grid.shape).astype(int) for x in (corners.min(0), corners.max(0) + 1)
    )
    data, grid = tissues.data.copy(), tissues.grid.part(start, stop)
    near = data[tuple(map(slice, start, stop))]
    solid, known = near[..., :2].sum(axis=3, keepdims=True), counted(grid.points())
    shares = Image(near[..., :2] / np.maximum(solid, 1e-6), grid.affine)
    near[~known, :2] = (solid * _continued(shares, known & (solid[..., 0] >= 0.5)).data)[~known]
    return scan.showing(guessed.cropped(3)), tissues.with_data(data)


def _continued(image: Image, known: NDArray) -> Image:
    """With the value of the nearest known voxel in each."""
    nearest = ndimage.distance_transform_edt(~known, image.grid.spacing, False, True)
    return image.with_data(image.data[*nearest])

"""The default atlas's walls in any brain that a tumor grows in."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import ndimage

from fem_sibia.anatomy.compartments import APART, compartments_of
from fem_sibia.anatomy.regions import Region, regions_at
from fem_sibia.backends.choice import Backend
from fem_sibia.errors import InputError
from fem_sibia.imaging.anatomy import T1_CONTRAST
from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.imaging.pyramid import binned, padded
from fem_sibia.imaging.walls import Walls
from fem_sibia.io.images.subjects import read_atlas
from fem_sibia.maps.flows import Deformation
from fem_sibia.maps.whole import Map
from fem_sibia.parallel.box import lattice_frame
from fem_sibia.registration import affine
from fem_sibia.registration.domain import Domain
from fem_sibia.registration.stages import Pair, Registration, Source, Stage
from fem_sibia.settings.register import RegisterSettings

logger = logging.getLogger(__name__)

_SPACING = 2.0
_COARSEST = 2.5
"""Millimetres. Larger voxels show too little to place a tentorium by."""
_IN_PLACE, _PLAUSIBLE = 0.69, 0.4
"""The default atlas's own `_agreement`, and the least that a map to it has to reach."""
_LEVELS = (8.0, 4.0, 4.0)
_NUDGE = np.array([0.013, 0.017, 0.011], np.float32)
"""Millimetres, so that no point of a round lattice lies on a border."""


@dataclass(frozen=True, eq=False)
class Dura:
    """The borders of the compartments, on lattices along `axes`."""

    axes: NDArray
    warp: Image | None
    """To the default atlas, from a brain that is not in its space."""
    grid: Grid
    """Over the brain."""

    def regions(self, points: NDArray) -> NDArray:
        return regions_at(points + _NUDGE + (self.warp.sample(points) if self.warp else 0))

    def placement(self, hull: NDArray) -> NDArray:
        """The affine map nearest to the inverse of `warp`, within a mask of the brain on `grid`."""
        if self.warp is None:
            return np.eye(4)
        own = transform(self.grid.affine, np.argwhere(hull))
        known, own = (
            np.column_stack([x, np.ones(len(x))]) for x in (own + self.warp.sample(own), own)
        )
        return np.linalg.lstsq(known, own)[0].T

    def __call__(self, points: NDArray, spacing: float) -> NDArray:
        """Of each edge that crosses a wall, the vertex nearer to it."""
        wall = self._clearance.sample(points) < spacing / 2 + self.grid.spacing.max()
        wall[wall] = self._crossing(points[wall], 0.501 * spacing)
        return wall

    def _crossing(self, points: NDArray, reach: float) -> NDArray:
        own, wall = compartments_of(self.regions(points)), np.zeros(points.shape[:-1], bool)
        for step in np.concatenate([self.axes, -self.axes]).astype(np.float32):
            wall |= APART[own, compartments_of(self.regions(points + reach * step))]
        return wall

    @cached_property
    def _clearance(self) -> Image:
        """Millimetres from the nearest wall, roughly. Most points are too far to need a test."""
        own, wall = (
            compartments_of(self.regions(self.grid.points())),
            np.zeros(self.grid.shape, bool),
        )
        for axis in range(3):
            apart = APART[own, np.roll(own, 1, axis)]
            wall |= apart | np.roll(apart, -1, axis)
        clearance = ndimage.distance_transform_edt(~wall, self.grid.spacing)
        return Image(clearance.astype(np.float32), self.grid.affine)


def find_walls(tissues: Image) -> Walls:
    """For a brain that cannot be matched with the atlas, only those that its tissues show."""
    walls, coarse = Walls.of(tissues), binned(tissues, _SPACING)
    dura = Dura(lattice_frame(coarse)[:3, :3].T, None, walls.zones.grid)
    if _agreement(coarse, dura) < _IN_PLACE:
        fine = np.median(tissues.grid.spacing) <= _COARSEST
        dura = replace(dura, warp=_map_to_atlas(coarse) if fine else None)
        if dura.warp is None or _agreement(coarse, dura) < _PLAUSIBLE:
            logger.info("this brain is too coarse or too unlike the atlas to have a tentorium")
            return walls
    zones = walls.zones.data.copy()
    labelled = abs(dura.regions(walls.zones.grid.points())) == Region.VENTRICLES
    # A map this smooth falls short of large ventricles, which the tissues show themselves.
    zones[..., 0] = ndimage.binary_dilation(labelled) | ((zones[..., 0] > 0) & bool(dura.warp))
    placement = dura.placement(zones[..., 2] > 0.5)
    return replace(walls, zones=walls.zones.with_data(zones), dura=dura, placement=placement)


def _agreement(tissues: Image, dura: Dura) -> float:
    """The less of two shares: of CSF in the ventricles, and of white matter in the callosum."""
    regions = abs(dura.regions(tissues.grid.points()))
    parts = (Region.VENTRICLES, 2), (Region.CORPUS_CALLOSUM, 1)
    found = [tissues.data[regions == region, channel] for region, channel in parts]
    return min(float(x.mean()) if x.size else 0.0 for x in found)


def _map_to_atlas(tissues: Image) -> Image | None:
    """The displacement of a coarse registration, on this rank alone."""
    logger.info("carrying the default atlas's walls to this brain")
    atlas = binned(read_atlas(None).anatomy.tissues.cropped(), _SPACING)
    try:
        found = affine.find(atlas, tissues, thorough=False)
    except InputError:
        return None
    if found.is_poor:
        return None
    moving, fixed = (x.with_data(x.data @ T1_CONTRAST) for x in (atlas, tissues))
    usual, comm = RegisterSettings(), MPI.COMM_SELF
    domain = Domain(moving, fixed, found.to_moving, _LEVELS, Backend.of(usual, comm, None), comm)
    weights = {
        name: getattr(usual, name) for name in ("alpha", "beta", "gamma", "beta_v", "beta_w")
    }
    deformation = Deformation(domain.box(_LEVELS[-1]), ())
    for voxel in _LEVELS:
        stage = Stage(
            voxel=voxel, iterations=12, tolerance=1e-3, misfit="correlation", delta=0.1, **weights
        )
        pair = Pair(domain.moving(moving, voxel), domain.fixed(fixed, voxel))
        deformation = Registration(domain, voxel, pair).solve(stage, deformation, Source())[0]
    grid = padded(binned(fixed, _LEVELS[-1]), 3 * _LEVELS[-1]).grid
    return Image(Map.of(found.to_moving, deformation).displacement(grid), grid.affine)

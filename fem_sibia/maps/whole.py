"""The finished map from the fixed brain to the moving one, of which each rank holds a part."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.errors import SolverError
from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.maps import kernels
from fem_sibia.maps.bound import enforce_bound
from fem_sibia.maps.flows import Deformation
from fem_sibia.parallel.box import Box
from fem_sibia.parallel.columns import Columns
from fem_sibia.parallel.slabs import Slabs, in_shares

_ROUNDS = 40

Displacement = Callable[[Grid], NDArray]
"""At the voxels of a grid (X, Y, Z, 3). It needs no other rank."""


@dataclass(frozen=True, eq=False)
class Map:
    """x → affine(x + u(x)), in the world. u is in cells of its lattice, along its axes.

    Methods are collective. A rank fetches what its own grid or points need, and an `Image` that is
    returned is the same on all.
    """

    affine: NDArray
    u: Slabs
    rough_inverse: Slabs
    """Like u, from the reversed flows: where Newton's method starts."""

    @classmethod
    def of(cls, affine: NDArray, deformation: Deformation, scale: float = 1.0) -> "Map":
        """The deformation's world may be larger than the map's, by a `scale`."""
        box = deformation.box
        lattice = np.diag([*[1 / scale] * 3, 1]) @ box.grid.affine
        u, back = (
            replace(field, data=field.data / np.float32(box.spacing), affine=lattice)
            for field in (deformation.displacement, deformation.inverse)
        )
        if not np.isfinite(u.columns.max(abs(u.data).max())):
            raise SolverError("the registration diverged: its map is not finite")
        return cls(affine, u, back)

    @classmethod
    def of_affine(cls, affine: NDArray, lattice: Grid, comm: MPI.Comm) -> "Map":
        box = Box(comm, np.subtract(lattice.shape, 1), 1.0)
        u = Slabs(box.vertex_columns, np.zeros((*box.vertex_shape, 3), np.float32), lattice.affine)
        return cls(affine, u, u)

    @property
    def comm(self) -> MPI.Comm:
        return self.u.columns.comm

    def unfold(self, bound: float, brain: Image) -> dict[str, float]:
        """Keep det J of x + u(x) above `bound`, changing u in place, and describe the result.

        `brain` is a mask on the grid that the map will be written on. Differences across thick
        slices can show a fold that the map does not have; those places are smoothed too.
        """
        u, columns, before = self.u, self.u.columns, self.u.data[..., 0].copy()
        enforce_bound(u, bound)
        to_lattice = np.linalg.solve(u.affine, brain.affine)
        reach = np.ceil(abs(to_lattice[:3, :3]).sum(axis=1)).astype(int)
        around = np.indices(2 * reach + 1).reshape(3, -1).T - reach
        own = Columns.slabs(self.comm, brain.grid.shape).patch[0]
        for _ in range(_ROUNDS):
            det = self._sampled_determinants(brain, own)
            low = np.argwhere(det < bound / 4 * np.linalg.det(self.affine)) + [own.start, 0, 0]
            if not len(low := np.concatenate(self.comm.allgather(low))):
                changed = columns.sum(columns.masked(u.data[..., 0] != before).sum())
                found = _regularity(det[brain.data[own]], columns)
                return found | {"smoothed_share": changed / float(np.prod(u.grid.shape))}
            cells = np.floor(transform(to_lattice, low)).astype(int)[:, None] + around
            cells = np.unique(cells.reshape(-1, 3).clip(0, np.array(u.grid.shape) - 2), axis=0)
            for _ in range(3):
                enforce_bound(u, bound, cells)
        raise SolverError("the map folds on the image's grid; regularise more strongly")

    def forth(self, region: Grid) -> Displacement:
        """Within a fixed grid: from each voxel to its point in the moving image."""
        u = self.u.around(region.corners())
        return partial(_field, u.data, None, u.affine, self.affine @ u.affine)

    def back(self, region: Grid) -> Displacement:
        """Within a moving grid: from each voxel to its point in the fixed image."""
        corners, reach = transform(np.linalg.inv(self.affine), region.corners()), self._longest()
        u, guess = (field.around(corners, reach + 1) for field in (self.u, self.rough_inverse))
        return partial(_field, u.data, guess.data, self.affine @ u.affine, u.affine)

    def displacement(self, grid: Grid) -> NDArray:
        return self.forth(grid)(grid)

    def rough_preimage(self, points: NDArray) -> NDArray:
        """From moving points (N, 3) to fixed ones, by the reversed flows alone."""
        points = transform(np.linalg.inv(self.affine), points)
        return points + self.rough_inverse.sample(points) @ self.u.affine[:3, :3].T

    def pull(
        self,
        moving: Image,
        grid: Grid,
        stored: Callable[[NDArray, Grid], NDArray] = lambda displacement, _: displacement,
    ) -> Image:
        """A moving image on a fixed grid, by the displacement as a file has `stored` it."""
        image = moving.with_data(np.ascontiguousarray(moving.data, np.float32))

        def values(share: Grid) -> NDArray:
            out = np.empty(share.shape + image.data.shape[3:], np.float32)
            displacement = self.forth(share)
            for start in range(0, len(out), 16):  # in pieces, which stay in the cache
                part = share.part((start, 0, 0), (min(start + 16, len(out)), *share.shape[1:]))
                points = part.points() + stored(displacement(part), grid)
                out[start : start + 16] = image.sample(points)
            return out

        out = np.zeros(grid.shape + image.data.shape[3:], np.float32)
        low, high = self._reached(image.grid, grid)
        if (high > low).all():
            reached = in_shares(grid.part(low, high), self.comm, values)
            out[tuple(map(slice, low, high))] = reached.data
        return Image(out, grid.affine)

    def determinant(self) -> Image:
        """det J, the affine's included, at the centres of the lattice's cells."""
        mean = kernels.determinants(self.u.data)[1] * np.float32(np.linalg.det(self.affine))
        mean = self.u.columns.gather(np.pad(mean, ((0, 1), (0, 1), (0, 0))))[:-1, :-1]
        return Image(mean, self.u.grid.part((0.5, 0.5, 0.5), np.add(mean.shape, 0.5)).affine)

    def _sampled_determinants(self, brain: Image, own: slice) -> NDArray:
        grid = brain.grid
        first, last = max(own.start - 1, 0), min(own.stop + 1, grid.shape[0])
        field = self.displacement(grid.part((first, 0, 0), (last, *grid.shape[1:])))
        det = kernels.central_determinants(field, grid.affine[:3, :3], brain.data[first:last])
        return det[own.start - first : own.stop - first]

    def _longest(self) -> float:
        """The largest component of u."""
        return self.u.columns.max(abs(self.u.data).max())

    def _reached(self, moving: Grid, fixed: Grid) -> tuple[NDArray, NDArray]:
        """The index range of a fixed grid beyond which no voxel can map into a moving grid."""
        corners = moving.part((-1, -1, -1), np.add(moving.shape, 1)).corners()
        index = transform(np.linalg.inv(self.affine @ fixed.affine), corners)
        longest = np.sqrt(3) * self._longest() * self.u.grid.spacing.max()
        slack = longest * np.linalg.norm(np.linalg.inv(fixed.affine)[:3, :3], axis=1) + 1
        ends = np.array([index.min(axis=0) - slack, index.max(axis=0) + slack])
        low, high = ends.clip(0, fixed.shape).astype(int)
        return low, high


def _field(
    u: NDArray, guess: NDArray | None, source: NDArray, target: NDArray, grid: Grid
) -> NDArray:
    into = np.linalg.solve(source, grid.affine)
    return kernels.displacements(u, guess, into, target, grid.affine, grid.shape)


def _regularity(det: NDArray, columns: Columns) -> dict[str, float]:
    """Of all ranks' values of det J."""
    logs, count = np.log(det), columns.sum(det.size)
    mean = columns.sum(logs.sum(dtype=np.float64)) / count
    return {
        "min_det": -columns.max(-det.min(initial=np.finfo(det.dtype).max)),
        "folded_voxels": int(columns.sum((det <= 0).sum())),
        "sd_log_det": (columns.sum(np.square(logs - mean).sum(dtype=np.float64)) / count) ** 0.5,
    }

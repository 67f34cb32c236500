"""The finished map from the fixed brain to the moving one, whole on every rank."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.errors import SolverError
from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.maps import kernels
from fem_sibia.maps.bound import enforce_bound
from fem_sibia.maps.flows import Deformation
from fem_sibia.parallel.columns import Columns

_ROUNDS = 40


@dataclass(frozen=True, eq=False)
class Map:
    """x → affine(x + u(x)), in the world. u is in cells of `lattice`, along its axes.

    A method that is given a `comm` is collective: the ranks share its work, and each gets all.
    """

    affine: NDArray
    lattice: Grid
    u: NDArray
    rough_inverse: NDArray
    """Like u, from the reversed flows: where Newton's method starts."""

    @classmethod
    def of(cls, affine: NDArray, deformation: Deformation) -> "Map":
        box = deformation.box
        fields = deformation.displacement, deformation.inverse
        u, back = (field.gather().data / np.float32(box.spacing) for field in fields)
        if not np.isfinite(u).all():
            raise SolverError("the registration diverged: its map is not finite")
        return cls(affine, box.grid, u, back)

    @classmethod
    def of_affine(cls, affine: NDArray, lattice: Grid) -> "Map":
        u = np.zeros((*lattice.shape, 3), np.float32)
        return cls(affine, lattice, u, u)

    def unfold(
        self, bound: float, brain: Image, comm: MPI.Comm = MPI.COMM_SELF
    ) -> dict[str, float]:
        """Keep det J of x + u(x) above `bound`, changing u in place, and describe the result.

        `brain` is a mask on the grid that the map will be written on. Differences across thick
        slices can show a fold that the map does not have; those places are smoothed too.
        """
        before = self.u.copy()
        enforce_bound(self.u, bound)
        to_lattice = np.linalg.solve(self.lattice.affine, brain.affine)
        reach = np.ceil(abs(to_lattice[:3, :3]).sum(axis=1)).astype(int)
        around = np.indices(2 * reach + 1).reshape(3, -1).T - reach
        for _ in range(_ROUNDS):
            det = self._sampled_determinants(brain, comm)
            low = det < bound / 4 * np.linalg.det(self.affine)
            if not low.any():
                det = det[brain.data]
                return {
                    "min_det": float(det.min()),
                    "folded_voxels": int((det <= 0).sum()),
                    "sd_log_det": float(np.log(det).std(dtype=np.float64)),
                    "smoothed_share": float((self.u != before).reshape(-1, 3)[:, 0].mean()),
                }
            cells = np.floor(transform(to_lattice, np.argwhere(low)))[:, None] + around
            cells = np.unique(cells.reshape(-1, 3).clip(0, np.array(self.u.shape[:3]) - 2), axis=0)
            for _ in range(3):
                enforce_bound(self.u, bound, cells)
        raise SolverError("the map folds on the image's grid; regularise more strongly")

    def displacement(self, grid: Grid) -> NDArray:
        """From each voxel of a fixed grid to its point in the moving image (X, Y, Z, 3)."""
        return self._field(grid, None, self.lattice.affine, self.affine @ self.lattice.affine)

    def inverse_displacement(self, grid: Grid) -> NDArray:
        """From each voxel of a moving grid to its point in the fixed image."""
        lattice = self.lattice.affine
        return self._field(grid, self.rough_inverse, self.affine @ lattice, lattice)

    def rough_preimage(self, points: NDArray) -> NDArray:
        """From moving points (N, 3) to fixed ones, by the reversed flows alone."""
        points = transform(np.linalg.inv(self.affine), points)
        back = Image(self.rough_inverse, self.lattice.affine).sample(points)
        return points + back @ self.lattice.affine[:3, :3].T

    def pull(
        self,
        moving: Image,
        grid: Grid,
        comm: MPI.Comm = MPI.COMM_SELF,
        stored: Callable[[NDArray, Grid], NDArray] = lambda displacement, _: displacement,
    ) -> Image:
        """A moving image on a fixed grid, by the displacement as a file has `stored` it."""
        image = moving.with_data(np.ascontiguousarray(moving.data, np.float32))
        out = np.zeros(grid.shape + image.data.shape[3:], np.float32)
        low, high = self._reached(image.grid, grid)
        slabs = Columns.slabs(comm, (high[0] - low[0], grid.shape[1]))
        mine = slice(low[0] + slabs.patch[0].start, low[0] + slabs.patch[0].stop)
        for start in range(mine.start, mine.stop, 16):  # in pieces, which stay in the cache
            first, last = (start, *low[1:]), (min(start + 16, mine.stop), *high[1:])
            part = grid.part(first, last)
            out[tuple(map(slice, first, last))] = image.sample(
                part.points() + stored(self.displacement(part), grid)
            )
        if comm.size > 1:
            out[low[0] : high[0]] = slabs.gather(out[mine])
        return Image(out, grid.affine)

    def determinant(self) -> Image:
        """det J, the affine's included, at the centres of the lattice's cells."""
        _, mean = kernels.determinants(self.u)
        centres = self.lattice.part((0.5, 0.5, 0.5), np.add(mean.shape, 0.5))
        return Image(mean * np.float32(np.linalg.det(self.affine)), centres.affine)

    def _sampled_determinants(self, brain: Image, comm: MPI.Comm) -> NDArray:
        grid = brain.grid
        slabs = Columns.slabs(comm, grid.shape)
        mine = slabs.patch[0]
        first, last = max(mine.start - 1, 0), min(mine.stop + 1, grid.shape[0])
        field = self.displacement(grid.part((first, 0, 0), (last, *grid.shape[1:])))
        det = kernels.central_determinants(field, grid.affine[:3, :3], brain.data[first:last])
        return slabs.gather(det[mine.start - first : mine.stop - first])

    def _field(
        self, grid: Grid, guess: NDArray | None, source: NDArray, target: NDArray
    ) -> NDArray:
        into = np.linalg.solve(source, grid.affine)
        return kernels.displacements(self.u, guess, into, target, grid.affine, grid.shape)

    def _reached(self, moving: Grid, fixed: Grid) -> tuple[NDArray, NDArray]:
        """The index range of a fixed grid beyond which no voxel can map into a moving grid."""
        corners = moving.part((-1, -1, -1), np.add(moving.shape, 1)).corners()
        index = transform(np.linalg.inv(self.affine @ fixed.affine), corners)
        longest = np.sqrt(np.square(abs(self.u).max()) * 3) * self.lattice.spacing.max()
        slack = longest * np.linalg.norm(np.linalg.inv(fixed.affine)[:3, :3], axis=1) + 1
        ends = np.array([index.min(axis=0) - slack, index.max(axis=0) + slack])
        low, high = ends.clip(0, fixed.shape).astype(int)
        return low, high

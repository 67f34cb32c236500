"""The finished map from the fixed brain to the moving one, whole on every rank."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import SolverError
from fem_sibia.image import Grid, Image, transform
from fem_sibia.maps import kernels
from fem_sibia.maps.bound import enforce_bound
from fem_sibia.maps.flows import Deformation

_ROUNDS = 40


@dataclass(frozen=True, eq=False)
class Map:
    """x → affine(x + u(x)), in the world. u is in cells of `lattice`, along its axes."""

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

    def unfold(self, bound: float, brain: Image) -> dict[str, float]:
        """Keep det J of x + u(x) above `bound`, changing u in place, and describe the result.

        `brain` is a mask on the grid that the map will be written on. Differences across thick
        slices can show a fold that the map does not have; those places are smoothed too.
        """
        before = self.u.copy()
        enforce_bound(self.u, bound)
        grid, to_lattice = brain.grid, np.linalg.solve(self.lattice.affine, brain.affine)
        axes = np.ascontiguousarray(grid.affine[:3, :3])
        reach = np.ceil(abs(to_lattice[:3, :3]).sum(axis=1)).astype(int)
        around = np.indices(2 * reach + 1).reshape(3, -1).T - reach
        for _ in range(_ROUNDS):
            det = kernels.central_determinants(self.displacement(grid), axes, brain.data)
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
        return self._field(grid, False, self.lattice.affine, self.affine @ self.lattice.affine)

    def inverse_displacement(self, grid: Grid) -> NDArray:
        """From each voxel of a moving grid to its point in the fixed image."""
        return self._field(grid, True, self.affine @ self.lattice.affine, self.lattice.affine)

    def rough_preimage(self, points: NDArray) -> NDArray:
        """From moving points (N, 3) to fixed ones, by the reversed flows alone."""
        points = transform(np.linalg.inv(self.affine), points)
        back = Image(self.rough_inverse, self.lattice.affine).sample(points)
        return points + back @ self.lattice.affine[:3, :3].T

    def pull(self, moving: Image, grid: Grid) -> Image:
        """A moving image on a fixed grid."""
        return self._resample(moving, grid, inverse=False)

    def push(self, fixed: Image, grid: Grid) -> Image:
        """A fixed image on a moving grid."""
        return self._resample(fixed, grid, inverse=True)

    def determinant(self) -> Image:
        """det J, the affine's included, at the centres of the lattice's cells."""
        _, mean = kernels.determinants(self.u)
        centres = self.lattice.part((0.5, 0.5, 0.5), np.add(mean.shape, 0.5))
        return Image(mean * np.float32(np.linalg.det(self.affine)), centres.affine)

    def _field(self, grid: Grid, invert: bool, source: NDArray, target: NDArray) -> NDArray:
        out = np.empty((*grid.shape, 3), np.float32)
        into = np.ascontiguousarray(np.linalg.solve(source, grid.affine))
        own = np.ascontiguousarray(grid.affine, np.float64)
        target = np.ascontiguousarray(target)
        kernels.displacements(self.u, self.rough_inverse, invert, into, target, own, out)
        return out

    def _resample(self, image: Image, grid: Grid, inverse: bool) -> Image:
        image = image.with_data(np.ascontiguousarray(image.data, np.float32))
        field = self.inverse_displacement if inverse else self.displacement
        out = np.empty(grid.shape + image.data.shape[3:], np.float32)
        for start in range(0, grid.shape[0], 16):  # in pieces, which stay in the cache
            part = grid.part((start, 0, 0), (min(start + 16, grid.shape[0]), *grid.shape[1:]))
            out[start : start + 16] = image.sample(part.points() + field(part))
        return Image(out, grid.affine)

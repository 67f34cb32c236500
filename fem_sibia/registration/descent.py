"""The misfit of the affine step on one level, and its minimisation among affine and rigid maps."""

from functools import cache, partial
from itertools import permutations, product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.backends.pointwise.kernel import FLAGS, Kernel
from fem_sibia.backends.pointwise.symbols import symbol
from fem_sibia.forms import misfit as forms
from fem_sibia.imaging.image import Image, transform
from fem_sibia.inverse.tao import pairs, solve
from fem_sibia.runtime import guest, pool
from fem_sibia.runtime.native import Library, address

if TYPE_CHECKING:
    from mpi4py import MPI

_OUTLIER = 0.35  # the residual, in mean brain intensities, at which a point counts half
_DECLARATION = "void accumulate(long, long, void *, long *, void *, void *, void *, int, void *);"
_BFGS = {"tao_max_it": 50, "tao_gatol": 1e-12, "tao_grtol": 0.0, "tao_ls_max_funcs": 4}


def matrix_of(unknown: NDArray) -> NDArray:
    return np.vstack([unknown[:3], [0, 0, 0, 1]])


def summed(channels: NDArray) -> NDArray:
    return sum((channels[..., c] for c in range(1, channels.shape[3])), channels[..., 0])


class Misfit:
    """`forms.misfit.cauchy` over this rank's share of the fixed image's voxels.

    `points` are their homogeneous coordinates (N, 4), and `values` their channels (N, C). The last
    channel of both images is 1 where the image is to be ignored.
    """

    def __init__(
        self, moving: Image, points: NDArray, values: NDArray, comm: "MPI.Comm | None"
    ) -> None:
        voxel = np.result_type(moving.data, np.float32)
        self.moving, self.comm = moving.with_data(np.ascontiguousarray(moving.data, voxel)), comm
        self.points = np.ascontiguousarray(points, np.float64)
        self.values = np.ascontiguousarray(values, voxel)
        loss = Kernel.of(forms.cauchy(symbol("square"), _OUTLIER))
        self._sweep = _library(loss, voxel).accumulate

    @classmethod
    def between(
        cls, moving: Image, fixed: Image, *, stride: int, comm: "MPI.Comm | None" = None
    ) -> "Misfit":
        from scipy import ndimage

        # The shell of background around the brain keeps the moving brain from growing past it.
        near = ndimage.maximum_filter(np.abs(summed(fixed.data)) > 0.02, size=5)
        index = np.argwhere(near & (fixed.data[..., -1] < 0.9))
        index = index[index.sum(axis=1) % stride == 0]
        if comm is not None:
            index = np.array_split(index, comm.size)[comm.rank]
        points = np.column_stack([transform(fixed.affine, index), np.ones(len(index))])
        return cls(moving, points, fixed.data[tuple(index.T)], comm)

    def __call__(
        self, unknown: NDArray, *, curvature: bool = True
    ) -> tuple[float, NDArray, NDArray]:
        """The mean loss, its gradient (16) and, with `curvature`, its Gauss-Newton matrix."""
        to_index = np.linalg.inv(self.moving.affine)
        in_voxels = np.vstack([to_index[:3] @ matrix_of(unknown), unknown[3]])
        data = self.moving.data
        arrays = address(in_voxels), address(self.points), address(self.values)

        def part(ends: tuple[int, int]) -> NDArray:
            own = np.zeros((21, 16))
            self._sweep(*ends, address(data), data.shape, *arrays, curvature, address(own))
            return own

        work = data.size + self.points.size + self.values.size
        sums = np.sum(pool.spread(part, len(self.points), work), axis=0)
        if self.comm is not None:
            sums = np.sum(self.comm.allgather(sums), axis=0)
        sums /= max(sums[20, 1], 1e-30)
        to_index[:3, 3] = 0
        chain = np.kron(to_index, np.eye(4))
        matrix = sums[:16].reshape(4, 4, 4, 4).transpose(0, 2, 1, 3).reshape(16, 16)
        return sums[20, 0], chain.T @ sums[16:20, :4].ravel(), chain.T @ matrix @ chain


@cache
def _library(loss: Kernel, voxel: np.dtype) -> Any:
    flags = [*FLAGS, f"-DVOXEL={'double' if voxel == np.float64 else 'float'}"]
    generated = loss.gradient("square").generated(["square"])
    source = Path(__file__).with_suffix(".c")
    return Library(source, _DECLARATION, flags, generated)[np.dtype(np.float64)]


def _damped(matrix: NDArray) -> NDArray:
    """Damping leaves alone what the images do not determine, such as the turn of a ball."""
    return matrix + (1e-4 * np.trace(matrix) / len(matrix) + 1e-12) * np.eye(len(matrix))


def refine(misfit: Misfit, unknown: NDArray, tolerance: float) -> NDArray:
    """BFGS from the Gauss-Newton matrix, whose own steps are far too short between two people.

    The control is scaled to make that matrix the identity. Each rank has a TAO of its own.
    """
    petsc = guest.start_petsc(misfit.comm)
    loss, first, matrix = misfit(unknown)
    basis = np.linalg.inv(np.linalg.cholesky(_damped(matrix)))
    tried = [(loss, unknown)]

    def evaluate(tao: Any, x: Any, gradient: Any) -> float:
        trial = unknown + (x.array_r @ basis).reshape(4, 4)
        value, own = misfit(trial, curvature=False)[:2] if x.array_r.any() else (loss, first)
        gradient.array = basis @ own
        tried.append((value, trial))
        return value

    def monitor(tao: Any) -> None:
        if tao.getIterationNumber() and np.abs(tried[-1][1] - tried[-2][1])[:3].max() < tolerance:
            tao.setConvergedReason(tao.Reason.CONVERGED_USER)

    tao = petsc.TAO().create(petsc.COMM_SELF)
    tao.setType("lmvm")
    tao.setSolution(petsc.Vec().createWithArray(np.zeros(16), comm=petsc.COMM_SELF))
    tao.setObjectiveGradient(evaluate)
    tao.setMonitor(monitor)
    solve(tao, "affine_", _BFGS | pairs("lmvm", 50))
    tao.destroy()
    return min(tried, key=lambda entry: entry[0])[1]


def fit_rigid(
    misfit: Misfit,
    start: NDArray,
    scale: float | None = None,
    tolerance: float = 0.01,
    steps: int = 12,
) -> tuple[NDArray, float]:
    """A few Gauss-Newton steps among the rigid motions, lengthened while they succeed.

    All lengths are multiplied by `scale`, which is by default the start's.
    """
    u, stretches, vt = np.linalg.svd(start[:3, :3])
    unknown, scale = matrix_of(start), scale or np.cbrt(stretches.prod())
    unknown[:3, :3] = scale * u @ vt
    loss, gradient, matrix = misfit(unknown)
    length = 1.5
    for _ in range(steps):
        basis = _rigid_motions(unknown)
        step = -length * np.linalg.solve(_damped(basis @ matrix @ basis.T), basis @ gradient)
        trial = unknown + (step @ basis).reshape(4, 4)
        u, _, vt = np.linalg.svd(trial[:3, :3])
        trial[:3, :3] = scale * u @ vt
        outcome = misfit(trial)
        if outcome[0] < loss:
            unknown, (loss, gradient, matrix) = trial, outcome
            length = min(1.4 * length, 3)
        else:
            length /= 3
        if np.abs(step).max() < tolerance:
            break
    return unknown, loss


def _rigid_motions(unknown: NDArray) -> NDArray:
    """The directions (7, 16) of three turns, three shifts and the constant gain."""
    basis = np.zeros((7, 4, 4))
    for axis in range(3):
        j, k = (axis + 1) % 3, (axis + 2) % 3
        basis[axis, j, :3], basis[axis, k, :3] = -unknown[k, :3], unknown[j, :3]
    basis[[3, 4, 5, 6], [0, 1, 2, 3], 3] = 1
    return basis.reshape(7, 16)


def _starts() -> list[NDArray]:
    """The 24 rotations of a cube, and 45 degrees about each diagonal to fill in near upright."""
    signs = list(product((1.0, -1.0), repeat=3))
    cube = [np.eye(3)[list(order)] * sign for order in permutations(range(3)) for sign in signs]
    axes = [np.cross(np.eye(3), sign) / np.sqrt(3) for sign in signs]
    tilted = [np.eye(3) + np.sqrt(0.5) * k + (1 - np.sqrt(0.5)) * k @ k for k in axes]
    return [rotation for rotation in cube if np.linalg.det(rotation) > 0] + tilted


def search(misfit: Misfit, comm: "MPI.Comm | None") -> NDArray:
    """The best rigid motion from every start; ranks and threads take the starts in turn."""
    rank, size = (0, 1) if comm is None else (comm.rank, comm.size)

    def fit(number: int, rotation: NDArray) -> tuple[float, int, NDArray]:
        start = np.eye(4)
        start[:3, :3] = rotation
        unknown, loss = fit_rigid(misfit, start)
        # Headers are right as a rule, so a large turn has to match clearly better to win.
        turn = (3 - np.trace(unknown[:3, :3])) / 4
        return (loss + 1e-4) * (1 + 0.3 * turn), number, unknown

    found = pool.together([partial(fit, *start) for start in enumerate(_starts())][rank::size])
    if comm is not None:
        found = [entry for share in comm.allgather(found) for entry in share]
    return min(found, key=lambda entry: entry[:2])[2]

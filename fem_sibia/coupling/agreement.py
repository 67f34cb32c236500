"""How well the simulated brain agrees with the patient's: section 5.1 of Scheufele et al."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.imaging.anatomy import TISSUES


def agreement(
    tissues: NDArray, tumor: NDArray, patient: NDArray, initial: float, comm: MPI.Comm
) -> dict[str, float]:
    """μ_B, μ_T and Dice at 0.5, over the points of all ranks.

    The atlas's `tissues` (N, 3), its `tumor` (N, 1) and the `patient` (N, 4) are at the same
    points. `initial` is the `distance` of the healthy atlas, before the map.
    """
    thinned = tissues * (1 - tumor)
    dice = {
        f"dice_{name}": _dice(thinned[:, c], patient[:, c], comm) for c, name in enumerate(TISSUES)
    }
    return {
        "mu_brain": distance(thinned, patient, comm) / max(initial, 1e-30),
        "dice_brain": float(np.mean(list(dice.values()))),
        **tumor_agreement(tumor[:, 0], patient[:, 3], comm),
        **dice,
    }


def tumor_agreement(tumor: NDArray, observed: NDArray, comm: MPI.Comm) -> dict[str, float]:
    return {
        "mu_tumor": _norm(tumor - observed, comm) / max(_norm(observed, comm), 1e-30),
        "dice_tumor": _dice(tumor, observed, comm),
    }


def distance(tissues: NDArray, patient: NDArray, comm: MPI.Comm) -> float:
    """The sum over the three tissues of the norm of the difference."""
    return sum(_norm(tissues[:, c] - patient[:, c], comm) for c in range(3))


def _norm(values: NDArray, comm: MPI.Comm) -> float:
    return comm.allreduce(float(np.square(values).sum(dtype=np.float64))) ** 0.5


def _dice(a: NDArray, b: NDArray, comm: MPI.Comm) -> float:
    a, b = a >= 0.5, b >= 0.5
    both, either = comm.allreduce(np.array([np.count_nonzero(a & b), a.sum() + b.sum()]))
    return float(2 * both / max(either, 1))

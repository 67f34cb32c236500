"""Settings of `TransportProblem`."""

from dataclasses import dataclass
from typing import Literal

from fem_sibia.errors import InputError
from fem_sibia.settings.base import option
from fem_sibia.settings.solver import SolverSettings


@dataclass(frozen=True, kw_only=True)
class TransportSettings(SolverSettings):
    """The sequence of velocities between two images, and what each one minimises.

    The weights are for intensities that span about 1, and for lengths in voxels of each level.
    """

    resolution: float | None = option(
        None,
        "the finest resolution of the solve, in the images' unit of length (default: the "
        "geometric mean of the fixed image's spacings; without `stages`, half of that for an image "
        "that is at most 80 voxels across, and a quarter for one of at most 40)",
        above=0,
    )
    misfit: Literal["l2", "huber", "correlation", "information"] = option(
        "l2", "a norm of the difference, local correlation, or local mutual information"
    )
    stages: tuple[int, ...] = option(
        (),
        "velocities on each level, coarse to fine; each level halves the one before (default: "
        "two on each, from a level that is 8 to 16 voxels across)",
        minimum=1,
        maximum=50,
    )
    iterations: int = option(20, "the most iterations for a velocity", minimum=1)
    tolerance: float = option(
        1e-3,
        "a velocity is done when an iteration gains less than this share",
        minimum=0,
        maximum=1,
    )
    alpha: float = option(1.0, "α of the smoothing αv − βΔv = ṽ", minimum=0)
    beta: float = option(8.0, "β of the smoothing", minimum=0)
    gamma: float = option(1e-3, "the weight of ½‖ṽ‖²", minimum=0)
    beta_v: float = option(2e-3, "the weight of the H1 seminorm of the whole map", minimum=0)
    beta_w: float = option(5e-3, "the weight of the whole map's change of volume", minimum=0)
    min_determinant: float = option(1e-3, "the lower bound on det J", above=0, maximum=0.9)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.alpha == self.beta == 0:
            raise InputError("alpha and beta cannot both be 0")

    def replaceable_forms(self) -> list[str]:
        return ["flux", "misfit"] + ["regulariser"] * bool(self.beta_v)

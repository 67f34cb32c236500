"""Settings of `register`."""

from dataclasses import dataclass
from typing import Literal

from fem_sibia.errors import InputError
from fem_sibia.settings.base import option
from fem_sibia.settings.labels import ROI_HELP, STRIP_HELP
from fem_sibia.settings.solver import SolverSettings

_FIXED_BY_PAPER = ("backend", "misfit", "stages", "alpha", "beta", "gamma", "beta_v", "beta_w")


@dataclass(frozen=True, kw_only=True)
class RegisterSettings(SolverSettings):
    """The sequence of velocities, and what each one minimises."""

    preset: Literal["default", "paper"] = option(
        "default", "paper: the scheme of Zapf et al., assembled on tetrahedra; needs --resolution"
    )
    strip: bool = option(False, STRIP_HELP)
    roi: tuple[str, ...] = option((), f"of the lesions: {ROI_HELP}")
    rigid: bool = option(False, "only turn and shift, as between one patient's scans")
    contrasts: Literal["auto", "same", "different"] = option(
        "auto", "whether the scans have one contrast, or two such as FLAIR and T1"
    )
    misfit: Literal["correlation", "information", "huber", "l2"] = option(
        "correlation",
        "local correlation, which gives way to mutual information between two contrasts; or a norm "
        "of the difference",
    )
    stages: tuple[int, ...] = option(
        (),
        "velocities on each level, coarse to fine; each level halves the one before "
        "(default: by resolution)",
        minimum=1,
        maximum=50,
    )
    iterations: int | None = option(
        None, "the most iterations for a velocity (default: by resolution)", minimum=1
    )
    tolerance: float = option(
        1e-3, "a stage stops when an iteration gains less than this share", minimum=0, maximum=1
    )
    alpha: float = option(1.0, "α of the smoothing αv − βΔv = ṽ", minimum=0)
    beta: float = option(4.0, "β of the smoothing, in voxels² of each level", minimum=0)
    gamma: float = option(0.01, "the weight of ½‖ṽ‖², with ṽ in voxels", minimum=0)
    beta_v: float = option(
        0.02, "the weight of the H1 seminorm of the whole map", minimum=0, released={1: 0.05}
    )
    beta_w: float = option(0.05, "the weight of the whole map's change of volume", minimum=0)
    min_determinant: float = option(
        0.1, "the lower bound on det J, the affine step apart", above=0, maximum=0.9
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.alpha == self.beta == 0:
            raise InputError("alpha and beta cannot both be 0")
        if self.rigid:
            self._forbid(("preset", "iterations", "tolerance", *_FIXED_BY_PAPER), "with rigid")
        if self.preset == "paper":
            if self.resolution is None:
                raise InputError("the preset paper needs a resolution, such as --resolution 4")
            self._forbid(_FIXED_BY_PAPER, "with the preset paper")

    def replaceable_forms(self) -> list[str]:
        return [] if self.rigid else ["flux", "misfit"] + ["regulariser"] * bool(self.beta_v)

"""Settings of `couple`."""

from dataclasses import dataclass
from typing import Literal

from fem_sibia.errors import InputError
from fem_sibia.settings.base import option
from fem_sibia.settings.fit import TumorSettings
from fem_sibia.settings.labels import Scheme

DEFAULT_ATLAS = "template:mni152"
"""The name that stands for the default atlas wherever the path of one is taken."""


@dataclass(frozen=True, kw_only=True)
class CoupleSettings(TumorSettings):
    """Those of the tumor inversion, and of the registration and the Picard iteration."""

    mass_effect: bool = option(
        True,
        "let the tumor push the brain; without it, the map takes up the push",
        released={1: False},
    )
    beta_v_start: float = option(2.0, "the first weight β_v of the velocity's H1 seminorm", above=0)
    beta_v: float = option(0.02, "the last β_v; it falls tenfold in each iteration", above=0)
    beta_w: float = option(1e-2, "the weight of the H1 norm of div v", minimum=0)
    min_determinant: float = option(
        0.05, "the lower bound on det J, the affine step apart", above=0, maximum=0.9
    )
    tumor_weight: float = option(
        3.0, "of the tumor's misfit against a tissue's in the registration", minimum=0
    )
    closing_iterations: int = option(2, "Picard iterations at the last β_v", minimum=1, maximum=50)
    registration_iterations: int = option(
        30, "the most iterations of a registration; a quarter of it below 1.4 mm", minimum=1
    )
    affine: bool = option(True, "begin with the affine step; without it, the headers must align")
    tensor_space: Literal["patient", "atlas"] = option("patient", "whose brain --tensor shows")
    atlas_scheme: Scheme | None = option(None, "as --scheme, for an atlas that is a label image")
    atlas_labels: str | None = option(None, "as --labels, for an atlas that is a label image")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.beta_v > self.beta_v_start:
            raise InputError(f"beta_v cannot be above beta_v_start, which is {self.beta_v_start:g}")

    @property
    def levelled(self) -> bool:
        """A tumor that pushes needs its core, or `grow` could not play the push."""
        return self.estimate or self.mass_effect

    def replaceable_forms(self) -> list[str]:
        own = super().replaceable_forms()
        return own + ["flux", "misfit", "regulariser"] + ["elasticity"] * self.mass_effect

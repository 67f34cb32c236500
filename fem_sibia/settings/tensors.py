"""The settings of every command that takes diffusion tensors."""

from dataclasses import dataclass
from typing import Literal

from fem_sibia.settings.base import Settings, option

TensorFormat = Literal["fsl", "mrtrix", "dipy", "ants"]
Weighting = Literal["linear", "square", "jbabdi", "none"]

WEIGHTING: Weighting = "linear"
WEIGHTING_HELP = (
    "from water's tensors to the tumor's: by FA, FA squared or Jbabdi's factors, or not at all"
)


@dataclass(frozen=True, kw_only=True)
class TensorSettings(Settings):
    tensor_format: TensorFormat | None = option(
        None, "the tool whose order and frame a file of tensors follows"
    )
    weighting: Weighting | None = option(None, f"{WEIGHTING_HELP} (default: {WEIGHTING})")

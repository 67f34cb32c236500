"""Settings of `plan` and `cohort`."""

from dataclasses import dataclass

from fem_sibia.settings.base import Settings, option
from fem_sibia.settings.labels import LABELS_HELP, ROI_HELP, SCHEME_HELP, Scheme
from fem_sibia.settings.margin import MARGIN_MM
from fem_sibia.settings.tensors import TensorFormat


@dataclass(frozen=True, kw_only=True)
class PlanSettings(Settings):
    """What is chosen. All else is as `couple --estimate` and `margin --t1` have it."""

    roi: tuple[str, ...] = option((), ROI_HELP)
    scheme: Scheme | None = option(None, SCHEME_HELP)
    labels: str | None = option(None, LABELS_HELP)
    margin_mm: float = option(
        MARGIN_MM, "the uniform margin whose volume is matched, in mm", above=0, maximum=500
    )
    resolution: float | None = option(
        None, "of the inversion, in mm; 2 is quicker (default: 1)", minimum=0.5, maximum=8
    )
    estimate: bool = option(True, "estimate the origin and the infiltration, which takes most time")
    tensor_format: TensorFormat | None = option(
        None, "with --fibre-atlas: the tool whose order and frame the file follows"
    )

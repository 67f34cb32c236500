"""Settings of `margin`."""

from dataclasses import dataclass
from typing import Literal

from fem_sibia.settings.base import Settings, option
from fem_sibia.settings.labels import LABELS_HELP, SCHEME_HELP, Scheme


@dataclass(frozen=True, kw_only=True)
class MarginSettings(Settings):
    """How the metric is made, and how large the margin is."""

    tensor_format: Literal["fsl", "mrtrix", "dipy", "ants"] | None = option(
        None, "the tool whose order and frame the tensor file follows"
    )
    weighting: Literal["linear", "square", "jbabdi", "none"] = option(
        "linear",
        "from water to tumor cells: by FA, by FA squared, by Jbabdi's factors, or as it is",
    )
    margin_mm: float = option(
        20.0, "the uniform margin whose volume is matched, in mm", above=0, maximum=500
    )
    volume_ml: float | None = option(
        None, "the volume of every plan, tumor included, in mL, in place of --margin-mm", above=0
    )
    tissue_ratio: float = option(
        10.0, "with --tissues: diffusivity of white over grey matter", minimum=1, maximum=1e4
    )
    barrier_labels: tuple[int, ...] = option(
        (), "the labels that are barriers, in each --barrier that is a label image", minimum=1
    )
    scheme: Scheme | None = option(None, SCHEME_HELP)
    labels: str | None = option(None, LABELS_HELP)

"""Settings of `margin`."""

from dataclasses import dataclass, replace
from typing import Self

from fem_sibia.errors import InputError
from fem_sibia.settings import tissues
from fem_sibia.settings.base import option
from fem_sibia.settings.labels import (
    ALIGNED_HELP,
    LABELS_HELP,
    ROI_HELP,
    SCHEME_HELP,
    STRIP_HELP,
    Scheme,
)
from fem_sibia.settings.patient import PatientSettings
from fem_sibia.settings.tensors import WEIGHTING, TensorSettings

MARGIN_MM = 20.0
BARRIER_LABELS_HELP = (
    "an entry for each --barrier: its labels that are barriers, as in 4+5+14-15, or the word mask "
    "for a mask or a probability map"
)
_TISSUE_RATIOS = {"tissues": 10.0, "t1": tissues.FRONT_RATIO}
"""With --t1 the metric is the growth model's. --tissues keeps the ratio that it always had."""


@dataclass(frozen=True, kw_only=True)
class MarginSettings(TensorSettings, PatientSettings):
    """How the metric is made, and how large the margin is.

    A setting that only some runs use is None until a run that uses it gives it its default.
    """

    margin_mm: float | None = option(
        None,
        f"the uniform margin whose volume is matched, in mm (default: {MARGIN_MM:g})",
        above=0,
        maximum=500,
    )
    volume_ml: float | None = option(
        None, "the volume of every plan, tumor included, in mL, in place of --margin-mm", above=0
    )
    tissue_ratio: float | None = option(
        None,
        "diffusivity of white over grey matter (default: {t1:g} with --t1, {tissues:g} with "
        "--tissues)".format_map(_TISSUE_RATIOS),
        minimum=1,
        maximum=1e4,
    )
    barrier_labels: tuple[str, ...] = option((), BARRIER_LABELS_HELP)
    scheme: Scheme | None = option(None, f"of TUMOR and --tissues: {SCHEME_HELP}")
    labels: str | None = option(None, f"of TUMOR and --tissues: {LABELS_HELP}")
    roi: tuple[str, ...] = option((), f"of TUMOR: {ROI_HELP}")
    strip: bool = option(False, STRIP_HELP)
    follow_up_scheme: Scheme | None = option(None, "as --scheme, for --follow-up")
    follow_up_labels: str | None = option(None, "as --labels, for --follow-up")
    follow_up_roi: tuple[str, ...] = option((), "as --roi, for --follow-up")
    aligned: bool = option(False, ALIGNED_HELP)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.margin_mm is not None and self.volume_ml is not None:
            raise InputError(
                "--margin-mm and --volume-ml both set the margin's size; keep one, or unset that "
                "of a --settings file with the value none"
            )

    def _completed(self, metric: str) -> Self:
        """With the defaults that a run uses, so that its record repeats it in any release."""
        return replace(
            self,
            weighting=None if metric in _TISSUE_RATIOS else self.weighting or WEIGHTING,
            margin_mm=None if self.volume_ml else self.margin_mm or MARGIN_MM,
            tissue_ratio=self.tissue_ratio or _TISSUE_RATIOS.get(metric),
        )

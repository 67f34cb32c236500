"""Settings of `plan` and `cohort`."""

from dataclasses import dataclass

from fem_sibia.settings.base import option
from fem_sibia.settings.forms import MODEL_HELP, Law
from fem_sibia.settings.labels import LABELS_HELP, ROI_HELP, SCHEME_HELP, Scheme
from fem_sibia.settings.margin import BARRIER_LABELS_HELP, MARGIN_MM
from fem_sibia.settings.patient import PatientSettings
from fem_sibia.settings.tensors import TensorFormat


@dataclass(frozen=True, kw_only=True)
class PlanSettings(PatientSettings):
    """What is chosen. All else is as `couple --estimate` and `margin --t1` have it."""

    roi: tuple[str, ...] = option((), ROI_HELP)
    scheme: Scheme | None = option(None, SCHEME_HELP)
    labels: str | None = option(None, LABELS_HELP)
    ctv_mm: float = option(15.0, "from the GTV to the CTV, in mm", above=0, maximum=100)
    ptv_mm: float = option(3.0, "from the CTV to the PTV, in mm", minimum=0, maximum=20)
    floor_mm: float = option(
        5.0, "the least margin of the model's CTV, up to --ctv-mm, in mm", minimum=0, maximum=100
    )
    oedema: bool = option(False, "count the oedema as part of the GTV")
    margin_mm: float = option(
        MARGIN_MM,
        "the uniform margin around the whole tumor whose volume margin.nii.gz has, in mm",
        above=0,
        maximum=500,
    )
    resolution: float | None = option(
        None,
        "of the inversion, in mm; 2 is quicker (default: as for couple)",
        minimum=0.5,
        maximum=8,
    )
    model: Law = option("reaction-diffusion", MODEL_HELP)
    estimate: bool = option(True, "estimate the origin and the infiltration, which takes most time")
    tensor_format: TensorFormat | None = option(
        None, "with --tensor or --fibre-atlas: the tool whose order and frame the file follows"
    )
    barrier_labels: tuple[str, ...] = option((), BARRIER_LABELS_HELP)

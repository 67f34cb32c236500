"""Settings of `evaluate`."""

from dataclasses import dataclass

from fem_sibia.settings.base import option
from fem_sibia.settings.labels import ALIGNED_HELP, LABELS_HELP, ROI_HELP, SCHEME_HELP, Scheme
from fem_sibia.settings.patient import PatientSettings

RECURRENCE_LABELS_HELP = "what each label of a recurrence means, as in core=1+4,oedema=3"


@dataclass(frozen=True, kw_only=True)
class EvaluateSettings(PatientSettings):
    """How the two segmentations are read. After surgery, a label may mean something else."""

    recurrence_scheme: Scheme | None = option(None, f"of --recurrence: {SCHEME_HELP}")
    recurrence_labels: str | None = option(None, RECURRENCE_LABELS_HELP)
    recurrence_roi: tuple[str, ...] = option((), f"of --recurrence: {ROI_HELP}")
    scheme: Scheme | None = option(None, f"of --seg: {SCHEME_HELP}")
    labels: str | None = option(None, f"of --seg: {LABELS_HELP}")
    roi: tuple[str, ...] = option((), f"of --seg: {ROI_HELP}")
    aligned: bool = option(False, ALIGNED_HELP)

"""Settings of `forecast`."""

from dataclasses import dataclass

from fem_sibia.errors import InputError
from fem_sibia.settings import tissues
from fem_sibia.settings.base import option
from fem_sibia.settings.forms import MODEL_HELP, Law
from fem_sibia.settings.labels import LABELS_HELP, ROI_HELP, SCHEME_HELP, Scheme
from fem_sibia.settings.patient import PatientSettings

MOST_DAYS = 3650


@dataclass(frozen=True, kw_only=True)
class ForecastSettings(PatientSettings):
    """How far to look, and what is assumed. Time is in days."""

    days: float = option(120.0, "from the last visit to the forecast", above=0, maximum=MOST_DAYS)
    roi: tuple[str, ...] = option((), ROI_HELP)
    scheme: Scheme | None = option(None, SCHEME_HELP)
    labels: str | None = option(None, LABELS_HELP)
    model: Law = option("reaction-diffusion", MODEL_HELP)
    members: int = option(24, "of the ensemble", minimum=2, maximum=1000)
    resolution: float = option(1.0, "of the mesh, in mm; 2 is quicker", minimum=1, maximum=8)
    threshold: float = option(
        0.5, "the concentration above which a segmentation shows tumor", minimum=0.05, maximum=0.9
    )
    core_threshold: float = option(0.9, "the same for its core", minimum=0.1, maximum=0.99)
    grey_diffusion: float = option(
        tissues.GREY_DIFFUSION, "k in grey matter over k in white", minimum=0.01, maximum=2
    )
    radiosensitivity: float = option(
        0.03, "α, in 1/Gy, unless the visits tell otherwise", minimum=1e-3, maximum=0.5
    )
    kill_rate: float = option(
        0.01,
        "of chemotherapy, in 1/day, unless the visits tell otherwise",
        minimum=1e-4,
        maximum=0.5,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.core_threshold <= self.threshold:
            raise InputError(f"core_threshold must be above threshold, which is {self.threshold:g}")

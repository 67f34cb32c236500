"""Settings of `forecast`."""

from dataclasses import dataclass
from typing import Literal

from fem_sibia.errors import InputError
from fem_sibia.settings import tissues
from fem_sibia.settings.base import option
from fem_sibia.settings.forms import MODEL_HELP, Law
from fem_sibia.settings.labels import LABELS_HELP, ROI_HELP, SCHEME_HELP, Scheme
from fem_sibia.settings.patient import PatientSettings
from fem_sibia.settings.uncertainty import UncertaintySettings

MOST_DAYS = 3650


@dataclass(frozen=True, kw_only=True)
class ForecastSettings(UncertaintySettings, PatientSettings):
    """How far to look, and what is assumed. Time is in days."""

    days: float = option(120.0, "from the last visit to the forecast", above=0, maximum=MOST_DAYS)
    roi: tuple[str, ...] = option((), ROI_HELP)
    scheme: Scheme | None = option(None, SCHEME_HELP)
    labels: str | None = option(None, LABELS_HELP)
    model: Law = option("reaction-diffusion", MODEL_HELP)
    prior: Literal["follow-up", "steady"] = option(
        "follow-up",
        "how far the tumor goes: as real glioblastomas do in follow-up, or by its fitted rates",
        released={3: "steady"},
    )
    pace_prior: tuple[float, ...] = option(
        (1.0, 0.83, 3.9, 0.8, 1.35, -0.63, -1.65),
        "the seven numbers of the follow-up prior, if you have calibrated it on your own patients",
        minimum=-20,
        maximum=20,
    )
    members: int = option(24, "the size of the ensemble", minimum=2, maximum=1000)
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
    clearance_days: float = option(
        20.0,
        "the mean time from a dose to the disappearance of the cells that it kills",
        minimum=0,
        maximum=100,
        released={3: 0.0},
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.prior == "steady":
            self._forbid(["pace_prior"], "with the steady prior")
        if len(self.pace_prior) != 7 or min(self.pace_prior[1:3]) < 0:
            raise InputError("pace_prior takes seven numbers, and no scale may be negative")
        if self.core_threshold <= self.threshold:
            raise InputError(f"core_threshold must be above threshold, which is {self.threshold:g}")

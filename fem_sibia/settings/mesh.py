"""Settings of `mesh`."""

from dataclasses import dataclass

from fem_sibia.settings.base import option
from fem_sibia.settings.labels import LABELS_HELP, ROI_HELP, SCHEME_HELP, Scheme
from fem_sibia.settings.patient import PatientSettings


@dataclass(frozen=True, kw_only=True)
class MeshSettings(PatientSettings):
    size: float = option(4.0, "the mean length of an edge, in mm", minimum=1, maximum=6)
    roi: tuple[str, ...] = option((), ROI_HELP)
    scheme: Scheme | None = option(None, SCHEME_HELP)
    labels: str | None = option(None, LABELS_HELP)
    resolution: float | None = option(
        None, "of the map, in mm; 2 is quicker (default: as for register)", minimum=0.5, maximum=8
    )

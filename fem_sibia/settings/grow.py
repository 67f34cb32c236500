"""Settings of `grow`."""

from dataclasses import dataclass

from fem_sibia.settings.base import option
from fem_sibia.settings.forecast import MOST_DAYS
from fem_sibia.settings.forms import GROWTH_FORMS, MODEL_HELP, TUMOR_PARTS, Law
from fem_sibia.settings.labels import LABELS_HELP, SCHEME_HELP, Scheme
from fem_sibia.settings.solver import SolverSettings
from fem_sibia.settings.tensors import TensorSettings


@dataclass(frozen=True, kw_only=True)
class GrowSettings(TensorSettings, SolverSettings):
    """What is not in the parameter file."""

    resolution: float | None = option(
        None, "of the mesh, in mm (default: the parameter file's)", minimum=0.1, maximum=16
    )
    model: Law | None = option(None, f"{MODEL_HELP} (default: the parameter file's)")
    until: float = option(1.0, "the time to stop at; the scan was at 1", minimum=0, maximum=20)
    days: float | None = option(
        None, "in its place, if the rates are per day: how long to grow", above=0, maximum=MOST_DAYS
    )
    scheme: Scheme | None = option(None, SCHEME_HELP)
    labels: str | None = option(None, LABELS_HELP)
    start_scheme: Scheme | None = option(None, f"of --start: {SCHEME_HELP}")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.days:
            self._forbid(["until"], "with days")

    def replaceable_forms(self) -> list[str]:
        return [*GROWTH_FORMS, *TUMOR_PARTS]

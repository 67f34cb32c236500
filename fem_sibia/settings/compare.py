"""Settings of `compare`."""

from dataclasses import dataclass, replace
from typing import Any, Literal

from fem_sibia.settings.base import Settings, option
from fem_sibia.settings.fit import FitSettings
from fem_sibia.settings.forecast import ForecastSettings
from fem_sibia.settings.labels import Scheme
from fem_sibia.settings.patient import PatientSettings

_OF_SCAN = "folds", "seed_gaussians", "strip"
_OF_VISITS = "radiosensitivity", "kill_rate", "clearance_days"


def _as_in(cls: type[Settings], name: str) -> Any:
    """Declare a setting with the default, the help and the bounds that it has in another class."""
    x = cls.options()[name]
    return option(x.default, x.help, minimum=x.minimum, maximum=x.maximum, above=x.above)


@dataclass(frozen=True, kw_only=True)
class CompareSettings(PatientSettings):
    """How the models are fitted and scored. All of them get the same settings."""

    score: Literal["shape", "dice"] = option(
        "shape",
        "what ranks the models: shape is the Dice at the threshold that suits each best, and so "
        "judges only where it puts the tumor; with dice its volume counts too",
    )
    outline_error: float = _as_in(ForecastSettings, "outline_error")
    resolution: float = option(2.0, "of the mesh, in mm", minimum=1, maximum=8)
    roi: tuple[str, ...] = _as_in(ForecastSettings, "roi")
    scheme: Scheme | None = _as_in(ForecastSettings, "scheme")
    labels: str | None = _as_in(ForecastSettings, "labels")
    threshold: float = _as_in(ForecastSettings, "threshold")
    core_threshold: float = _as_in(ForecastSettings, "core_threshold")
    grey_diffusion: float = _as_in(ForecastSettings, "grey_diffusion")
    radiosensitivity: float = _as_in(ForecastSettings, "radiosensitivity")
    kill_rate: float = _as_in(ForecastSettings, "kill_rate")
    clearance_days: float = _as_in(ForecastSettings, "clearance_days")
    folds: int = option(
        4,
        "of one scan: the fits of each model, which share out its 12 sectors",
        minimum=2,
        maximum=12,
    )
    seed_gaussians: int = option(
        FitSettings.seed_gaussians,
        "of one scan: the most Gaussians in a focus's seed",
        minimum=1,
        maximum=20,
    )
    strip: bool = option(False, "of one scan: take its skull off")

    def __post_init__(self) -> None:
        super().__post_init__()
        ForecastSettings(threshold=self.threshold, core_threshold=self.core_threshold)

    def for_visits(self) -> ForecastSettings:
        """Those of the fit to a table of visits. A setting that it would ignore is refused."""
        replace(self)._forbid(_OF_SCAN, "with a table of visits")
        return ForecastSettings(**self._shared(ForecastSettings))

    def for_scan(self) -> FitSettings:
        """The same for one scan. Its seed is no narrower than the mesh."""
        replace(self)._forbid(_OF_VISITS, "with one scan")
        own = self._shared(FitSettings)
        if (self.threshold, self.core_threshold) == (0.5, 0.9):
            del own["core_threshold"]  # that is fit's default, which does not warn without a core
        sigma = max(FitSettings.seed_sigma, self.resolution)
        return FitSettings(**own, estimate=True, seed_sigma=sigma)

    def _shared(self, cls: type[Settings]) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.options() if name in cls.options()}

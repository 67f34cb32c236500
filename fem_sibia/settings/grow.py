"""Settings of `grow`."""

from dataclasses import dataclass

from fem_sibia.settings.base import option
from fem_sibia.settings.fit import TENSOR_FORMAT_HELP, WEIGHTING_HELP, TensorFormat, Weighting
from fem_sibia.settings.labels import LABELS_HELP, SCHEME_HELP, Scheme
from fem_sibia.settings.solver import SolverSettings


@dataclass(frozen=True, kw_only=True)
class GrowSettings(SolverSettings):
    """What is not in the parameter file."""

    resolution: float | None = option(
        None, "of the mesh, in mm (default: the parameter file's)", minimum=0.1, maximum=16
    )
    until: float = option(1.0, "the time to stop at; the scan was at 1", minimum=0, maximum=20)
    tensor_format: TensorFormat | None = option(None, TENSOR_FORMAT_HELP)
    weighting: Weighting | None = option(None, f"with --tensor: {WEIGHTING_HELP} (default: linear)")
    scheme: Scheme | None = option(None, SCHEME_HELP)
    labels: str | None = option(None, LABELS_HELP)

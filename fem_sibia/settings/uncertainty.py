"""The doubts that an ensemble explores, which `fit`, `couple` and `forecast` share."""

from dataclasses import dataclass

from fem_sibia.settings.base import Settings, option


@dataclass(frozen=True, kw_only=True)
class UncertaintySettings(Settings):
    """Each error is a standard deviation."""

    members: int = option(
        8, "how many times the fit is repeated under other assumptions", minimum=2, maximum=1000
    )
    outline_error: float = option(
        1.0, "how far a whole outline may lie inside or outside, in mm", minimum=0, maximum=5
    )
    threshold_error: float = option(
        0.5, "the error of the logarithm of each threshold's odds", minimum=0, maximum=2
    )
    grey_error: float = option(
        0.4, "the error of the logarithm of --grey-diffusion", minimum=0, maximum=2
    )

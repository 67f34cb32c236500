"""What is drawn on a scan."""

from dataclasses import dataclass
from typing import Literal

from fem_sibia.imaging.image import Image


@dataclass(frozen=True, eq=False)
class Layer:
    name: str
    """On one page, layers of one name have one colour and one scale."""
    image: Image
    kind: Literal["outline", "heat", "scan"] = "outline"
    """An outline is at 0.5. Heat is translucent. A scan is laid over the viewer's own."""
    unit: str = ""
    shown: bool = True
    top: float | None = None
    """Of heat's scale, if that is not to be its greatest value."""
    noisy: bool = False
    """Whether heat may be stored as a scan is, with small errors."""

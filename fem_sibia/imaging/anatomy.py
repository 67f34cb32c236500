"""A brain as tissue probabilities, with or without a tumor."""

from dataclasses import dataclass

from fem_sibia.imaging.image import Image

TISSUES = ("gm", "wm", "csf")


@dataclass(frozen=True, eq=False)
class Anatomy:
    """Probability maps on one grid, in single precision, that sum to at most 1 with the tumor."""

    tissues: Image
    """(X, Y, Z, 3), in the order of `TISSUES`."""
    tumor: Image | None = None
    """(X, Y, Z): the observed tumor."""

    def brain(self) -> Image:
        """The probability of being inside the brain, tumor included."""
        total = self.tissues.data[..., 0] + self.tissues.data[..., 1] + self.tissues.data[..., 2]
        return self.tissues.with_data(total if self.tumor is None else total + self.tumor.data)

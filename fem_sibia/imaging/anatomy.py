"""A brain as tissue probabilities, with or without a tumor."""

from dataclasses import dataclass

import numpy as np

from fem_sibia.imaging.image import Image

TISSUES = ("gm", "wm", "csf")
T1_CONTRAST = np.array([0.7, 1.0, 0.3], np.float32)
"""How bright each is in a T1."""


@dataclass(frozen=True, eq=False)
class Lesion:
    """What a segmentation shows, each from 0 to 1 on one grid."""

    tumor: Image
    """The whole tumor, oedema included."""
    core: Image | None = None
    """Only where core and oedema are both there, and told apart."""
    cavity: Image | None = None
    """Of a resection."""
    enhancing: Image | None = None
    """The part of the core that takes up contrast agent, where the labels show that not all does.
    It is empty if they show that none does."""

    @property
    def necrosis(self) -> Image | None:
        """The rest of a core of which only a part enhances; None unless the labels show that."""
        if self.enhancing is None or not self.enhancing.data.any():
            return None
        core = self.core or self.tumor
        return core.with_data(np.maximum(core.data - self.enhancing.data, 0))

    def parts(self) -> dict[str, Image]:
        return {name: image for name, image in vars(self).items() if image is not None}


@dataclass(frozen=True, eq=False)
class Anatomy:
    """Probability maps on one grid, in single precision, that sum to at most 1 with the tumor."""

    tissues: Image
    """(X, Y, Z, 3), in the order of `TISSUES`."""
    tumor: Image | None = None
    """(X, Y, Z): the observed tumor."""
    core: Image | None = None
    cavity: Image | None = None
    """As in `Lesion`."""
    scan: Image | None = None
    """The stripped scan that the maps were estimated from."""
    enhancing: Image | None = None
    """As in `Lesion`."""

    @property
    def lesion(self) -> Lesion:
        assert self.tumor is not None
        return Lesion(self.tumor, self.core, self.cavity, self.enhancing)

    def brain(self) -> Image:
        """The probability of being inside the brain, tumor included."""
        total = self.tissues.data[..., 0] + self.tissues.data[..., 1] + self.tissues.data[..., 2]
        return self.tissues.with_data(total if self.tumor is None else total + self.tumor.data)

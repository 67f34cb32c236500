"""A map as a report and ParaView show it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fem_sibia.imaging.image import Grid, Image
from fem_sibia.maps.whole import Map
from fem_sibia.parallel.slabs import in_shares


@dataclass(frozen=True, eq=False)
class Picture:
    """On every rank, so that each can write a file of its own."""

    affine: NDArray
    displacement: Image
    """Over the fixed brain, at the multiples of a spacing along R, A and S."""
    determinant: Image

    @classmethod
    def of(cls, whole: Map, brain: Grid, spacing: float = 2.0) -> "Picture":
        """Collective."""
        corners = brain.corners() / spacing
        ends = np.floor(corners.min(axis=0)) - 2, np.ceil(corners.max(axis=0)) + 3
        grid = Grid((1, 1, 1), np.diag([*[spacing] * 3, 1.0])).part(*ends)
        displacement = in_shares(grid, whole.comm, whole.displacement)
        return cls(whole.affine, displacement, whole.determinant())

    @property
    def fields(self) -> dict[str, Image]:
        """For ParaView. Warping by `displacement` takes the fixed brain to the moving one."""
        return {"displacement": self.displacement, "det_J": self.determinant}

    def determinant_in(self, brain: Image) -> Image:
        """Zero around the brain."""
        det = self.determinant
        return det.with_data(det.data * (brain.resampled(det.grid).data > 0.1))

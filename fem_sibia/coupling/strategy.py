"""How the tumor acts on the map: each coupling strategy is a source for the registration.

The atlas and the patient have three tissues and a fourth channel. That is the patient's tumor, and
for the atlas the room where a tumor can be.
"""

import numpy as np
from numpy.typing import NDArray

from fem_sibia.backends.interface import ImageSpace
from fem_sibia.backends.pointwise.symbols import symbol, symbols
from fem_sibia.forms import misfit
from fem_sibia.growth.mechanics import LoadStep
from fem_sibia.growth.search import SeedSearch
from fem_sibia.imaging.image import Image
from fem_sibia.imaging.midline import MidlineShift
from fem_sibia.inverse.tape import Field, apply
from fem_sibia.maps.flows import Deformation
from fem_sibia.parallel.slabs import Slabs
from fem_sibia.registration.stages import Source


class CouplingStrategy(Source):
    """The plainest strategy: the patient's own tumor is laid over the atlas, and acts on nothing.

    The map then rests on healthy tissue. Methods are collective.
    """

    load: LoadStep | None = None
    """The mass effect, if the strategy has one."""

    def prepare(self, anatomy: Deformation, seeking: bool) -> None:
        """Before a registration, which may be `seeking` the mass effect's strength too."""

    def explain(self, shift: MidlineShift, anatomy: Deformation, last: bool) -> Deformation:
        """Take over what the tumor explains of a midline shift, and return the anatomical map.

        It follows each registration of the continuation in β_v, of which this may be the `last`.
        """
        return anatomy

    def follow(self, search: SeedSearch) -> None:
        """After a new seed."""

    def compared(self, space: ImageSpace, moved: Field, fixed: Field) -> Field:
        atlas, patient = ("gm", "wm", "csf", "room"), ("own_gm", "own_wm", "own_csf", "c")
        *tissues, room = symbols(atlas)
        thinned = misfit.thinning(tissues, room, symbol("c"))
        return apply(space.pointwise(thinned, [atlas, patient]), moved, fixed)

    def arrays(self) -> dict[str, NDArray]:
        return {}

    def restore(self, arrays: dict[str, NDArray], anatomy: Deformation) -> None:
        """From `arrays`, as far as that goes with no seed."""


class Seeding(CouplingStrategy):
    """The paper's, G of its (15): the simulated tumor is registered with the patient's."""

    def __init__(self, to_atlas: NDArray) -> None:
        self._to_atlas = to_atlas
        self._tumor: Image | None = None

    def follow(self, search: SeedSearch) -> None:
        tumor = search.concentration()
        self._tumor = Image(tumor.data, np.linalg.solve(self._to_atlas, tumor.affine))

    def values(self, image: Slabs, points: NDArray) -> NDArray:
        values = image.sample(points)
        if self._tumor:
            values[:, 3] = self._tumor.sample(points)
            values[:, :3] *= 1 - values[:, 3:]
        return values

    def compared(self, space: ImageSpace, moved: Field, fixed: Field) -> Field:
        return moved if self._tumor else super().compared(space, moved, fixed)

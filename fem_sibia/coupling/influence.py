"""How the tumor acts on the map: each way is a source for the registration.

The atlas and the patient have three tissues and a fourth channel. That is the patient's tumor, and
for the atlas the room where a tumor can be.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.backends.interface import ImageSpace, Partials
from fem_sibia.growth.push import Push
from fem_sibia.growth.search import SeedSearch
from fem_sibia.imaging.image import Image
from fem_sibia.inverse.tape import Field, apply
from fem_sibia.maps.flows import Deformation
from fem_sibia.parallel.slabs import Slabs
from fem_sibia.registration.stages import Source
from fem_sibia.runtime.jit import Part, threaded


class Influence(Source):
    """None: the patient's own tumor is laid over the atlas, and the map rests on healthy tissue.

    Methods are collective.
    """

    push: Push | None = None

    def prepare(self, anatomy: Deformation, seeking: bool) -> None:
        """Before a registration, which may be `seeking` the influence's strength too."""

    def follow(self, search: SeedSearch) -> None:
        """After a new seed."""

    def compared(self, space: ImageSpace, moved: Field, fixed: Field) -> Field:
        return apply(Thinning(space), moved, fixed)

    def arrays(self) -> dict[str, NDArray]:
        return {}

    def restore(self, arrays: dict[str, NDArray], anatomy: Deformation) -> None:
        """From `arrays`, as far as that goes with no seed."""


class Seeding(Influence):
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


class Thinning:
    """The states (m, room) of the atlas and (·, c) of the patient → (m (1 − c), room c).

    Both images then have the same outline of the tumor, which so cannot shape the map. All that
    the tumor asks is to lie where the atlas has room for one.
    """

    def __init__(self, space: ImageSpace) -> None:
        self._thinned, self._by_atlas, self._by_patient = (space.zeros(4) for _ in range(3))

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        self._atlas, self._tumor = inputs[0], inputs[1][3]
        _thin(*_rows(self._atlas, inputs[1], self._thinned))
        self._patient = inputs[1]
        return self._thinned

    def tangent(self, directions: Partials) -> NDArray:
        change = np.zeros_like(self._thinned)
        if directions[0] is not None:
            _thin(*_rows(directions[0], self._patient, change))
        if directions[1] is not None:
            change[:3] -= self._atlas[:3] * directions[1][3]
            change[3] += self._atlas[3] * directions[1][3]
        return change

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        _thin(*_rows(cotangent, self._patient, self._by_atlas))
        _by_tumor(*_rows(cotangent, self._atlas, self._by_patient))
        return self._by_atlas, self._by_patient


def _rows(*states: NDArray) -> Any:
    """The number of rows, and the states as (channel, row, entry), on either back end."""
    rows = [state.reshape(4, -1, state.shape[-1]) for state in states]
    return rows[0].shape[1], *rows


@threaded
def _thin(part: Part, atlas: NDArray, patient: NDArray, out: NDArray) -> None:
    one = atlas.dtype.type(1)
    for row in range(*part):
        tumor = patient[3, row]
        for c in range(3):
            for k in range(len(tumor)):
                out[c, row, k] = atlas[c, row, k] * (one - tumor[k])
        for k in range(len(tumor)):
            out[3, row, k] = atlas[3, row, k] * tumor[k]


@threaded
def _by_tumor(part: Part, cotangent: NDArray, atlas: NDArray, out: NDArray) -> None:
    for row in range(*part):
        for k in range(atlas.shape[2]):
            total = cotangent[3, row, k] * atlas[3, row, k]
            for c in range(3):
                total -= cotangent[c, row, k] * atlas[c, row, k]
            out[3, row, k] = total

"""The ways in which a tumor enters the registration, as operators for the tape."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.backends.interface import ImageSpace, Partials
from fem_sibia.growth.habitat import Habitat
from fem_sibia.growth.push import PushPath
from fem_sibia.parallel.slabs import Slabs
from fem_sibia.runtime.jit import Part, threaded


class Seeding:
    """c → (m (1 − c), c), as a state. The atlas's `tissues` m are given at `points` of the box."""

    def __init__(
        self,
        space: ImageSpace,
        habitat: Habitat,
        to_atlas: NDArray,
        points: NDArray,
        tissues: NDArray,
    ) -> None:
        self._space, self._habitat, self._to_atlas = space, habitat, to_atlas
        self._points, self._tissues = points, tissues

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        return self._state(inputs[0], 1.0)

    def tangent(self, directions: Partials) -> NDArray:
        assert directions[0] is not None
        return self._state(directions[0], 0.0)

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        values = self._space.values(cotangent)
        by_tumor = values[:, 3] - np.einsum("nc,nc->n", values[:, :3], self._tissues)
        lattice = self._slabs(np.zeros(self._habitat.inside.shape, values.dtype))
        return [lattice.spread(by_tumor[:, None], self._points)[..., 0]]

    def _slabs(self, tumor: NDArray) -> Slabs:
        return self._habitat.slabs(tumor).seen_from(self._to_atlas)

    def _state(self, tumor: NDArray, one: float) -> NDArray:
        values = np.empty((len(self._points), 4), self._space.dtype)
        values[:, 3:] = self._slabs(tumor).sample(self._points)
        np.multiply(self._tissues, one - values[:, 3:], out=values[:, :3])
        return self._space.state(values)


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


class Pushing:
    """A place on a push's path → the pushed atlas at `points`, as a state."""

    def __init__(self, space: ImageSpace, path: PushPath, atlas: Slabs, points: NDArray) -> None:
        self._space, self._path, self._atlas, self._points = space, path, atlas, points

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        back = self._path.back(float(inputs[0][0])).sample(self._points)
        self._moved, self._rates = self._points + back[:, :3], back[:, 3:]
        return self._space.state(self._atlas.sample(self._moved))

    def tangent(self, directions: Partials) -> NDArray:
        assert directions[0] is not None
        return self._space.state(self._slopes() * directions[0][0])

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        products = np.vecdot(self._space.values(cotangent).T, self._slopes().T)
        return [np.array([self._space.box.cell_columns.sum(products.sum())])]

    def _slopes(self) -> NDArray:
        return self._atlas.slopes(self._moved, self._rates)


class Joint:
    """One control for TAO: a shared array, and on rank 0 also `scale` times a number.

    `array` and `number` are the operators that take the two out of it.
    """

    def __init__(self, comm: MPI.Comm, shape: tuple[int, ...], scale: float) -> None:
        self._extra, self._scale = int(comm.rank == 0), scale
        self.array, self.number = _Array(shape, self._extra), _Number(comm, scale)

    def pack(self, array: NDArray, number: float) -> NDArray:
        return np.append(array, np.full(self._extra, self._scale * number, array.dtype))


class _Array:
    def __init__(self, shape: tuple[int, ...], extra: int) -> None:
        self._shape, self._extra = shape, extra

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        return inputs[0][: len(inputs[0]) - self._extra].reshape(self._shape)

    def tangent(self, directions: Partials) -> NDArray:
        assert directions[0] is not None
        return self([directions[0]])

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        return [np.pad(cotangent.ravel(), (0, self._extra))]


class _Number:
    def __init__(self, comm: MPI.Comm, scale: float) -> None:
        self._comm, self._scale = comm, scale

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        self._like = inputs[0]
        return np.array(self._comm.bcast(inputs[0][-1:]), float) / self._scale

    def tangent(self, directions: Partials) -> NDArray:
        assert directions[0] is not None
        return self([directions[0]])

    def adjoint(self, cotangent: NDArray, wanted: Sequence[bool]) -> Partials:
        spread = np.zeros_like(self._like)
        if self._comm.rank == 0:
            spread[-1] = cotangent[0] / self._scale
        return [spread]

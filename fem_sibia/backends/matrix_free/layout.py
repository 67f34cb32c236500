"""Where the unknowns of a state lie in memory, and which of them are active. See rows.h."""

import math

import numpy as np
from numpy.typing import NDArray

from fem_sibia.parallel.box import Box

EDGE = 1
"""Layers before and after a state, which the kernel reads and multiplies by zero."""
LANES = 8
"""Cells that one vector instruction takes in single precision; rows are padded to a multiple."""


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> NDArray:
    """Zeros that start on a cache line."""
    count, line = math.prod(shape), 64 // dtype.itemsize
    memory = np.zeros(count + line, dtype)
    skip = -memory.ctypes.data % 64 // dtype.itemsize
    return memory[skip : skip + count].reshape(shape)


def spans_around(used: NDArray) -> NDArray:
    """For each row (X, Y), the range of whole vectors that holds its `used` entries.

    The last vector of a row ends with the row.
    """
    length = used.shape[2]
    first = used.argmax(axis=2) // LANES * LANES
    last = np.minimum(-((used[..., ::-1].argmax(axis=2) - length) // LANES) * LANES, length)
    return (np.stack([first, last], axis=-1) * used.max(axis=2, keepdims=True)).astype(np.int32)


class Layout:
    """Each row of cells along z is active over one span: whole vectors around its `support`."""

    def __init__(self, box: Box, dtype: np.dtype, support: NDArray) -> None:
        self.box, self.dtype = box, dtype
        self.nx, self.ny, cells = box.cell_shape
        self.nz = math.ceil(cells / LANES) * LANES

        columns = box.cell_columns
        self.owned_spans = columns.masked(spans_around(support))
        """The active cells (X, Y, 2) of this rank's rows, without the padding."""
        own = -(-self.owned_spans // LANES) * LANES

        margins = ((3, 3), (2, 2), (0, 0))
        near = np.pad(columns.fill(own, 1), margins)
        owned = np.pad(columns.owned[..., None], margins)[1:, 1:]
        touching = np.stack([near[1:, 1:], near[:-1, 1:], near[1:, :-1]])
        face_last = touching[..., 1].max(axis=0)
        face_first = np.where(touching[..., 1] > 0, touching[..., 0], face_last).min(axis=0)
        self.spans = np.ascontiguousarray(np.dstack([touching[0], face_first, face_last, owned]))

    def shape(self, channels: int) -> tuple[int, ...]:
        return (channels, self.nx + 2 * EDGE, self.ny, 8, self.nz)

    def zeros(self, channels: int) -> NDArray:
        return aligned_zeros(self.shape(channels), self.dtype)

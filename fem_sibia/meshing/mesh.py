"""A mesh as its file had it: every cell in its order, with every tag and data array."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Frame = Literal["scanner", "tkr"]

DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2}
DIMENSIONS |= {"tetra": 3, "pyramid": 3, "wedge": 3, "hexahedron": 3}
"""Of each kind of cell, by meshio's name and in its numbering of the vertices."""

_REVERSED = {"triangle": "021", "quad": "0321", "tetra": "0213", "pyramid": "03214"}
_REVERSED |= {"wedge": "021354", "hexahedron": "03214765", "vertex": "0", "line": "01"}


@dataclass(frozen=True, eq=False)
class Block:
    """Cells (N, vertices) of one kind, and arrays with one row for each."""

    kind: str
    cells: NDArray
    data: dict[str, NDArray] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        return DIMENSIONS[self.kind]

    def tags(self) -> dict[str, NDArray]:
        """The arrays that hold one integer a cell."""
        return {k: v for k, v in self.data.items() if v.dtype.kind in "iu" and v.ndim == 1}

    def reversed(self) -> "Block":
        """The same cells with the opposite orientation."""
        return replace(self, cells=self.cells[:, [int(k) for k in _REVERSED[self.kind]]])


@dataclass(frozen=True, eq=False)
class Mesh:
    points: NDArray
    blocks: list[Block]
    point_data: dict[str, NDArray] = field(default_factory=dict)
    names: dict[str, tuple[int, int]] = field(default_factory=dict)
    """The tag value and the dimension that each name stands for."""
    frame: Frame | None = None
    """The frame of the points, where the file says."""
    surface_to_scanner: NDArray | None = None
    """The 4 x 4 matrix from surface RAS to scanner RAS, where the file says."""
    notes: dict[str, str] = field(default_factory=dict)
    """What a GIFTI file says of its anatomy, or a file of points of its axes."""
    records: list[dict[str, str]] = field(default_factory=list)
    """Of each named point: its "label", and what else its file says of it."""
    unplaced: dict[int, dict[str, str]] = field(default_factory=dict)
    """The records of points that have no position, by their place among all of the file's."""

    @property
    def labels(self) -> list[str]:
        """Empty unless the points have names."""
        labels = [record.get("label", "") for record in self.records]
        return labels if any(labels) else []

    @property
    def places(self) -> list[int]:
        """The place of each point in its file, where those without a position count too."""
        return [n for n in range(len(self.points) + len(self.unplaced)) if n not in self.unplaced]

    @property
    def dimension(self) -> int:
        return max(block.dimension for block in self.blocks)

    def merged(self) -> list[Block]:
        """One block of each kind, the highest dimension first. Missing data become zeros."""
        merged = []
        for kind in dict.fromkeys(block.kind for block in self.blocks):
            blocks = [block for block in self.blocks if block.kind == kind]
            data = {k: np.concatenate(v) for k, v in common_data(blocks).items()}
            merged.append(Block(kind, np.concatenate([block.cells for block in blocks]), data))
        return sorted(merged, key=lambda block: -block.dimension)


def common_data(blocks: list[Block]) -> dict[str, list[NDArray]]:
    """Each array of any block for all of them, with zeros where a block has none."""
    samples = {name: values for block in blocks for name, values in block.data.items()}
    return {
        name: [
            block.data[name]
            if name in block.data
            else np.zeros((len(block.cells), *sample.shape[1:]), sample.dtype)
            for block in blocks
        ]
        for name, sample in samples.items()
    }


def identify(cells: NDArray) -> NDArray:
    """Number cells from 0, giving the same number to those that have the same vertices."""
    keys, count = np.sort(cells, axis=1).astype(np.int64), int(cells.max(initial=0)) + 1
    if count ** cells.shape[1] < 2**63:  # one number for each sorts several times as fast
        keys = (keys @ count ** np.arange(cells.shape[1]))[:, None]
    order = np.lexsort(keys.T) if keys.shape[1] > 1 else np.argsort(keys[:, 0])
    numbers = np.zeros(len(cells), np.intp)
    numbers[order[1:]] = np.cumsum(np.diff(keys[order], axis=0).any(axis=1))
    return numbers


def locate(cells: NDArray, among: NDArray) -> NDArray:
    """The row of `among` that has the vertices of each cell, or -1."""
    numbers = identify(np.concatenate([among, cells]))
    row = np.full(len(numbers), -1)
    row[numbers[: len(among)]] = np.arange(len(among))
    return row[numbers[len(among) :]]

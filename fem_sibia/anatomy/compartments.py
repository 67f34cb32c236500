"""Compartments, and the walls between those that do not join: the falx and the tentorium.

Every point is in one, so a wall has no holes, on any lattice and under any map that does not fold.
"""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fem_sibia.anatomy.regions import Region

_BULGE = 8.0
"""Millimetres. A tumor that reaches no farther beyond a wall has dented it, and not crossed it."""


class Compartment(IntEnum):
    LEFT = 1
    RIGHT = 2
    COMMISSURES = 3
    NUCLEI = 4
    CHIASM = 5
    BRAINSTEM = 6
    CEREBELLUM = 7
    VENTRICLES = 8
    """A wall as a whole, and so without a border of its own."""


_C = Compartment
_JOINS = {
    _C.COMMISSURES: (_C.LEFT, _C.RIGHT, _C.NUCLEI),
    _C.NUCLEI: (_C.LEFT, _C.RIGHT, _C.CHIASM, _C.BRAINSTEM),
    _C.BRAINSTEM: (_C.CEREBELLUM,),
    _C.VENTRICLES: tuple(_C),
}
_MIDLINE = {
    Region.CORPUS_CALLOSUM: _C.COMMISSURES,
    Region.DIENCEPHALON: _C.NUCLEI,
    Region.CHIASM: _C.CHIASM,
    Region.BRAINSTEM: _C.BRAINSTEM,
    Region.AROUND_BRAINSTEM: _C.BRAINSTEM,
    Region.CEREBELLUM: _C.CEREBELLUM,
    Region.AROUND_CEREBELLUM: _C.CEREBELLUM,
    Region.VENTRICLES: _C.VENTRICLES,
}


def _apart() -> NDArray:
    joined = np.eye(len(_C) + 1, dtype=bool)
    joined[0] = True
    for one, others in _JOINS.items():
        joined[one, others] = True
    return ~(joined | joined.T)


APART = _apart()
"""Whether a wall parts two compartments. 0 is outside the brain, and parted from none."""


def compartments_of(regions: NDArray) -> NDArray:
    right, left = ([_MIDLINE.get(x, side) for x in Region] for side in (_C.RIGHT, _C.LEFT))
    return np.array([0, *right, *left[::-1]], np.uint8)[regions]


def borders(compartments: NDArray, lesion: NDArray, spacing: NDArray) -> NDArray:
    """The walls as voxels: of each two that share a face and are apart, the one away from `lesion`.

    No path through faces gets past them, and the lesion's own compartment keeps all its voxels.
    """
    compartments = _dented(compartments, lesion, spacing)
    count = np.bincount(compartments[lesion], minlength=len(APART))
    rank = np.argsort(np.argsort(-count, kind="stable"))
    yields = APART & (rank[:, None] > rank)
    wall = np.zeros(compartments.shape, bool)
    for axis in range(3):
        labels, marks = np.moveaxis(compartments, axis, 0), np.moveaxis(wall, axis, 0)
        first = np.nonzero(labels[:-1] != labels[1:])
        second = (first[0] + 1, *first[1:])
        for one, other in (first, second), (second, first):
            marks[one] |= yields[labels[one], labels[other]]
    return wall


def _dented(compartments: NDArray, lesion: NDArray, spacing: NDArray) -> NDArray:
    """A tumor presses the dura aside, more sharply than a map follows. The wall goes around it."""
    compartments, foci = compartments.copy(), ndimage.label(lesion)[0]
    for n, box in enumerate(ndimage.find_objects(foci), 1):
        labels, focus = compartments[box], foci[box] == n
        home = np.bincount(labels[focus], minlength=len(APART))[1:-1].argmax() + 1
        pieces, count = ndimage.label(focus & APART[home, labels])
        if count:
            depth = ndimage.distance_transform_edt(~(focus & (labels == home)), spacing)
            deepest = np.append(np.inf, ndimage.maximum(depth, pieces, range(1, count + 1)))
            labels[deepest[pieces] <= _BULGE] = home
    return compartments

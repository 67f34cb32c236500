"""Compartments, and the walls between those that do not join: the falx and the tentorium.

Every point is in one, so a wall has no holes, on any lattice and under any map that does not fold.
"""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fem_sibia.anatomy.regions import Region

_DENT, _DENT_OF_RADIUS = 8.0, 0.5
"""The deepest dent: in millimetres, or as a share of the tumor's radius if that is more."""
_SPECKS = 2.0
"""Millimetres. Parts of an outline that would touch if they grew by this much are one focus."""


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


def borders(compartments: NDArray, lesion: NDArray) -> NDArray:
    """The walls as voxels: of each two that share a face and are apart, the one away from `lesion`.

    No path through faces gets past them, and the lesion's own compartment keeps all its voxels.
    """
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


def dented(regions: NDArray, lesion: NDArray, spacing: NDArray) -> NDArray:
    """The regions with the walls pressed aside by a tumor, more sharply than a map follows.

    A part of a focus beyond a wall goes to the nearest region on the focus's own side. It stays if
    it reaches too deep for a dent, or if it hangs on more by a commissure or a peduncle.
    """
    regions = regions.copy()
    window = 2 * np.rint(_SPECKS / spacing).astype(int) + 1
    foci = ndimage.label(ndimage.maximum_filter(lesion, window))[0]
    for n, box in enumerate(ndimage.find_objects(foci), 1):
        focus, labels = (foci[box] == n) & lesion[box], compartments_of(regions[box])
        count = np.bincount(labels[focus], minlength=len(APART))
        home = count[1:-1].argmax() + 1
        if not count[APART[home]].any():
            continue
        own, joined = focus & (labels == home), focus & (labels != home) & ~APART[home, labels]
        depth, nearest = ndimage.distance_transform_edt(~own, spacing, return_indices=True)
        radius = np.cbrt(count.sum() * spacing.prod() * 3 / (4 * np.pi))
        # Above zero beside the wall, and below zero beside a join.
        contact = ndimage.binary_dilation(own).astype(int) - ndimage.binary_dilation(joined)
        for other in np.flatnonzero(APART[home] & (count > 0)):
            pieces, many = ndimage.label(focus & (labels == other))
            where = np.nonzero(pieces)
            piece, deepest = pieces[where], np.zeros(many + 1)
            np.maximum.at(deepest, piece, depth[where])
            dents = deepest <= max(_DENT, _DENT_OF_RADIUS * radius)
            dents &= np.bincount(piece, contact[where]) >= 0
            where = tuple(axis[dents[piece]] for axis in where)
            regions[box][where] = regions[box][*nearest[:, *where]]
    return regions

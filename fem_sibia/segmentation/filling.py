"""The healthy tissue that a tumor has replaced, as a medium to grow that tumor in."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fem_sibia import affine, pyramid
from fem_sibia.anatomy import Anatomy
from fem_sibia.image import Grid, Image
from fem_sibia.segmentation.mixture import CSF, GM, WM

if TYPE_CHECKING:
    from mpi4py import MPI

_REACH = 2.0  # mm over which the surroundings carry on into the tumor
_ATLAS_BLUR = 3.0  # mm: a tumor has pushed the anatomy aside, so only its outline is of use
_WHITE = 0.85  # the share of white matter deep in a tumor, without an atlas


def fill_under_tumor(
    patient: Anatomy, atlas: Anatomy | None = None, *, comm: "MPI.Comm | None" = None
) -> Anatomy:
    """The patient without a tumor: its share of each voxel becomes grey and white matter.

    At the tumor's edge the two continue their surroundings. Deeper in it is white matter, with
    half of the grey matter that the aligned atlas has there. It is never CSF: the tumor has
    grown here, so nothing here may stop it.
    """
    if patient.tumor is None or not patient.tumor.data.any():
        return Anatomy(patient.tissues)
    used = np.nonzero(patient.tumor.data)
    margin = np.ceil(3 * _REACH / patient.tumor.grid.spacing).astype(int)
    start = np.maximum(np.min(used, axis=1) - margin, 0)
    stop = np.minimum(np.max(used, axis=1) + margin + 1, patient.tumor.grid.shape)
    box, grid = tuple(map(slice, start, stop)), patient.tumor.grid.part(start, stop)

    deep = _WHITE if atlas is None else _atlas_white(patient, patient.tumor, atlas, grid, comm)
    data = patient.tissues.data.copy()
    near = Image(data[box][..., :CSF], grid.affine).blurred(_REACH).data
    # The blurred tissue is 0.5 at the edge and falls off fast; this is where `deep` takes over.
    pull = 0.1
    white = (near[..., WM] + pull * deep) / (near[..., GM] + near[..., WM] + pull)
    data[box][..., WM] += patient.tumor.data[box] * white
    data[box][..., GM] += patient.tumor.data[box] * (1 - white)
    return Anatomy(patient.tissues.with_data(data))


def _atlas_white(
    patient: Anatomy, tumor: Image, atlas: Anatomy, grid: Grid, comm: "MPI.Comm | None"
) -> NDArray:
    weight = tumor.with_data(1 - tumor.data)
    matrix = affine.align(atlas.tissues, patient.tissues, fixed_weight=weight, comm=comm)
    tissues = pyramid.binned(atlas.tissues.cropped().canonical(), 2.0)
    tissues = pyramid.padded(tissues, 3 * _ATLAS_BLUR).blurred(_ATLAS_BLUR)
    there = Image(tissues.data, np.linalg.solve(matrix, tissues.affine)).resampled(grid).data
    return 1 - 0.5 * (there[..., GM] + 0.01) / (there[..., GM] + there[..., WM] + 0.01)

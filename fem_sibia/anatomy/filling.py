"""A patient's own tissues as a medium to grow a tumor in: with what it has replaced, and sulci."""

import numpy as np

from fem_sibia.anatomy.mixture import CSF, GM, WM
from fem_sibia.imaging.anatomy import Anatomy
from fem_sibia.imaging.image import Image

_REACH = 2.0  # mm over which the surroundings carry on into the tumor
_WHITE = 0.85  # the share of white matter deep in a tumor
_AROUND, _MOSTLY = 0.7, 0.65  # mm, and the share of tissue within them at a sulcus's bank


def with_open_sulci(tissues: Image) -> Image:
    """A scan's partial volumes narrow the sulci. Tissue that has much CSF around it becomes CSF."""
    data = tissues.data.copy()
    solid = data[..., GM] + data[..., WM]
    kept = (0.5 + 2 * (tissues.with_data(solid).blurred(_AROUND).data - _MOSTLY)).clip(0, solid)
    data[..., :CSF] *= (kept / np.maximum(solid, 1e-6))[..., None]
    data[..., CSF] += solid - kept
    return tissues.with_data(data)


def without_concentration(patient: Anatomy) -> Anatomy:
    """Undo the thinning m(1 − c) of the tissues by a concentration, wherever some tissue is left.

    The rest stays tumor, for `fill_under_tumor`.
    """
    tumor, tissues = patient.lesion.tumor, patient.tissues.data
    room = 1 - tumor.data
    known = tissues.sum(axis=3) > np.maximum(room, 1e-6) / 2
    healthy = tissues / np.where(known, np.maximum(room, tissues.sum(axis=3)), 1)[..., None]
    rest = tumor.with_data(tumor.data * ~known)
    return Anatomy(patient.tissues.with_data(healthy), rest, cavity=patient.cavity)


def fill_under_tumor(patient: Anatomy) -> Anatomy:
    """The patient without a tumor: its share of each voxel becomes grey and white matter.

    At the tumor's edge the two continue their surroundings. Deeper in it is mostly white matter.
    It is never CSF: the tumor has grown here, so nothing here may stop it.
    """
    if patient.tumor is None or not patient.tumor.data.any():
        return Anatomy(patient.tissues)
    if patient.cavity is not None:  # it held tissue, and then tumor
        kept = patient.tissues.with_data(
            patient.tissues.data * (1 - patient.cavity.data[..., None])
        )
        whole = np.maximum(patient.tumor.data, patient.cavity.data)
        return fill_under_tumor(Anatomy(kept, patient.tumor.with_data(whole)))
    used = np.nonzero(patient.tumor.data)
    margin = np.ceil(3 * _REACH / patient.tumor.grid.spacing).astype(int)
    start = np.maximum(np.min(used, axis=1) - margin, 0)
    stop = np.minimum(np.max(used, axis=1) + margin + 1, patient.tumor.grid.shape)
    box, grid = tuple(map(slice, start, stop)), patient.tumor.grid.part(start, stop)

    data = patient.tissues.data.copy()
    near = Image(data[box][..., :CSF], grid.affine).blurred(_REACH).data
    # The blurred tissue is 0.5 at the edge and falls off fast; this is where _WHITE takes over.
    pull = 0.1
    white = (near[..., WM] + pull * _WHITE) / (near[..., GM] + near[..., WM] + pull)
    data[box][..., WM] += patient.tumor.data[box] * white
    data[box][..., GM] += patient.tumor.data[box] * (1 - white)
    return Anatomy(patient.tissues.with_data(data))

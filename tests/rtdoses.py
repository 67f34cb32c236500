"""RTDOSE files as planning systems write them."""

import dicoms
import numpy as np
from pydicom import uid


def write_rtdose(path, dose, planes=None, **values):
    """These planes of an image in Gy, whose axes are at right angles."""
    planes = list(range(dose.grid.shape[2]) if planes is None else planes)
    affine, spacing = dicoms.LPS @ dose.affine, dose.grid.spacing
    axes = (affine[:3, :2] / spacing[:2]).T
    step = np.cross(*axes) @ affine[:3, 2]
    made = dicoms.dataset(uid.RTDoseStorage, "RTDOSE", uid.generate_uid())
    made.DoseUnits, made.DoseType, made.DoseSummationType = "GY", "PHYSICAL", "PLAN"
    made.ImageOrientationPatient, made.PixelSpacing = dicoms.text(axes), dicoms.text(spacing[1::-1])
    made.ImagePositionPatient = dicoms.text((affine @ [0, 0, planes[0], 1])[:3])
    made.GridFrameOffsetVector = dicoms.text(step * np.subtract(planes, planes[0]))
    made.DoseGridScaling = 0.002
    stored = np.rint(dose.data.T[planes] / 0.002).astype("u2", order="C")
    made.set_pixel_data(stored, "MONOCHROME2", 16)
    made.update(values)
    return dicoms.write(path, made)


def of_plans(*uids, kind=uid.RTPlanStorage):
    plans = [dicoms.item(ReferencedSOPClassUID=kind, ReferencedSOPInstanceUID=x) for x in uids]
    return {"ReferencedRTPlanSequence": plans}

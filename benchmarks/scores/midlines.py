"""Of a mass effect in the default atlas: the midline shift, and the two lateral ventricles."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_sibia.anatomy.regions import Region, regions_at
from fem_sibia.imaging.image import Image
from fem_sibia.imaging.midline import Midline
from fem_sibia.io.images.fields import read_field
from fem_sibia.io.images.subjects import read_atlas
from fem_sibia.io.images.volumes import read_image


def shift(run: Path) -> dict[str, float]:
    """The shift by the written map of a run of `couple`, and its mass effect's part of that."""
    inverse = read_field(run / "inverse_warp.nii.gz")
    found = Midline(np.eye(4)).shift(lambda points: points + inverse.sample(points))
    moved = read_field(run / "push.nii.gz").sample(found.points)
    return {"shift_mm": found.size, "simulated_mm": found.part(moved)}


def seen_ventricles(run: Path) -> float:
    """The volume of the patient's left lateral ventricle over that of the right."""
    field = read_field(run / "warp.nii.gz")
    return _ratio(field.grid.points() + field.data, read_image(run / "patient/csf.nii.gz").data)


def simulated_ventricles(run: Path) -> float:
    """The same for the atlas, after the mass effect that a run of `grow` has played."""
    field, tissues = read_field(run / "push.nii.gz"), read_atlas(None).anatomy.tissues
    origins = field.grid.points() - field.data
    return _ratio(origins, Image(tissues.data[..., 2].copy(), tissues.affine).sample(origins))


def _ratio(in_atlas: NDArray, csf: NDArray) -> float:
    """Of the CSF in the voxels that lie, in the atlas, in the ventricles above the third."""
    points, csf = in_atlas[csf > 0], csf[csf > 0]
    regions = regions_at(points) * (points[:, 2] > 0) * (abs(points[:, 0]) > 2)
    left, right = (csf[regions == side * Region.VENTRICLES].sum() for side in (-1, 1))
    return float(left / right)

"""A PET, cut to the part of a tumor where its uptake says how dense the tumor is."""

from pathlib import Path

import numpy as np

from fem_sibia.errors import InputError
from fem_sibia.imaging.anatomy import Lesion
from fem_sibia.imaging.image import Image
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.dicom.files import is_dicom
from fem_sibia.io.images.dicom.series import Series
from fem_sibia.io.images.headers import read_header
from fem_sibia.io.images.volumes import looks_like_labels, read_image

_ALIGN = "register it to the scan first"


def check_pet(path: PathLike, scan: PathLike) -> None:
    """From the headers alone."""
    own, other = read_header(path).frame, read_header(scan).frame
    if own and other and own != other:
        raise InputError(f"{path} is in another frame of reference than {scan}; {_ALIGN}")
    if is_dicom(Path(path)) and (kind := Series.at(Path(path)).header.get("Modality")) != "PT":
        raise InputError(f"{path} has the modality {kind}; give a PET as --pet")


def read_uptake(path: PathLike, lesion: Lesion, *_: object) -> Image:
    """On the box of the tumor, and 0 wherever it says nothing: outside, and in necrosis."""
    pet, tumor = read_image(path), lesion.tumor.cropped(3)
    if looks_like_labels(pet.data):
        raise InputError(f"{path} looks like a label image; give a PET as --pet")
    inside, cover = tumor.data >= 0.5, pet.with_data(pet.data > 0).resampled(tumor.grid).data
    uptake = pet.resampled(tumor.grid).data / np.maximum(cover, 0.5)
    necrosis = None
    if labelled := lesion.necrosis:
        necrosis = labelled.resampled(tumor.grid).data >= 0.5
    elif lesion.core:
        core = lesion.core.resampled(tumor.grid).data >= 0.5
        oedema = uptake[inside & ~core]
        necrosis = core & (uptake < (np.median(oedema) if oedema.size else 0))
    known = inside & (cover > 0.5) if necrosis is None else inside & (cover > 0.5) & ~necrosis
    if known.sum() < 0.2 * inside.sum() or not np.ptp(uptake[known]) > 1e-3 * uptake[known].max():
        raise InputError(f"{path} is flat or empty in nearly all of the tumor; {_ALIGN}")
    return tumor.with_data(uptake.clip(0) * known)

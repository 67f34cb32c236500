"""A PET, cut to the part of a tumor where its uptake says how dense the tumor is."""

from pathlib import Path

import numpy as np

from fem_sibia.errors import InputError
from fem_sibia.forms.observation import concentration
from fem_sibia.imaging.anatomy import Lesion
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.dicom.files import is_dicom
from fem_sibia.io.images.dicom.series import Series
from fem_sibia.io.images.headers import read_header
from fem_sibia.io.images.volumes import looks_like_labels, read_image
from fem_sibia.settings.forms import Observation

_WEIGHT = 0.1
"""A correlation that is higher by 0.1 is worth about as much as a Dice that is higher by 0.01."""
_ALIGN = "register it to the scan first"
_SPACING, _REACH = 2.0, 6
"""The alignment is checked on voxels of so many millimetres, and for shifts of so many of them."""
_LEAST_CONTRAST = 1.2
"""Of the core's upper quartile over the median around the tumor. Clinics outline a tumor at 1.6."""
_MOST_GAIN = 1.35, 1.15
"""By which a shift may raise the uptake above the background, in the core and in all the tumor."""


def check_pet(path: PathLike, scan: PathLike) -> None:
    """From the headers alone."""
    own, other = read_header(path).frame, read_header(scan).frame
    if own and other and own != other:
        raise InputError(f"{path} is in another frame of reference than {scan}; {_ALIGN}")
    if is_dicom(Path(path)) and (kind := Series.at(Path(path)).header.get("Modality")) != "PT":
        raise InputError(f"{path} has the modality {kind}; give a PET as --pet")


def pet_observation(path: PathLike, lesion: Lesion) -> Observation:
    """The concentration is to correlate with the uptake, wherever that says anything."""
    uptake = read_uptake(path, lesion)
    known = uptake.with_data(np.sign(uptake.data))
    return Observation(concentration, uptake, mask=known, weight=_WEIGHT, standardise=True)


def read_uptake(path: PathLike, lesion: Lesion) -> Image:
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
    _check_alignment(path, pet, lesion)
    return tumor.with_data(uptake.clip(0) * known)


def _check_alignment(path: PathLike, pet: Image, lesion: Lesion) -> None:
    """A tumor takes up more than what lies around it, and no shift of the PET adds much to that."""
    from scipy import ndimage, signal

    corners, reach = lesion.tumor.cropped().grid.corners() / _SPACING, _REACH
    lattice = Grid((1, 1, 1), np.diag([_SPACING] * 3 + [1]))
    grid = lattice.part(np.floor(corners.min(axis=0)) - reach, np.ceil(corners.max(axis=0)) + reach)
    uptake = pet.resampled(grid).data.clip(0)
    whole = lesion.tumor.resampled(grid).data
    core = (lesion.necrosis and lesion.enhancing) or lesion.core or lesion.tumor
    weights = core.resampled(grid).data, whole
    if weights[0].max() < 0.5:
        return

    around = np.median(uptake[ndimage.binary_dilation(whole > 0, iterations=reach) & (whole == 0)])
    if np.percentile(uptake[weights[0] >= 0.5], 75) < _LEAST_CONTRAST * around:
        raise InputError(
            f"{path} shows hardly more uptake in the tumor than around it; {_ALIGN}, or if it is "
            "aligned leave out --pet, since it says nothing of this tumor's density"
        )
    inner, excess = (slice(reach, -reach),) * 3, np.maximum(uptake - around, 0)
    sums = np.array([signal.correlate(excess, x[inner], "valid", "fft") for x in weights])
    here = sums[:, reach, reach, reach]
    best = np.unravel_index(np.argmax(sums[0] * sums[1]), sums.shape[1:])
    if (np.array([x[best] for x in sums]) > here * _MOST_GAIN).all():
        raise InputError(
            f"{path} does not lie on the tumor: its uptake fits better when it is shifted by "
            f"{_SPACING * np.linalg.norm(np.subtract(best, reach)):.0f} mm; {_ALIGN}"
        )

"""Whether a head is a T1, by its header, its name and its values, before its skull is taken off."""

import re
from pathlib import Path

from fem_sibia.errors import InputError
from fem_sibia.imaging import intensity
from fem_sibia.imaging.image import Image
from fem_sibia.io.files import PathLike
from fem_sibia.io.images import names
from fem_sibia.io.images.dicom.files import is_dicom
from fem_sibia.io.images.dicom.series import Series

T1_ONLY = "only a T1 can have its skull taken off; give the patient's T1, or strip this scan first"

_NOT_MRI = {"CT": "a CT", "PT": "a PET", "NM": "a SPECT", "US": "an ultrasound scan"}


def require_mri(series: Series, path: PathLike) -> None:
    if kind := _NOT_MRI.get(series.volumes[0].slices[0].modality):
        raise _not_mri(path, f"is {kind}")


def refuse_ct(scan: Image, path: PathLike, *, shifted: bool = False) -> None:
    if intensity.is_ct(scan, 1024 * shifted):
        raise _not_mri(path, "has the values of a CT")


def require_t1(head: Image, path: PathLike) -> None:
    refuse_ct(head, path, shifted=True)
    if is_dicom(Path(path)):
        require_mri(series := Series.at(Path(path)), path)
        if series.volumes[0].is_t1 is False:
            raise InputError(f"{path} is no T1, by its description or its echo time, and {T1_ONLY}")
        return
    stem = names.stem(Path(path)) or ""
    if "t1" not in stem and re.fullmatch(rf"(.+[-_])?({'|'.join(names.CONTRASTS[2:])})", stem):
        raise InputError(
            f"{path} is a T2 or a FLAIR, by its name, and {T1_ONLY}; if it is a T1, rename it"
        )


def _not_mri(path: PathLike, finding: str) -> InputError:
    return InputError(
        f"{path} {finding}, and an MRI is needed; give the patient's T1, with structures in its "
        "frame of reference" + "; `plan` takes the CT beside it, as --ct" * ("CT" in finding)
    )

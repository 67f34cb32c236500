"""Arguments that are no files yet: nibabel's images, and the default atlas by its name."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.spatialimages import SpatialImage

from fem_sibia.errors import InputError
from fem_sibia.io.images.subjects import atlas_path, list_atlas

_NO_SCANS = ("atlas", "mesh", "out")
"""Arguments in which a template's name does not stand for its T1."""


@contextmanager
def as_files(arguments: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """With a temporary file for each image, and a folder for each mapping from names to images."""
    arguments = {name: x if name in _NO_SCANS else _named(x) for name, x in arguments.items()}
    if not any(map(_holds_image, arguments.values())):
        yield dict(arguments)
        return
    with tempfile.TemporaryDirectory(prefix="fem-sibia-") as folder:
        yield {name: _saved(value, Path(folder) / name) for name, value in arguments.items()}


def _named(value: Any) -> Any:
    is_name = isinstance(value, str | Path) and str(value).startswith("template:")
    return list_atlas(None).files[-1] if is_name and atlas_path(value) is None else value


def _holds_image(value: Any) -> bool:
    if isinstance(value, Mapping | list | tuple):
        return any(map(_holds_image, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, SpatialImage)


def _saved(value: Any, path: Path) -> Any:
    if not _holds_image(value):
        return value
    path.mkdir()
    if isinstance(value, SpatialImage):
        # The name of its file may tell what its labels mean.
        return _save(value, path / Path(value.get_filename() or path.name).name.partition(".")[0])
    if not isinstance(value, Mapping):
        return [_saved(item, path / str(n + 1)) for n, item in enumerate(value)]
    for name, image in value.items():
        if not (isinstance(image, SpatialImage) and str(name).isidentifier()):
            raise InputError(f"{path.name}[{name!r}] must be a nibabel image, named like gm or seg")
        _save(image, path / name)
    return path


def _cached(image: SpatialImage) -> np.ndarray:
    """What `get_fdata` has kept, and its owner may have changed. Only its own type returns it."""
    single = image.get_fdata("unchanged", np.float32)
    cached = single is image.get_fdata("unchanged", np.float32)
    return single if cached else image.get_fdata("unchanged")


def _save(image: SpatialImage, stem: Path) -> Path:
    if image.affine is None:
        raise InputError(f"the image given as {stem.name} has no affine; give it one")
    data = np.asanyarray(image.dataobj)
    if nib.is_proxy(image.dataobj) and image.in_memory:
        data = _cached(image)
    if isinstance(image, nib.Nifti1Pair):
        kind = nib.Nifti2Image if isinstance(image, nib.Nifti2Pair) else nib.Nifti1Image
        copy = kind(data, image.affine, image.header)
    else:
        copy = nib.Nifti1Image(data, image.affine, dtype=data.dtype)
    # The header's own type might round the values.
    copy.set_data_dtype(np.uint8 if data.dtype == bool else data.dtype)
    copy.to_filename(path := stem.with_suffix(".nii"))
    return path

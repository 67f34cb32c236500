"""NRRD and MetaImage files, through SimpleITK."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging.image import Grid

SUFFIXES = (".seg.nrrd", ".nrrd", ".nhdr", ".mha", ".mhd")
LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])

_PLACEMENT = r"^(space directions *:|(TransformMatrix|Rotation|Orientation) *=)"


def is_itk(path: Path) -> bool:
    return path.name.lower().endswith(SUFFIXES)


def data_file(path: Path) -> Path:
    """The one file that a header names for its voxels, or else the header itself."""
    named = re.search(r"^(?:data ?file *:|ElementDataFile *=) *(.*\S)", _text(path), re.MULTILINE)
    return path.parent / named[1] if named and (path.parent / named[1]).is_file() else path


class File:
    def __init__(self, path: Path) -> None:
        import SimpleITK

        self._path, self._reader = path, SimpleITK.ImageFileReader()
        is_nrrd = path.name.lower().endswith((".nrrd", ".nhdr"))
        self._reader.SetImageIO("NrrdImageIO" if is_nrrd else "MetaImageIO")
        self._reader.SetFileName(str(path))
        with self._reading():
            self._reader.ReadImageInformation()
        reader, count = self._reader, self._reader.GetDimension()
        size, spatial = reader.GetSize(), min(count, 3)
        axes = np.reshape(reader.GetDirection(), (count, count)) * reader.GetSpacing()
        affine = np.eye(4)
        affine[:spatial, :spatial] = axes[:3, :3]
        affine[:spatial, 3] = reader.GetOrigin()[:3]
        nx, ny, nz = (*size, 1, 1)[:3]
        self.grid = Grid((nx, ny, nz), LPS_TO_RAS @ affine)
        self.extra = (*size[3:], reader.GetNumberOfComponents())
        self.is_placed = bool(re.search(_PLACEMENT, _text(path), re.MULTILINE))
        self.is_complex = "complex" in SimpleITK.GetPixelIDValueAsString(reader.GetPixelID())

    def voxels(self) -> NDArray:
        """(X, Y, Z, C)."""
        import SimpleITK

        with self._reading():
            values = SimpleITK.GetArrayFromImage(self._reader.Execute())
        values = values.reshape(-1, *self.grid.shape[::-1], self.extra[-1])
        return values.transpose(3, 2, 1, 0, 4).reshape(*self.grid.shape, -1)

    def segments(self) -> Iterator[tuple[str, int, int]]:
        """The name, the layer and the label of each segment that 3D Slicer has saved."""
        keys = {key: self._reader.GetMetaData(key) for key in self._reader.GetMetaDataKeys()}
        n = 0
        while f"Segment{n}_ID" in keys:
            own: Any = {
                k.partition("_")[2]: v for k, v in keys.items() if k.startswith(f"Segment{n}_")
            }
            # Before Slicer 4.11, each segment had a layer of its own.
            yield (
                own.get("Name", own["ID"]),
                int(own.get("Layer", n)),
                int(own.get("LabelValue", 1)),
            )
            n += 1

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            cause = str(error).strip().splitlines()[-1].rpartition("): ")[2]
            raise InputError(
                f"{self._path} cannot be read (ITK says: {cause}); copy or export it again, with "
                "any data file that it names"
            ) from None


def _text(path: Path) -> str:
    """The header, which ends at a blank line in NRRD and with the data's place in MetaImage."""
    with path.open("rb") as stream:
        head = stream.read(1 << 16).decode(errors="replace").replace("\r\n", "\n")
    return re.split(r"\n\n|(?<=ElementDataFile = LOCAL)\n", head, maxsplit=1)[0]

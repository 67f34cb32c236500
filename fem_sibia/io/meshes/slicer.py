"""3D Slicer's mark of a mesh's axes: SPACE=LPS or SPACE=RAS.

It is in the header of an STL or legacy VTK file, and in the field data of a VTU file. Slicer takes
a file without it for LPS, where every other source of meshes here means RAS.
"""

import re
from pathlib import Path

from numpy.typing import NDArray

FIELD = "SPACE"
_TITLE_LINE = {"stl": 0, "vtk": 1}


def is_lps(path: Path, kind: str, field: NDArray | None) -> bool:
    """`field` is the file's array `FIELD`, if it has one."""
    if field is not None:
        return field.tobytes().startswith(b"LPS")
    with path.open("rb") as stream:
        return kind in _TITLE_LINE and b"SPACE=LPS" in stream.read(300)


def strings_as_bytes(content: bytes) -> bytes:
    """A VTU file with its strings declared as the bytes that they are, which meshio can read."""
    return re.sub(rb'(<(?:Data)?Array [^>]*?type=)"String"', rb'\1"UInt8"', content)


def mark_as_ras(path: Path, kind: str) -> None:
    """Of a text STL or a legacy VTK file."""
    lines = path.read_bytes().split(b"\n", 2)
    lines[_TITLE_LINE[kind]] += b" SPACE=RAS"
    path.write_bytes(b"\n".join(lines))

"""FreeSurfer's triangle surfaces, whose footer gives their frame and their image's geometry."""

import re
import warnings
from pathlib import Path

import numpy as np
from nibabel import freesurfer
from numpy.typing import NDArray

from fem_sibia.imaging.image import Grid, transform
from fem_sibia.meshing.mesh import Block, Mesh

_MAGIC = b"\xff\xff\xfe"
# The tag "use real RAS", set, and then the tag of the geometry.
_SCANNER_FOOTER = np.array([2, 1, 20], ">i4").tobytes() + b"valid"


def is_surface(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(3) == _MAGIC


def read(path: Path) -> Mesh:
    points, triangles = freesurfer.read_geometry(path)
    content = path.read_bytes()
    # nibabel gives up on the footer of a surface in scanner coordinates.
    scanner = _SCANNER_FOOTER in content
    return Mesh(
        points,
        [Block("triangle", triangles)],
        frame="scanner" if scanner else "tkr",
        surface_to_scanner=_surface_to_scanner(content),
    )


def write(path: Path, mesh: Mesh, grid: Grid | None) -> None:
    """Write a surface that belongs to an image on `grid`."""
    if any(block.kind != "triangle" for block in mesh.blocks):
        raise ValueError("a FreeSurfer surface holds only triangles")
    footer = None
    if grid is not None:
        x, y, z = (grid.affine[:3, :3] / grid.spacing).T
        footer = {
            "head": [2, int(mesh.frame == "scanner"), 20],
            "valid": "1  # volume info valid",
            "filename": "unknown",
            "volume": grid.shape,
            "voxelsize": grid.spacing,
            "xras": x,
            "yras": y,
            "zras": z,
            "cras": transform(grid.affine, np.divide(grid.shape, 2)),
        }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Unknown extension code")
        triangles = mesh.merged()[0].cells
        freesurfer.write_geometry(path, mesh.points, triangles, "created by fem-sibia", footer)


def _surface_to_scanner(content: bytes) -> NDArray | None:
    start = content.rfind(b"\x14valid = 1")
    lines = re.findall(rb"^[xyzc]ras *=(.*)$", content[start:], re.MULTILINE) if start > 0 else []
    if len(lines) < 4:
        return None
    x, y, z, centre = (np.array(line.split(), float) for line in lines[:4])
    # Surface RAS takes the image's axes for left, inferior and anterior, whatever they are.
    matrix = np.eye(4)
    matrix[:3] = np.column_stack([-x, z, -y, centre])
    return matrix

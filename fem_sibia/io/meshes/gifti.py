"""GIFTI surfaces, in scanner RAS or in the surface RAS that FreeSurfer describes in them."""

from pathlib import Path

import numpy as np
from nibabel import gifti
from numpy.typing import NDArray

from fem_sibia.imaging.image import Grid, transform
from fem_sibia.meshing.mesh import Block, Frame, Mesh

_SCANNER = 1
_KEYS = [[f"VolGeom{column}_{axis}" for axis in "RAS"] for column in "XYZC"]
_KEPT = ("AnatomicalStructurePrimary", "AnatomicalStructureSecondary", "GeometricType")


def read(path: Path) -> Mesh:
    image = gifti.GiftiImage.from_bytes(path.read_bytes())
    points, triangles = (image.get_arrays_from_intent(name) for name in ("pointset", "triangle"))
    if len(points) != 1 or len(triangles) != 1:
        raise ValueError("it holds no surface, or several")
    others = [array for array in image.darrays if array not in (*points, *triangles)]
    data: dict[str, NDArray] = {}
    for n, array in enumerate(others, 1):
        name = array.meta.get("Name") or "array"
        data[f"{name}_{n}" if name in data else name] = array.data
    meta, matrix = dict(image.meta) | dict(points[0].meta), None
    frame: Frame | None = "scanner" if points[0].coordsys.dataspace == _SCANNER else None
    if not frame and all(key in meta for keys in _KEYS for key in keys):
        x, y, z, centre = (np.array([meta[key] for key in keys], float) for keys in _KEYS)
        # fMRIPrep moves the vertices to scanner RAS, and sets the centre to zero.
        if centre.any():
            frame, matrix = "tkr", np.eye(4)
            matrix[:3] = np.column_stack([-x, z, -y, centre])
    notes = {key: meta[key] for key in _KEPT if key in meta}
    cells = [Block("triangle", triangles[0].data)]
    return Mesh(points[0].data, cells, data, frame=frame, surface_to_scanner=matrix, notes=notes)


def write(path: Path, mesh: Mesh, grid: Grid | None) -> None:
    """Write a surface that belongs to an image on `grid`."""
    if any(block.kind != "triangle" for block in mesh.blocks):
        raise ValueError("a GIFTI surface holds only triangles")
    meta, space = dict(mesh.notes), _SCANNER * (mesh.frame == "scanner")
    if mesh.frame == "tkr" and grid is not None:
        columns = (
            *(grid.affine[:3, :3] / grid.spacing).T,
            transform(grid.affine, np.divide(grid.shape, 2)),
        )
        meta |= dict(zip(np.ravel(_KEYS).tolist(), map(str, np.ravel(columns)), strict=True))
        for keys, values in ("Width Height Depth", grid.shape), ("Xsize Ysize Zsize", grid.spacing):
            meta |= {f"VolGeom{k}": str(v) for k, v in zip(keys.split(), values, strict=True)}
    system = gifti.GiftiCoordSystem(space, space, np.eye(4))
    arrays = [
        gifti.GiftiDataArray(mesh.points.astype("f4"), "pointset", coordsys=system, meta=meta),
        gifti.GiftiDataArray(mesh.merged()[0].cells.astype("i4"), "triangle"),
    ]
    for name, values in mesh.point_data.items():
        stored = values.astype("f4" if values.dtype.kind == "f" else "i4")
        arrays.append(gifti.GiftiDataArray(stored, meta={"Name": name}))
    path.write_bytes(gifti.GiftiImage(darrays=arrays).to_bytes())

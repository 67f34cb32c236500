"""Meshes that meshio cannot read, through gmsh's or VTK's own library.

Both keep a global state, which may be the caller's, and can crash on a cut-off file. So they run in
a process of their own.
"""

import pickle
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from typing import Any
from xml.etree import ElementTree as xml

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.io.meshes import groups, slicer
from fem_sibia.meshing.mesh import Block, Mesh

_GMSH_KINDS = {15: "vertex", 1: "line", 2: "triangle", 3: "quad", 4: "tetra", 5: "hexahedron"}
_GMSH_KINDS |= {6: "wedge", 7: "pyramid"}
_VTK_KINDS = {(1, 1): "vertex", (3, 2): "line", (4, 2): "line", (68, 2): "line"}
_VTK_KINDS |= {(5, 3): "triangle", (7, 3): "triangle", (69, 3): "triangle"}
_VTK_KINDS |= {(8, 4): "quad", (9, 4): "quad", (70, 4): "quad", (10, 4): "tetra", (71, 4): "tetra"}
_VTK_KINDS |= {(11, 8): "hexahedron", (12, 8): "hexahedron", (72, 8): "hexahedron"}
_VTK_KINDS |= {(13, 6): "wedge", (73, 6): "wedge", (14, 5): "pyramid"}
"""By VTK's type and the number of vertices. From 68 on, they are Lagrange cells of first order."""
_VTK_ORDERS = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}
_POINT_IDS, _GHOSTS = "vtkOriginalPointIds", "vtkGhostType"


def read(path: Path, kind: str) -> tuple[Mesh, NDArray | None]:
    """The mesh and any field of `slicer.FIELD`. Raises ValueError if the library refuses too."""
    library, module = ("gmsh", "gmsh") if kind == "gmsh" else ("VTK", "vtkmodules")
    remedy = "install it with `pip install 'fem-sibia[formats]'`"
    if find_spec(module) is None:
        raise InputError(f"{path}: reading it needs {library}'s own library; {remedy}")
    with tempfile.TemporaryDirectory(prefix="fem-sibia-") as folder:
        result = Path(folder) / "mesh.pickle"
        command = [sys.executable, "-P", "-m", __name__, kind, str(path.absolute()), str(result)]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if done.returncode == 0:
            return pickle.loads(result.read_bytes())
    cause = (done.stderr.strip().splitlines() or ["it is damaged or cut off"])[-1]
    if "shared object" in cause:
        raise InputError(f"{path}: reading it needs {library}, which does not load: {cause}")
    raise ValueError(f"{library} says: {cause.removeprefix('ValueError: ')[:200]}")


def _read_gmsh(path: Path, folder: Path) -> Mesh:
    import gmsh

    # gmsh would run any other text as a script, and so it would a file of options beside the mesh.
    with path.open("rb") as stream:
        if not stream.read(100).lstrip().startswith((b"$MeshFormat", b"$NOD")):
            raise ValueError("it does not begin with $MeshFormat")
        stream.seek(max(path.stat().st_size - 100, 0))
        if not re.search(rb"\$End\w+\s*$", stream.read(), re.IGNORECASE):
            raise ValueError("it is cut off")
    gmsh.initialize(readConfigFiles=False)
    gmsh.open(str(shutil.copyfile(path, folder / "mesh.msh")))
    model = gmsh.model
    nodes, points, _ = model.mesh.getNodes()
    points, nodes = points.reshape(-1, 3)[np.argsort(nodes)], np.sort(nodes)
    listed = model.getPhysicalGroups()
    names = {name: (tag, d) for d, tag in listed if (name := model.getPhysicalName(d, tag))}
    blocks, numbers, memberships = [], [], []
    for dimension, entity in model.getEntities():
        own = model.getPhysicalGroupsForEntity(dimension, entity).tolist()
        for code, tags, corners in zip(*model.mesh.getElements(dimension, entity), strict=True):
            kind = _GMSH_KINDS.get(code) or model.mesh.getElementProperties(code)[0]
            marks = {groups.PHYSICAL: [*own, 0][0], groups.GEOMETRICAL: entity}
            data = {name: np.full(len(tags), value, np.int32) for name, value in marks.items()}
            blocks.append(Block(kind, np.searchsorted(nodes, corners).reshape(len(tags), -1), data))
            numbers.append(tags)
            memberships.append([(dimension, tag) for tag in own])
    for dimension, tag in listed:
        pairs = zip(numbers, memberships, strict=True)
        rows = [np.arange(len(tags) * ((dimension, tag) in own)) for tags, own in pairs]
        groups.keep_group(blocks, groups.group_name(names, tag, dimension), tag, rows)
    mesh = Mesh(points, blocks, {}, names)
    for name, place, tags, values in _views(gmsh):
        if place == "NodeData":
            mesh.point_data[name] = _at(nodes, tags, values)
        elif place == "ElementData":
            for block, own in zip(blocks, numbers, strict=True):
                block.data[name] = _at(own, tags, values)
        else:
            raise ValueError(f"its array {name} belongs neither to vertices nor to cells")
    return mesh


def _views(gmsh: Any) -> Iterator[tuple[str, str, NDArray, NDArray]]:
    for view in gmsh.view.getTags():
        name = gmsh.view.option.getString(view, "Name")
        for step in range(int(gmsh.view.option.getNumber(view, "NbTimeStep"))):
            place, tags, values, _, _ = gmsh.view.getHomogeneousModelData(view, step)
            if len(tags):
                rows = values if len(values) == len(tags) else values.reshape(len(tags), -1)
                yield f"{name}_{step}" if step else name, place, tags, rows


def _at(wanted: NDArray, tags: NDArray, values: NDArray) -> NDArray:
    """The values of the `wanted` tags, and zero for those that have none."""
    table = np.zeros((int(max(wanted.max(), tags.max())) + 1, *values.shape[1:]))
    table[tags] = values
    return table[wanted]


def _read_vtk(path: Path) -> tuple[Mesh, NDArray | None]:
    from vtkmodules import vtkCommonCore, vtkFiltersCore, vtkIOLegacy, vtkIOXML

    vtkCommonCore.vtkOutputWindow.SetInstance(said := vtkCommonCore.vtkStringOutputWindow())
    if path.suffix.lower() == ".pvd":  # a series, whose first step is taken
        path = path.parent / next(xml.parse(path).iter("DataSet")).attrib["file"]
    legacy = path.suffix.lower() == ".vtk"
    reader: Any = (
        vtkIOLegacy.vtkDataSetReader() if legacy else vtkIOXML.vtkXMLGenericDataObjectReader()
    )
    for kind in ("Scalars", "Vectors", "Tensors", "ColorScalars", "TCoords", "Fields") * legacy:
        getattr(reader, f"ReadAll{kind}On")()
    reader.SetFileName(str(path))
    reader.Update()
    if (data := reader.GetOutput()) is None or said.GetOutput():
        lines = [line for line in said.GetOutput().splitlines() if line.strip()]
        raise ValueError(lines[1].rpartition("): ")[2] if lines[1:] else "it holds no mesh")
    space = data.GetFieldData().GetAbstractArray(slicer.FIELD)
    if data.IsA("vtkPolyData") and (
        data.GetNumberOfStrips() or data.GetPolys().GetMaxCellSize() > 4
    ):
        data = _through(vtkFiltersCore.vtkTriangleFilter(), data)
    grid = (
        data
        if data.IsA("vtkUnstructuredGrid")
        else _through(vtkFiltersCore.vtkAppendFilter(), data)
    )
    return _of_grid(grid), space and np.frombuffer(space.GetValue(0).encode(), np.uint8)


def _through(stage: Any, data: Any) -> Any:
    stage.SetInputData(data)
    stage.Update()
    return stage.GetOutput()


def _of_grid(grid: Any) -> Mesh:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    def arrays(data: Any) -> dict[str, NDArray]:
        """Less the normals, which follow from the vertices."""
        found = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
        return {x.GetName(): np.array(vtk_to_numpy(x)) for x in found if x is not data.GetNormals()}

    cell_data, cells = arrays(grid.GetCellData()), grid.GetCells()
    offsets, corners = map(vtk_to_numpy, (cells.GetOffsetsArray(), cells.GetConnectivityArray()))
    kinds = np.array([(grid.GetCellType(n), size) for n, size in enumerate(np.diff(offsets))])
    own = np.flatnonzero(cell_data.pop(_GHOSTS, np.zeros(len(kinds))) == 0)
    cell_data.pop("vtkOriginalCellIds", None)
    changes, blocks = np.flatnonzero(np.diff(kinds[own], axis=0).any(axis=1)) + 1, []
    for start, stop in pairwise([0, *changes, len(own)]):
        rows = own[start:stop]
        code, size = kinds[rows[0]].tolist()
        kind = _VTK_KINDS.get((code, size)) or grid.GetCell(rows[0]).GetClassName()
        vertices = corners[offsets[rows, None] + _VTK_ORDERS.get(code, np.arange(size))]
        blocks.append(Block(kind, vertices, {name: v[rows] for name, v in cell_data.items()}))
    points, point_data = (
        np.array(vtk_to_numpy(grid.GetPoints().GetData())),
        arrays(grid.GetPointData()),
    )
    if point_data.pop(_GHOSTS, None) is not None and _POINT_IDS in point_data:
        # Each rank of a parallel program has written its own copy of the vertices that it shares.
        _, first, numbers = np.unique(point_data.pop(_POINT_IDS), True, True)
        points, point_data = points[first], {name: v[first] for name, v in point_data.items()}
        blocks = [replace(block, cells=numbers[block.cells]) for block in blocks]
    return Mesh(points, blocks, point_data)


if __name__ == "__main__":
    source, target = map(Path, sys.argv[2:])
    read_as_gmsh = sys.argv[1] == "gmsh"
    found = (_read_gmsh(source, target.parent), None) if read_as_gmsh else _read_vtk(source)
    target.write_bytes(pickle.dumps(found))

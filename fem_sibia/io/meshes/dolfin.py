"""Meshes in DOLFIN's XML.

meshio drops the markers stored inside a mesh, and takes every NAME_*.xml beside it for cell data,
even another mesh. Here markers are read under the name "domains", and a file beside the mesh
only if it holds a mesh function of this mesh.
"""

import glob
import logging
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from xml.etree import ElementTree as xml

import numpy as np
from numpy.typing import NDArray

from fem_sibia.meshing.mesh import Block, Mesh, identify, locate

logger = logging.getLogger(__name__)

_KINDS = ("vertex", "line", "triangle", "tetra")
_CELL_TYPES = {2: "triangle", 3: "tetrahedron"}
_MARKERS = "domains"


def read(path: Path) -> Mesh:
    element = xml.parse(path).getroot().find("mesh")
    if element is None or element.get("celltype") not in _CELL_TYPES.values():
        raise ValueError("it holds no mesh of triangles or tetrahedra")
    corners = [f"v{k}" for k in range(3 if element.get("celltype") == "triangle" else 4)]
    points = _table(element.findall("vertices/*"), list("xyz"[: int(element.attrib["dim"])]), float)
    block = Block(_KINDS[len(corners) - 1], _table(element.findall("cells/*"), corners, int))
    mesh = Mesh(points, [block])
    for collection in element.findall("domains/mesh_value_collection"):
        _add_collection(mesh, _MARKERS, collection)
    for beside in _functions_beside(path):
        _add_function(mesh, beside, beside.stem[len(path.stem) + 1 :])
    return mesh


def _functions_beside(path: Path) -> list[Path]:
    """The files NAME_*.xml of mesh functions, less those of a mesh with a longer name."""
    functions, meshes = [], []
    for beside in sorted(path.parent.glob(f"{glob.escape(path.stem)}_*.xml")):
        with beside.open("rb") as stream:
            head = stream.read(500)
        if b"<mesh_function" in head:
            functions.append(beside)
        elif b"celltype" in head:
            meshes.append(f"{beside.stem}_")
    return [file for file in functions if not file.name.startswith(tuple(meshes))]


def write(path: Path, mesh: Mesh) -> None:
    """Cell data go to NAME_ARRAY.xml; of lower dimensions, one array of tags goes inside."""
    block, *lower = mesh.merged()
    if any(part.kind not in _KINDS for part in mesh.blocks):
        raise ValueError("DOLFIN XML holds only triangles and tetrahedra")
    cell_type = _CELL_TYPES[block.dimension]
    lines = [f'<mesh celltype="{cell_type}" dim="3">', f'<vertices size="{len(mesh.points)}">']
    lines += [*_rows("vertex", ["x", "y", "z"], mesh.points), "</vertices>"]
    lines.append(f'<cells size="{len(block.cells)}">')
    lines += [*_rows(cell_type, ["v0", "v1", "v2", "v3"], block.cells), "</cells>"]
    vertices = Block("vertex", np.arange(len(mesh.points))[:, None], mesh.point_data)
    marked = [
        (part, next(iter(part.tags().values()))) for part in (vertices, *lower) if part.tags()
    ]
    marked += [(block, block.data[_MARKERS])] if _MARKERS in block.data else []
    if marked:
        lines += ["<domains>", *(x for pair in marked for x in _collection(block, *pair))]
        lines.append("</domains>")
    _save(path, [*lines, "</mesh>"])
    for name, values in block.data.items():
        if name != _MARKERS and values.ndim == 1:
            kind = "double" if values.dtype.kind == "f" else "int" if values.min() < 0 else "uint"
            head = f'<mesh_function type="{kind}" dim="{block.dimension}" size="{len(values)}">'
            rows = _rows("entity", ["value"], values[:, None])
            safe = "".join(c if c.isalnum() else "_" for c in name)
            _save(path.with_name(f"{path.stem}_{safe}.xml"), [head, *rows, "</mesh_function>"])


def _table(elements: list[xml.Element], keys: list[str], kind: type) -> NDArray:
    table = np.array([[kind(element.attrib[key]) for key in keys] for element in elements])
    return table[np.argsort([int(element.attrib["index"]) for element in elements])]


def _entities(cells: NDArray, dimension: int) -> NDArray:
    """Each cell's entities (N, local entity, vertices), in DOLFIN's numbering."""
    local = list(combinations(range(cells.shape[1]), dimension + 1))
    return np.sort(cells, axis=1)[:, local[::-1] if dimension else local]


def _value_type(element: xml.Element) -> type:
    return float if element.get("type") in ("double", "float") else int


def _add_function(mesh: Mesh, path: Path, name: str) -> None:
    function = xml.parse(path).getroot()[0]
    if (collection := function.find("mesh_value_collection")) is not None:
        if _covers(mesh.blocks[0], collection):
            _add_collection(mesh, name, collection)
        else:
            logger.warning(
                "%s is left out: it does not have a value for each entity of the mesh, so it "
                "seems to belong to another",
                path,
            )
        return
    values = _table(list(function), ["value"], _value_type(function))[:, 0]
    shape = int(function.attrib["dim"]), len(values)
    if shape == (mesh.dimension, len(mesh.blocks[0].cells)):
        mesh.blocks[0].data[name] = values
    elif shape == (0, len(mesh.points)):
        mesh.point_data[name] = values
    else:
        logger.warning(
            "%s is left out: it is numbered by neither the cells nor the vertices of the mesh. "
            "If it marks its facets, DOLFIN can use it unchanged with a result written as .xml",
            path,
        )


def _places(collection: xml.Element) -> tuple[NDArray, NDArray]:
    """The cell of each value, and the entity within that cell."""
    cell, local = ([int(e.attrib[k]) for e in collection] for k in ("cell_index", "local_entity"))
    return np.array(cell, int), np.array(local, int)


def _covers(block: Block, collection: xml.Element) -> bool:
    """Whether a collection has a value for every entity of its dimension, as a function has."""
    dimension = int(collection.attrib["dim"])
    if dimension > block.dimension or not len(collection):
        return False
    entities, (cell, local) = _entities(block.cells, dimension), _places(collection)
    if cell.max() >= entities.shape[0] or local.max() >= entities.shape[1]:
        return False
    numbers = identify(entities.reshape(-1, dimension + 1)).reshape(entities.shape[:2])
    return len(np.unique(numbers[cell, local])) == numbers.max() + 1


def _add_collection(mesh: Mesh, name: str, collection: xml.Element) -> None:
    if not len(collection):
        return
    block, dimension = mesh.blocks[0], int(collection.attrib["dim"])
    cell, local = _places(collection)
    values = np.array([_value_type(collection)(e.attrib["value"]) for e in collection])
    entities = _entities(block.cells, dimension)[cell, local]
    if dimension == block.dimension:
        block.data[name] = np.zeros(len(block.cells), values.dtype)
        block.data[name][cell] = values
    elif dimension == 0:
        mesh.point_data[name] = np.zeros(len(mesh.points), values.dtype)
        mesh.point_data[name][entities[:, 0]] = values
    else:
        mesh.blocks.append(Block(_KINDS[dimension], entities, {name: values}))


def _collection(block: Block, part: Block, values: NDArray) -> Iterator[str]:
    entities = _entities(block.cells, part.dimension)
    rows = locate(part.cells, entities.reshape(-1, part.dimension + 1))
    yield f'<mesh_value_collection type="uint" dim="{part.dimension}" size="{(rows >= 0).sum()}">'
    for row, value in zip(rows[rows >= 0].tolist(), values[rows >= 0].tolist(), strict=True):
        cell, local = divmod(row, entities.shape[1])
        yield f'<value cell_index="{cell}" local_entity="{local}" value="{value}"/>'
    yield "</mesh_value_collection>"


def _rows(tag: str, keys: list[str], table: NDArray) -> Iterator[str]:
    line = f'<{tag} index="{{}}" ' + " ".join(f'{key}="{{}}"' for key in keys[: table.shape[1]])
    return (line.format(k, *row) + "/>" for k, row in enumerate(table.tolist()))


def _save(path: Path, lines: list[str]) -> None:
    path.write_text("\n".join(['<?xml version="1.0"?>', "<dolfin>", *lines, "</dolfin>\n"]))

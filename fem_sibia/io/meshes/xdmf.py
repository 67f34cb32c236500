"""Meshes in XDMF.

Files of DOLFINx and DOLFIN keep tags and functions in further grids, which meshio refuses, so they
are read here. A written file has one grid of one kind of cell, which all of them read; cells of
lower dimension go to files beside it.
"""

import logging
import re
from dataclasses import replace
from pathlib import Path
from typing import cast
from xml.etree import ElementTree as xml

import numpy as np
from meshio.xdmf.common import translate_mixed_cells, xdmf_to_meshio_type
from numpy.typing import NDArray

from fem_sibia.io import hdf5
from fem_sibia.io.xdmf import Document, add_grid
from fem_sibia.meshing.mesh import Block, Frame, Mesh, locate

logger = logging.getLogger(__name__)

_KINDS = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()}
_TOPOLOGIES = {kind: name for name, kind in xdmf_to_meshio_type.items()}
_COMPANIONS = {2: "facets", 1: "edges", 0: "vertices"}
_INCLUDE = "XInclude}include"
_FRAME = "SibiaFrame"


def write(path: Path, mesh: Mesh) -> None:
    blocks = mesh.merged()
    if len({block.dimension for block in blocks}) < len(blocks):
        raise ValueError("DOLFINx reads one kind of cell from an XDMF file")
    for block in blocks:
        main = block is blocks[0]
        name = "mesh" if main else _COMPANIONS[block.dimension]
        # The HDF5 inside the DOLFINx wheel cannot decompress.
        with Document(path if main else _companion(path, name), compress=False) as document:
            parts = [
                document.topology(_TOPOLOGIES[block.kind], block.cells),
                document.geometry(mesh.points),
            ]
            # DOLFINx takes a grid's first attribute as its tags, unless told which.
            for key, values in (block.tags() | block.data).items():
                parts.append(document.attribute(key, values, "Cell"))
            if main:
                parts += [document.attribute(k, v) for k, v in mesh.point_data.items()]
                parts += [_information(mesh.names)] if mesh.names else []
            add_grid(document.domain, name, parts)
            if mesh.frame is not None:
                document.domain.set(_FRAME, mesh.frame)


def read(path: Path) -> Mesh:
    mesh = _Reader(path).mesh()
    for name in _COMPANIONS.values():
        if (beside := _companion(path, name)).exists():
            other = _Reader(beside).mesh()
            if np.array_equal(other.points, mesh.points):
                mesh = replace(mesh, blocks=mesh.blocks + other.blocks)
            else:
                logger.warning("%s has other vertices than %s, and is left out", beside, path.name)
    return mesh


def _companion(path: Path, name: str) -> Path:
    return path.with_name(f"{path.stem}_{name}{path.suffix}")


def _information(names: dict[str, tuple[int, int]]) -> xml.Element:
    """The names of tags, as meshio stores them."""
    table = xml.Element("main")
    for name, (tag, dimension) in names.items():
        xml.SubElement(table, "map", key=name, dim=str(dimension)).text = str(tag)
    element = xml.Element("Information", Name="Information", Value=str(len(names)))
    element.text = xml.tostring(table, "unicode")
    return element


class _Reader:
    """Gathers all the grids of a file, which must share their vertices, into one mesh."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._root = xml.parse(path).getroot()
        self._blocks: list[Block] = []
        self._point_data: dict[str, NDArray] = {}

    def mesh(self) -> Mesh:
        grids = [g for g in self._root.iter("Grid") if g.find("Grid") is None]
        geometries = [self._array(e) for grid in grids for e in self._parts(grid, "Geometry")]
        if not geometries:
            raise ValueError("it has no grid with vertices")
        if not all(np.array_equal(points, geometries[0]) for points in geometries):
            raise ValueError("it holds several meshes with different vertices")
        for grid in grids:
            self._add(grid)
        names = {
            entry.attrib["key"]: (int(entry.text or 0), int(entry.attrib["dim"]))
            for element in self._root.iter("Information")
            if (element.text or "").strip().startswith("<main")
            for entry in xml.fromstring((element.text or "").strip())
        }
        frame = self._root[0].get(_FRAME)
        known = cast(Frame, frame) if frame in ("scanner", "tkr") else None
        return Mesh(geometries[0], self._blocks, self._point_data, names, known)

    def _add(self, grid: xml.Element) -> None:
        (topology,) = self._parts(grid, "Topology")
        kind = (topology.get("TopologyType") or topology.attrib["Type"]).lower()
        cells = self._array(topology)
        if kind == "mixed":
            blocks = [Block(part.type, part.data) for part in translate_mixed_cells(cells.ravel())]
        elif kind in _KINDS:
            count = topology.get("NumberOfElements") or len(cells)
            blocks = [Block(_KINDS[kind], cells.reshape(int(count), -1))] if cells.size else []
        else:
            raise ValueError(f"its topology is {kind}, and not a list of cells")
        ends = np.cumsum([len(block.cells) for block in blocks])
        for attribute in self._parts(grid, "Attribute") if blocks else []:
            name, centre = attribute.attrib["Name"], attribute.get("Center", "Node")
            if centre not in ("Node", "Cell") or len(attribute) != 1:
                raise ValueError(f"its array {name} belongs neither to vertices nor to cells")
            values = self._array(attribute)
            values = values[..., 0] if values.shape[1:][-1:] == (1,) else values
            if centre == "Node":
                self._point_data[_unused(name, self._point_data)] = values
            else:
                for block, part in zip(blocks, np.split(values, ends[:-1]), strict=True):
                    block.data[name] = part
        earlier = list(self._blocks)
        self._blocks += [b for b in blocks if not any(_absorb(e, b) for e in earlier)]

    def _parts(self, grid: xml.Element, tag: str) -> list[xml.Element]:
        """A grid's children of one kind, those that it includes or refers to among them."""
        parts = []
        for child in grid:
            if child.tag.endswith(_INCLUDE):
                pointer = child.attrib["xpointer"].removeprefix("xpointer(").removesuffix(")")
                parts += self._select(pointer)
            else:
                parts.append(self._resolved(child))
        return [part for part in parts if part.tag == tag]

    def _resolved(self, element: xml.Element) -> xml.Element:
        reference = element.get("Reference")
        if reference is None:
            return element
        return self._select((element.text or "") if reference == "XML" else reference)[0]

    def _select(self, xpath: str) -> list[xml.Element]:
        """What an XPath points to. ElementTree lacks the `self::` that DOLFIN uses."""
        xpath = re.sub(r"\*\[self::[^\]]*\]$", "*[self]", xpath.strip())
        xpath = "." + xpath.removeprefix("/Xdmf")
        if xpath.endswith("*[self]"):
            parent = self._root.findall(xpath.removesuffix("/*[self]"))[0]
            return [child for child in parent if child.tag in ("Topology", "Geometry")]
        return self._root.findall(xpath)[:1]

    def _array(self, parent: xml.Element) -> NDArray:
        item = self._resolved(parent.findall("DataItem")[0])
        shape = [int(n) for n in item.attrib["Dimensions"].split()]
        text, storage = (item.text or "").strip(), item.get("Format", "XML")
        if storage == "HDF":
            name, _, key = text.rpartition(":")
            if not (self._path.parent / name).is_file():
                raise ValueError(f"its arrays are in {name}, which is not beside it")
            with hdf5.File(self._path.parent / name, "r") as arrays:
                return arrays[key][()].reshape(shape)
        number = item.get("DataType") or item.get("NumberType") or "Float"
        if storage == "XML":
            return np.array(text.split(), float if number == "Float" else int).reshape(shape)
        order = ">" if item.get("Endian") == "Big" else "<"
        dtype = f"{order}{number[0].lower()}{item.get('Precision', '4')}"
        return np.fromfile(self._path.parent / text, dtype).reshape(shape)


def _unused(name: str, taken: dict[str, NDArray]) -> str:
    """The steps of a time series share a name, and are told apart by a number."""
    candidates = (f"{name}_{k}" if k else name for k in range(len(taken) + 1))
    return next(candidate for candidate in candidates if candidate not in taken)


def _absorb(block: Block, other: Block) -> bool:
    """Take over the data of `other`, if its cells are among those of `block`."""
    if other.kind != block.kind or (rows := locate(other.cells, block.cells)).min() < 0:
        return False
    for name, values in other.data.items():
        full = np.zeros((len(block.cells), *values.shape[1:]), values.dtype)
        if len(rows) < len(full) and values.dtype.kind == "i" and not values.all():
            full[:] = min(values.min(), 0) - 1  # 0 is a tag, so it cannot stand for none
        full[rows] = values
        block.data[_unused(name, block.data)] = full
    return True

"""Fields and time series for ParaView: XDMF with HDF5 beside it, in scanner RAS millimetres.

Images are sampled at the vertices of one mesh of cubes. It is written as an unstructured grid,
since XDMF readers disagree on the axis order of structured ones, and so that it has the brain's
shape and not a box's.
"""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from xml.etree import ElementTree as xml

import numpy as np
from numpy.typing import NDArray

from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.io import hdf5
from fem_sibia.io.images.compression import shortened

_CORNERS = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
_GRID = "mesh"
"""The name that DOLFINx reads unless it is told another."""
_NUMBER_TYPES = {"f": "Float", "i": "Int", "u": "UInt"}
_ATTRIBUTE_TYPES = {(): "Scalar", (1,): "Scalar", (3,): "Vector", (9,): "Tensor"}


class Document:
    """An XDMF file being written, whose arrays go to the HDF5 file of the same stem."""

    def __init__(self, path: Path, *, compress: bool) -> None:
        self._path = path
        # VTK's reader loses the colons, accents and leading blanks of a file's name.
        self._name = re.sub(r"[^ -~]|:|^ ", lambda c: f"_{ord(c[0]):x}", path.stem) + ".h5"
        self._arrays = hdf5.File(path.with_name(self._name), "w")
        self._filters = {"compression": 1, "shuffle": True} if compress else {}
        self._root = xml.Element("Xdmf", Version="3.0")
        self.domain = xml.SubElement(self._root, "Domain")

    def __enter__(self) -> "Document":
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        self._arrays.close()
        if error is None:
            xml.indent(self._root)
            xml.ElementTree(self._root).write(self._path, "utf-8", xml_declaration=True)

    def item(self, array: NDArray) -> xml.Element:
        """Store an array. The element that refers to it may be put in any number of grids."""
        key = f"data{len(self._arrays)}"
        self._arrays.create_dataset(key, data=array, **self._filters)
        item = xml.Element("DataItem", Format="HDF", DataType=_NUMBER_TYPES[array.dtype.kind])
        item.set("Precision", str(array.dtype.itemsize))
        item.set("Dimensions", " ".join(map(str, array.shape)))
        item.text = f"{self._name}:/{key}"
        return item

    def geometry(self, points: NDArray) -> xml.Element:
        element = xml.Element("Geometry", GeometryType="XYZ")
        element.append(self.item(points))
        return element

    def topology(self, kind: str, cells: NDArray) -> xml.Element:
        element = xml.Element("Topology", TopologyType=kind, NumberOfElements=str(len(cells)))
        element.set("NodesPerElement", str(cells.shape[1]))
        element.append(self.item(cells))
        return element

    def attribute(self, name: str, values: NDArray, centre: str = "Node") -> xml.Element:
        kind = _ATTRIBUTE_TYPES.get(values.shape[1:], "Matrix")
        element = xml.Element("Attribute", Name=name, AttributeType=kind, Center=centre)
        # VTK takes the last two dimensions of a matrix for its rows and columns.
        element.append(
            self.item(values[..., None] if (kind, values.ndim) == ("Matrix", 2) else values)
        )
        return element


def add_grid(parent: xml.Element, name: str, parts: Iterable[xml.Element]) -> None:
    """Add a mesh made of a topology, a geometry and attributes."""
    xml.SubElement(parent, "Grid", Name=name, GridType="Uniform").extend(parts)


def write_fields(
    path: str | Path,
    fields: Mapping[str, Image],
    *,
    region: Image | None = None,
    spacing: float = 2.0,
    compact: bool = False,
) -> None:
    """Write scalar or 3-vector images, on any grids, on one mesh of cubes `spacing` mm wide.

    The mesh covers the non-zero voxels of `region`, or without it those of all the fields.
    A `compact` file is good for looking at: scalars have three digits, and vectors are in 64ths.
    """
    points, cells = cover([region] if region is not None else list(fields.values()), spacing)
    with Document(Path(path), compress=True) as document:
        mesh = [document.topology("Hexahedron", cells), document.geometry(points)]
        add_grid(document.domain, _GRID, mesh + _attributes(document, fields, points, compact))


def write_series(
    path: str | Path,
    name: str,
    frames: Iterable[tuple[float, Mapping[str, Image]]],
    *,
    region: Image | None = None,
    static: Mapping[str, Image] | None = None,
    spacing: float = 2.0,
    compact: bool = False,
) -> None:
    """Write fields at a sequence of times, with `static` fields that do not change.

    With a `region`, the frames are taken one at a time. Without one they are all held, and the
    mesh covers them all and the static fields.
    """
    static = static or {}
    if region is None:
        frames = list(frames)
        changing = (image for _, fields in frames for image in fields.values())
        points, cells = cover([*static.values(), *changing], spacing)
    else:
        points, cells = cover([region], spacing)
    with Document(Path(path), compress=True) as document:
        shared = [document.topology("Hexahedron", cells), document.geometry(points)]
        shared += _attributes(document, static, points, compact)
        series = xml.SubElement(
            document.domain, "Grid", Name=_GRID, GridType="Collection", CollectionType="Temporal"
        )
        # meshio takes every child of the collection for a step, so each frame names the mesh.
        for time, fields in frames:
            stamp = xml.Element("Time", Value=repr(float(time)))
            add_grid(
                series, name, [stamp, *shared, *_attributes(document, fields, points, compact)]
            )


def read_fields(path: Path, time: float | None) -> tuple[NDArray, NDArray, dict[str, NDArray]]:
    """The vertices, cells and fields that we wrote: at the frame nearest a time, or the last."""
    grids = [x for x in xml.parse(path).iter("Grid") if x.get("GridType") == "Uniform"]
    times = [float(stamp.attrib["Value"]) for grid in grids for stamp in grid.iter("Time")]
    grid = grids[np.abs(np.subtract(times, time)).argmin() if times and time is not None else -1]
    arrays = {}
    for element in (x for x in grid if len(x)):
        name, _, key = (element[0].text or "").rpartition(":")
        with hdf5.File(path.with_name(name), "r") as file:
            arrays[element.get("Name", element.tag)] = file[key][()]
    return arrays.pop("Geometry"), arrays.pop("Topology"), arrays


def _attributes(
    document: Document, fields: Mapping[str, Image], points: NDArray, compact: bool
) -> list[xml.Element]:
    elements = []
    for name, image in fields.items():
        labels = image.data.dtype.kind in "iu"
        values = image.sample(points, nearest=labels).astype(np.int32 if labels else np.float32)
        if compact and not labels:
            values = shortened(values, 7) if values.ndim == 1 else np.rint(64 * values) / 64
        elements.append(document.attribute(name, values))
    return elements


def cover(images: list[Image], spacing: float) -> tuple[NDArray, NDArray]:
    """Vertices and cells of the cubes that have a corner where one of the images is not zero."""
    supports = [image.with_data(image.support()).cropped() for image in images]
    supports = [support for support in supports if support.data.any()]
    supports = supports or [images[0].with_data(np.ones(images[0].grid.shape, bool))]
    corners = np.concatenate([support.grid.corners() for support in supports]) / spacing
    start, stop = np.floor(corners.min(axis=0)) - 1, np.ceil(corners.max(axis=0)) + 2
    grid = Grid((1, 1, 1), np.diag([spacing, spacing, spacing, 1.0])).part(start, stop)

    touched = np.zeros(grid.shape, bool)
    for support in supports:
        touched |= support.resampled(grid).data > 0
        # A region thinner than a cube may pass between the vertices.
        first = transform(
            support.affine, np.unravel_index(support.data.argmax(), support.data.shape)
        )
        touched[tuple(np.rint(first / spacing - start).astype(int))] = True
    nx, ny, nz = (n - 1 for n in grid.shape)
    windows = [np.s_[i : i + nx, j : j + ny, k : k + nz] for i, j, k in _CORNERS]
    kept = np.logical_or.reduce([touched[window] for window in windows])
    used = np.zeros(grid.shape, bool)
    for window in windows:
        used[window] |= kept
    number = np.cumsum(used, dtype=np.int32).reshape(grid.shape) - 1
    return grid.points()[used], np.stack([number[window][kept] for window in windows], axis=1)

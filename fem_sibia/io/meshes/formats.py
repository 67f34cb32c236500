"""Mesh files of every format, read and written without losing a cell, a tag or an array."""

import codecs
import contextlib
import io
import logging
import re
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import meshio
import numpy as np
from meshio.gmsh import _gmsh22, _gmsh41
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging.image import Grid
from fem_sibia.io.files import PathLike, unwritable
from fem_sibia.io.meshes import dolfin, freesurfer, gifti, groups, native, points, slicer, xdmf
from fem_sibia.meshing.mesh import DIMENSIONS, Block, Mesh, common_data

logger = logging.getLogger(__name__)

_FORMATS = {".xdmf": "xdmf", ".xmf": "xdmf", ".xml": "dolfin", ".mesh": "medit", ".msh": "gmsh"}
_FORMATS |= {".vtu": "vtu", ".vtk": "vtk", ".stl": "stl", ".gii": "gifti"} | points.KINDS
_ONLY_VTK = "VTK's XML"
_READ = _FORMATS | dict.fromkeys((".vtp", ".pvtu", ".pvd"), _ONLY_VTK)
_SURFACE_SUFFIXES = {".pial", ".white", ".orig", ".smoothwm", ".surf", ".srf"}
_KNOWN = f"{', '.join(_FORMATS)} or a FreeSurfer surface such as lh.pial"
_ENTITIES = "gmsh:dim_tags"


def read_mesh(path: PathLike) -> Mesh:
    """Read a volume mesh, a surface or points, with its points in double precision."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path}: there is no such file; give a mesh ({_KNOWN})")
    try:
        surface = freesurfer.is_surface(path)
        kind = "freesurfer" if surface else _READ.get(path.suffix.lower())
        mesh = _read(path, kind) if kind else None
    except InputError:
        raise
    except Exception as error:  # the parsers raise all sorts of things on a damaged file
        cause = " ".join(str(error).split()) if isinstance(error, ValueError | OSError) else ""
        if cause and path.suffix.lower() in points.KINDS:
            raise InputError(f"{path}: cannot be read as points ({cause}); mend that") from error
        raise InputError(
            f"{path}: cannot be read as a mesh ({cause or 'it is damaged or cut off'}); "
            "copy or export it again"
        ) from error
    if mesh is None:
        raise InputError(f"{path}: not a known mesh format; convert it to {_KNOWN}")
    mesh = replace(mesh, blocks=[block for block in mesh.blocks if len(block.cells)])
    if not mesh.blocks and len(mesh.points):
        mesh = replace(mesh, blocks=[Block("vertex", np.arange(len(mesh.points))[:, None])])
    if fault := _fault(mesh):
        raise InputError(f"{path}: {fault}")
    blocks = [replace(block, cells=block.cells.astype(np.int64)) for block in mesh.blocks]
    return replace(mesh, points=mesh.points.astype(np.float64), blocks=blocks)


def output_format(path: Path) -> str:
    """The format that a file's name asks for."""
    if kind := _FORMATS.get(path.suffix.lower()):
        return kind
    other = path.suffix.lower() in {*meshio.extension_to_filetypes, ".pvd", ".gz", ".h5", ".asc"}
    if path.suffix in _SURFACE_SUFFIXES or (path.name.startswith(("lh.", "rh.")) and not other):
        return "freesurfer"
    raise InputError(f"{path}: its name gives no mesh format; use {_KNOWN}")


def write_mesh(
    path: PathLike, mesh: Mesh, *, grid: Grid | None = None, force: bool = False
) -> list[Path]:
    """Write a mesh and the files that go beside it, and return them all.

    They appear only once they have been read back whole. `grid` is that of the image which the
    mesh belongs to, for FreeSurfer's footer.
    """
    path = Path(path)
    kind = output_format(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".mesh-", dir=path.parent) as folder:
            staged = Path(folder) / path.name
            if loss := _write_checked(staged, kind, mesh, grid):
                other = ".csv" if mesh.labels else ".vtu" if kind != "vtu" else ".xdmf"
                raise InputError(f"{path}: this format cannot keep {loss}; write {other} instead")
            files = sorted(Path(folder).iterdir(), key=lambda file: file == staged)
            targets = [path.with_name(file.name) for file in files]
            for target in targets:
                if target.exists() and not force:
                    raise InputError(f"{target} exists already; pass --force to replace it")
            for file, target in zip(files, targets, strict=True):
                file.replace(target)
    except OSError as error:
        raise unwritable(path, error) from error
    return targets[::-1]


def _read(path: Path, kind: str) -> Mesh:
    own = {"xdmf": xdmf, "dolfin": dolfin, "freesurfer": freesurfer, "gifti": gifti}
    if kind in points.KINDS.values():
        return points.read(path, kind)
    if kind in own:
        return own[kind].read(path)
    try:
        mesh, space = _through_meshio(path, kind)
    except Exception:
        if kind not in ("gmsh", "vtu", "vtk", _ONLY_VTK):
            raise
        mesh, space = native.read(path, kind)
    if slicer.is_lps(path, kind, space):
        logger.warning("%s says SPACE=LPS, so its vertices were converted to RAS", path)
        mesh = replace(mesh, points=mesh.points * [-1, -1, 1])
    return groups.without_repeats(mesh) if kind == "gmsh" and not _fault(mesh) else mesh


def _through_meshio(path: Path, kind: str) -> tuple[Mesh, NDArray | None]:
    """The mesh, and any field of `slicer.FIELD`."""
    # meshio.read ends the process on a bad file; the formats' own readers raise. The STL reader
    # overflows harmlessly as it tries a text file for binary.
    with (
        _tidied(path, kind) as tidy,
        np.errstate(over="ignore"),
        patch.object(_gmsh22, "cell_data_from_raw", _split),
        patch.object(_gmsh41, "_read_entities", partial(_all_tagged, _gmsh41._read_entities)),
        contextlib.redirect_stderr(io.StringIO()) as said,
    ):
        source = getattr(meshio, kind).read(str(tidy))
    if kind in ("vtu", "vtk"):
        unknown = {block.type for block in source.cells} - DIMENSIONS.keys()
        if "Warning" in said.getvalue() or any(x.startswith(("VTK", "p")) for x in unknown):
            raise meshio.ReadError("it would leave out cells or arrays")
    if kind == "stl":
        source.cell_data.clear()  # normals, which follow from the vertices
    blocks = [
        Block(block.type, block.data, {name: _plain(v[k]) for name, v in source.cell_data.items()})
        for k, block in enumerate(source.cells)
    ]
    space = source.field_data.pop(slicer.FIELD, None) if kind == "vtu" else None
    names = {}
    if kind == "gmsh":
        names = {name: (int(tag), int(dim)) for name, (tag, dim) in source.field_data.items()}
        for name in names.keys() & source.cell_sets.keys():
            groups.keep_group(blocks, name, names[name][0], source.cell_sets[name])
    elif source.field_data:
        logger.warning("%s: its field data (%s) are left out", path, ", ".join(source.field_data))
    point_data = {name: _plain(values) for name, values in source.point_data.items()}
    mesh = Mesh(source.points, [block for block in blocks if len(block.cells)], point_data, names)
    return _as_in_vtk(mesh) if kind in ("vtu", "vtk") else mesh, space


def _as_in_vtk(mesh: Mesh) -> Mesh:
    """meshio reverses each wedge on the way in and out, though VTK numbers them as gmsh does."""
    return replace(mesh, blocks=[x.reversed() if x.kind == "wedge" else x for x in mesh.blocks])


@contextlib.contextmanager
def _tidied(path: Path, kind: str) -> Iterator[Path]:
    """The file, or a copy without the byte-order mark, blank lines or strings that trip meshio."""
    original = path.read_bytes()
    content = original.removeprefix(codecs.BOM_UTF8)
    if kind == "stl" and b"\0" not in content[:200]:
        if b"endsolid" not in content[-1000:]:
            raise ValueError("it is cut off before its endsolid")
        content = re.sub(rb"\n\s*\n", b"\n", content.lstrip())
    if kind == "vtu":
        content = slicer.strings_as_bytes(content)
    if content == original:
        yield path
        return
    with tempfile.NamedTemporaryFile(suffix=path.suffix) as copy:
        copy.write(content)
        copy.flush()
        yield Path(copy.name)


def _split(blocks: list[tuple[str, NDArray]], raw: dict[str, NDArray]) -> dict[str, list[NDArray]]:
    """In place of meshio's, which takes each block of a gmsh 2.2 file to have two cells."""
    ends = np.cumsum([len(cells) for _, cells in blocks])
    return {name: np.split(values, ends[:-1]) for name, values in raw.items()}


def _all_tagged(read_entities: Callable[..., Any], *arguments: Any) -> Any:
    """meshio trips over an entity in no group, as gmsh saves them with SaveAll."""
    tags, bounds = read_entities(*arguments)
    return tuple({entity: own or [0] for entity, own in table.items()} for table in tags), bounds


def _plain(values: NDArray) -> NDArray:
    values = values.astype(values.dtype.newbyteorder("="))
    return values[:, 0] if values.shape[1:] == (1,) else values


def _fault(mesh: Mesh) -> str | None:
    if unknown := {block.kind for block in mesh.blocks} - DIMENSIONS.keys():
        return f"its {min(unknown)} cells are not supported; export it with first-order cells"
    if not mesh.blocks:
        return "it is empty; export it again"
    if mesh.points.shape[1:] != (3,):
        return "its vertices do not have three coordinates; give a mesh in 3D"
    arrays = [(len(block.cells), v) for block in mesh.blocks for v in block.data.values()]
    arrays += [(len(mesh.points), values) for values in mesh.point_data.values()]
    if not np.isfinite(mesh.points).all():
        return "some of its coordinates are not numbers; export it again"
    if any(b.cells.min() < 0 or b.cells.max() >= len(mesh.points) for b in mesh.blocks):
        return "its cells refer to vertices that it does not have; export it again"
    if any(count != len(values) for count, values in arrays):
        return "one of its arrays does not have a row for each cell or vertex; export it again"
    return None


def _write_checked(path: Path, kind: str, mesh: Mesh, grid: Grid | None) -> str | None:
    """Write, and say what a reader would miss. Most formats drop what they have no place for."""
    if kind == "gmsh":
        mesh = groups.with_entities(_tagged(mesh, groups.PHYSICAL))
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            _write(path, kind, mesh, grid)
            copy = _read(path, kind)
    except (ValueError, KeyError, IndexError, meshio.WriteError, meshio.ReadError) as error:
        return f"this mesh ({error})"
    blocks = {block.kind: block for block in copy.merged()}
    arrays = [(mesh.point_data, copy.point_data)]
    for block in mesh.merged():
        twin = blocks.get(block.kind)
        if twin is None or not _same(_centres(mesh, block), _centres(copy, twin), 1e-3):
            return f"the {block.kind} cells"
        arrays.append((block.data, twin.data))
    for original, found in arrays:
        for name, values in original.items():
            # A format with one nameless array of tags keeps the values, if not the name.
            if name != _ENTITIES and not any(_same(values, v, 0) for v in found.values()):
                return f"the array {name}"
    if mesh.labels and copy.labels != mesh.labels:
        return "the names of the points"
    if mesh.names.keys() - copy.names.keys():
        legend = ", ".join(f"{tag} is {name}" for name, (tag, _) in mesh.names.items())
        logger.warning("%s keeps the tags but not their names: %s", path.name, legend)
    return None


def _centres(mesh: Mesh, block: Block) -> NDArray:
    return mesh.points[block.cells].mean(axis=1)


def _same(a: NDArray, b: NDArray, tolerance: float) -> bool:
    return a.size == b.size and np.allclose(a.ravel(), b.ravel(), 0, tolerance, equal_nan=True)


def _write(path: Path, kind: str, mesh: Mesh, grid: Grid | None) -> None:
    if kind == "xdmf":
        xdmf.write(path, mesh)
    elif kind in points.KINDS.values():
        points.write(path, kind, mesh)
    elif kind == "dolfin":
        dolfin.write(path, mesh)
    elif kind == "freesurfer":
        freesurfer.write(path, mesh, grid)
    elif kind == "gifti":
        gifti.write(path, mesh, grid)
    elif kind == "gmsh":
        meshio.gmsh.write(path, _for_meshio(mesh), "2.2")
    elif kind == "medit":
        meshio.medit.write(path, _for_meshio(_tagged(mesh, "medit:ref")))
    elif kind == "stl":
        # As text, since single precision could merge the vertices of a small triangle.
        meshio.stl.write(path, _for_meshio(replace(mesh, blocks=mesh.merged())))
    else:
        getattr(meshio, kind).write(path, _for_meshio(_as_in_vtk(mesh)))
    if kind in ("stl", "vtk"):
        slicer.mark_as_ras(path, kind)


def _tagged(mesh: Mesh, name: str) -> Mesh:
    """Give each kind of cell its first array of tags under the name that a format looks for."""
    blocks = []
    for block in mesh.merged():
        first = name if name in block.data else next(iter(block.tags()), None)
        data = {name if key == first else key: values for key, values in block.data.items()}
        blocks.append(replace(block, data=data))
    order = list(dict.fromkeys(block.kind for block in mesh.blocks))
    point_data = {key: values for key, values in mesh.point_data.items() if key != _ENTITIES}
    blocks.sort(key=lambda block: order.index(block.kind))
    return replace(mesh, blocks=blocks, point_data=point_data)


def _for_meshio(mesh: Mesh) -> meshio.Mesh:
    cells = [(block.kind, block.cells) for block in mesh.blocks]
    names = {name: np.array(entry) for name, entry in mesh.names.items()}
    return meshio.Mesh(mesh.points, cells, dict(mesh.point_data), common_data(mesh.blocks), names)

"""Named points: 3D Slicer's .fcsv and .mrk.json, and CSV. A result keeps its input's axes."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.io.meshes import point_tables
from fem_sibia.io.meshes.point_tables import Position, Record
from fem_sibia.io.tables import write_table
from fem_sibia.io.text import read_json
from fem_sibia.meshing.mesh import Block, Frame, Mesh

KINDS = {".fcsv": "fcsv", ".json": "markups", ".csv": "csv", ".tsv": "csv"}
_SIGNS = {"RAS": np.array([1, 1, 1]), "LPS": np.array([-1, -1, 1])}
_FCSV = "id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID"
_STATUS = "positionStatus"
_STATUSES = ("undefined", "preview", "defined", "missing")
"""Slicer 5 ends each row of an .fcsv with an index into these, for which its header has no name."""
_FLAGS = {
    "visible": ("vis", "visibility", "1"),
    "selected": ("sel", "selected", "1"),
    "locked": ("lock", "locked", "0"),
}
"""By the heading in Slicer's tables: the name in an .fcsv, that in JSON, and the default."""
_SCHEMA = (
    "https://raw.githubusercontent.com/slicer/slicer/master/Modules/Loadable/Markups/Resources/"
    "Schema/markups-schema-v1.0.0.json#"
)


def read(path: Path, kind: str) -> Mesh:
    return {"fcsv": _read_fcsv, "markups": _read_markups, "csv": _read_csv}[kind](path)


def _mesh(
    entries: list[tuple[Position, Record]], factors: NDArray, frame: Frame | None, **notes: str
) -> Mesh:
    """`factors` take the positions to RAS millimetres."""
    placed = [(position, record) for position, record in entries if position is not None]
    if not placed:
        raise ValueError("it has no point that is placed")
    unplaced = {n: record for n, (position, record) in enumerate(entries) if position is None}
    return Mesh(
        factors * np.array([position for position, _ in placed], float),
        [Block("vertex", np.arange(len(placed))[:, None])],
        frame=frame,
        notes=notes,
        records=[record for _, record in placed],
        unplaced=unplaced,
    )


def _system(said: object) -> str:
    if (system := {"0": "RAS", "1": "LPS"}.get(str(said), str(said).upper())) not in _SIGNS:
        raise ValueError(f"its coordinate system is {said}, and not RAS or LPS")
    return system


def _read_fcsv(path: Path) -> Mesh:
    lines = point_tables.read_lines(path)
    # A spreadsheet pads these lines with empty cells.
    comments = (",".join(filter(None, cells)) for _, cells in lines if cells[0].startswith("#"))
    pairs = (re.match(r"#\s*(\w+)\s*=\s*(.*)", comment) for comment in comments)
    said = {pair[1].lower(): pair[2] for pair in pairs if pair}
    system = _system(said.get("coordinatesystem", "RAS"))
    columns = said.get("columns", _FCSV).split(",")
    columns += [_STATUS] * (columns[-1] == "associatedNodeID")
    statuses = {str(n): status for n, status in enumerate(_STATUSES)}
    entries = []
    for line, cells in lines:
        if not cells[0].startswith("#"):
            row = dict(zip(columns, cells, strict=False))
            record = {name: row.get(name, "") for name in ("label", "desc")}
            record |= {name: row.get(key) or usual for name, (key, _, usual) in _FLAGS.items()}
            if (position := point_tables.position(line, row, "xyz")) is None:
                record[_STATUS] = statuses.get(row.get(_STATUS, ""), "undefined")
            entries.append((position, record))
    return _mesh(entries, _SIGNS[system], "scanner", system=system)


def _control_points(document: dict[str, Any]) -> Iterator[tuple[dict[str, Any], NDArray | None]]:
    """Each, with the factors from its position to RAS millimetres if it has one."""
    for markup in document["markups"]:
        unit = markup.get("coordinateUnits", "mm")
        if (unit := unit[0] if isinstance(unit, list) else unit) not in ("mm", "um"):
            raise ValueError(f"its unit is {unit}")
        signs = _SIGNS[_system(markup.get("coordinateSystem", "LPS"))]
        for point in markup.get("controlPoints", []):
            is_placed = point.get(_STATUS, "defined") == "defined" and point.get("position")
            yield point, signs / (1e3 if unit == "um" else 1) if is_placed else None


def _read_markups(path: Path) -> Mesh:
    if "markups" not in (document := read_json(path)):
        raise ValueError("it has no markups of 3D Slicer")
    entries: list[tuple[Position, Record]] = []
    for point, factors in _control_points(document):
        record = {"label": str(point.get("label", "")), "desc": str(point.get("description", ""))}
        record |= {x: str(int(point.get(key, usual))) for x, (_, key, usual) in _FLAGS.items()}
        if factors is None:
            entries.append((None, record | {_STATUS: str(point.get(_STATUS, "undefined"))}))
        else:
            entries.append((list(factors * np.reshape(point["position"], 3)), record))
    return _mesh(entries, _SIGNS["RAS"], "scanner", markups=json.dumps(document))


def _read_csv(path: Path) -> Mesh:
    axes, entries = point_tables.read(path)
    system = point_tables.AXES[axes]
    return _mesh(entries, _SIGNS[system], None, system=system, axes=axes)


def write(path: Path, kind: str, mesh: Mesh) -> None:
    """A point that is not placed keeps its row, and gets no coordinates."""
    if kind != "csv" and mesh.frame == "tkr":
        raise ValueError("3D Slicer's points are in scanner RAS; give --output-frame scanner")
    placed = mesh.records or [{"label": str(n + 1)} for n in range(len(mesh.points))]
    records = dict(sorted((dict(zip(mesh.places, placed, strict=True)) | mesh.unplaced).items()))
    if kind == "markups":
        path.write_text(json.dumps(_markups(mesh, records), indent=2) + "\n", "utf-8")
        return
    system = mesh.notes.get("system", "RAS")
    axes = "xyz" if kind == "fcsv" else mesh.notes.get("axes", "xyz" if system == "RAS" else "lps")
    # As text, since the writer would round a float to five digits.
    cells = {n: ["", "", ""] for n in mesh.unplaced}
    cells |= zip(mesh.places, (_SIGNS[system] * mesh.points).round(6).astype(str), strict=True)
    rows = [dict(zip(axes[:3], cells[n], strict=True)) | record for n, record in records.items()]
    if kind == "csv":
        write_table(path, rows)
        return
    write_table(
        path,
        [_fcsv_row(n, row, mesh) for n, row in enumerate(rows)],
        preamble=f"# Markups fiducial file version = 4.11\n# CoordinateSystem = {system}\n"
        f"# columns = {_FCSV}\n",
    )


def _fcsv_row(n: int, row: Record, mesh: Mesh) -> dict[str, Any]:
    cells: dict[str, Any] = dict.fromkeys(_FCSV.split(","), "")
    cells |= {"id": n + 1, "ow": 0, "ox": 0, "oy": 0, "oz": 1, "desc": _description(row)}
    cells |= {name: row.get(name, "") for name in (*"xyz", "label")}
    cells |= {key: int(_is_set(row, name)) for name, (key, _, _) in _FLAGS.items()}
    if mesh.unplaced:
        cells |= {_STATUS: _STATUSES.index(_status(mesh, n)), "autoCreated": 0}
    return cells


def _description(record: Record) -> str:
    return record.get("desc") or record.get("description", "")


def _is_set(record: Record, flag: str) -> bool:
    return (record.get(flag) or _FLAGS[flag][2]).lower() not in ("0", "false", "no")


def _status(mesh: Mesh, n: int) -> str:
    """Slicer's word for the state of the file's point `n`."""
    if n not in mesh.unplaced:
        return "defined"
    return "missing" if mesh.unplaced[n].get(_STATUS) == "missing" else "undefined"


def _markups(mesh: Mesh, records: dict[int, Record]) -> dict[str, Any]:
    """The input's own document, if it had one, with its curves and its styles."""
    own = [
        {"label": record.get("label", ""), "description": _description(record)}
        | {"position": [0, 0, 0], _STATUS: _status(mesh, n)}
        | {key: _is_set(record, name) for name, (_, key, _) in _FLAGS.items()}
        for n, record in records.items()
    ]
    markup = {"type": "Fiducial", "coordinateSystem": mesh.notes.get("system", "RAS")}
    document = {"@schema": _SCHEMA, "markups": [markup | {"controlPoints": own}]}
    document = json.loads(mesh.notes.get("markups") or json.dumps(document))
    if any(x.get("type") in ("ROI", "Plane") for x in document["markups"]):
        raise ValueError("a box or a plane does not stay one under a map")
    placed = [(entry, x) for entry, x in _control_points(document) if x is not None]
    for (entry, factors), point in zip(placed, mesh.points, strict=True):
        entry["position"] = (point / factors).round(6).tolist()
    return document

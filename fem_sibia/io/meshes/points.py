"""Named points: 3D Slicer's .fcsv and .mrk.json, and CSV. A result keeps its input's axes."""

import csv
import json
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.io.text import read_json, read_text
from fem_sibia.meshing.mesh import Block, Frame, Mesh

KINDS = {".fcsv": "fcsv", ".json": "markups", ".csv": "csv", ".tsv": "csv"}
_SIGNS = {"RAS": np.array([1, 1, 1]), "LPS": np.array([-1, -1, 1])}
_FCSV = ["id", "x", "y", "z", "ow", "ox", "oy", "oz", "vis", "sel", "lock", "label", "desc"]
_FCSV_USUAL = {"ow": 0, "ox": 0, "oy": 0, "oz": 1, "vis": 1, "sel": 1, "lock": 0}
_AXES = {"ras": "RAS", "lps": "LPS", "xyzt": "LPS", "xyz": "RAS"}
"""By the headings of a CSV. Those with a t are ANTs's."""
_NAMES = ("label", "name", "landmark", "id")
_SCHEMA = (
    "https://raw.githubusercontent.com/slicer/slicer/master/Modules/Loadable/Markups/Resources/"
    "Schema/markups-schema-v1.0.0.json#"
)


def read(path: Path, kind: str) -> Mesh:
    return {"fcsv": _read_fcsv, "markups": _read_markups, "csv": _read_csv}[kind](path)


def _mesh(points: Any, records: list[dict[str, str]], frame: Frame | None, **notes: str) -> Mesh:
    if not records:
        raise ValueError("it has no point")
    cells = [Block("vertex", np.arange(len(records))[:, None])]
    return Mesh(np.array(points, float), cells, frame=frame, notes=notes, records=records)


def _system(said: object) -> str:
    if (system := {"0": "RAS", "1": "LPS"}.get(str(said), str(said).upper())) not in _SIGNS:
        raise ValueError(f"its coordinate system is {said}, and not RAS or LPS")
    return system


def _position(row: dict[str, str], axes: str) -> list[float]:
    try:
        return [float(row[axis].replace(",", ".")) for axis in axes]
    except (KeyError, ValueError):
        raise ValueError(f"the row {', '.join(row.values())} has no three coordinates") from None


def _read_fcsv(path: Path) -> Mesh:
    lines = read_text(path).splitlines()
    pairs = (re.match(r"#\s*(\w+)\s*=\s*(.*?)\s*$", line) for line in lines)
    said = {pair[1].lower(): pair[2] for pair in pairs if pair}
    system = _system(said.get("coordinatesystem", "RAS"))
    columns = said["columns"].split(",") if "columns" in said else _FCSV
    body = csv.reader(line for line in lines if line.strip() and not line.startswith("#"))
    rows = [dict(zip(columns, cells, strict=False)) for cells in body]
    points = [_SIGNS[system] * _position(row, "xyz") for row in rows]
    kept = [{name: row.get(name, "") for name in ("label", "desc")} for row in rows]
    return _mesh(points, kept, "scanner", system=system)


def _placed(document: dict[str, Any]) -> list[tuple[dict[str, Any], NDArray]]:
    """Each control point that has a position, and the factors from that to RAS millimetres."""
    found = []
    for markup in document["markups"]:
        unit = markup.get("coordinateUnits", "mm")
        if (unit := unit[0] if isinstance(unit, list) else unit) not in ("mm", "um"):
            raise ValueError(f"its unit is {unit}")
        factors = _SIGNS[_system(markup.get("coordinateSystem", "LPS"))] / (
            1e3 if unit == "um" else 1
        )
        own = markup.get("controlPoints", [])
        found += [(x, factors) for x in own if x.get("positionStatus", "defined") == "defined"]
    return found


def _read_markups(path: Path) -> Mesh:
    if "markups" not in (document := read_json(path)):
        raise ValueError("it has no markups of 3D Slicer")
    placed = _placed(document)
    points = [factors * x["position"] for x, factors in placed]
    kept = [{"label": x.get("label", ""), "desc": x.get("description", "")} for x, _ in placed]
    return _mesh(points, kept, "scanner", markups=json.dumps(document))


def _read_csv(path: Path) -> Mesh:
    lines = [line for line in read_text(path).splitlines() if line.strip() and line[0] != "#"]
    delimiter = next((x for x in "\t;" if x in "".join(lines[-1:])), ",")
    table = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter)]
    for n, cells in enumerate(table):
        plain = [re.sub(r"[\s_(\[]*mm[)\]]?$", "", cell.lower()) for cell in cells]
        if axes := next((x for x in _AXES if set(x) <= set(plain)), ""):
            name = next((x for x in _NAMES if x in plain), None)
            pairs = zip(plain, cells, strict=True)
            columns = ["label" if x == name else x if x in set(axes) else own for x, own in pairs]
            table = table[n + 1 :]
            break
    else:
        axes, width = "xyz", len(table[0]) if table else 0
        if width != 3 and not (width == 4 and re.search(r"[^\W\d_eE]", table[0][0])):
            raise ValueError("it has no header with x, y and z")
        columns = ["label", *axes][-width:]
    if any(len(cells) != len(columns) for cells in table):
        raise ValueError("its rows differ in length")
    rows = [dict(zip(columns, cells, strict=True)) for cells in table]
    points = [_SIGNS[_AXES[axes]] * _position(row, axes[:3]) for row in rows]
    kept = [{name: x for name, x in row.items() if name not in set(axes[:3])} for row in rows]
    return _mesh(points, kept, None, system=_AXES[axes], axes=axes)


def write(path: Path, kind: str, mesh: Mesh) -> None:
    if kind != "csv" and mesh.frame == "tkr":
        raise ValueError("3D Slicer's points are in scanner RAS; give --output-frame scanner")
    records = mesh.records or [{"label": str(n + 1)} for n in range(len(mesh.points))]
    if kind == "markups":
        path.write_text(json.dumps(_markups(mesh, records), indent=2) + "\n", "utf-8")
        return
    system = mesh.notes.get("system", "RAS")
    axes = "xyz" if kind == "fcsv" else mesh.notes.get("axes", "xyz" if system == "RAS" else "lps")
    places = [dict(zip(axes, x, strict=False)) for x in (_SIGNS[system] * mesh.points).round(6)]
    rows: list[dict[str, Any]] = [place | own for place, own in zip(places, records, strict=True)]
    with path.open("w", encoding="utf-8", newline="") as stream:
        if kind == "fcsv":
            stream.write(f"# Markups fiducial file version = 4.11\n# CoordinateSystem = {system}\n")
            stream.write(f"# columns = {','.join(_FCSV)},associatedNodeID\n")
            table = csv.DictWriter(stream, [*_FCSV, "node"], "", "ignore", lineterminator="\n")
            rows = [_FCSV_USUAL | row | {"id": n} for n, row in enumerate(rows, 1)]
        else:
            table = csv.DictWriter(stream, list(rows[0]), delimiter=",\t"[path.suffix == ".tsv"])
            table.writeheader()
        table.writerows(rows)


def _markups(mesh: Mesh, records: list[dict[str, str]]) -> dict[str, Any]:
    """The input's own document, if it had one, with its curves and its styles."""
    own = [{"label": x.get("label", ""), "description": x.get("desc", "")} for x in records]
    markup = {"type": "Fiducial", "coordinateSystem": mesh.notes.get("system", "RAS")}
    document = {"@schema": _SCHEMA, "markups": [markup | {"controlPoints": own}]}
    document = json.loads(mesh.notes.get("markups") or json.dumps(document))
    if any(x.get("type") in ("ROI", "Plane") for x in document["markups"]):
        raise ValueError("a box or a plane does not stay one under a map")
    for (entry, factors), point in zip(_placed(document), mesh.points, strict=True):
        entry["position"] = (point / factors).round(6).tolist()
    return document

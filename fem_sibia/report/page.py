"""report.html: a page with no script and no link to anything outside it."""

import base64
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from pathlib import PurePath
from typing import Any

from numpy.typing import NDArray

from fem_sibia.report import charts
from fem_sibia.report.slices import Picture

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2330; background: #fff;
  max-width: 1560px; margin: 0 auto; padding: 1rem 1.5rem 3rem }
h1 { font-size: 1.6rem; margin: .3rem 0 }
h2 { font-size: 1.15rem; margin: 1.8rem 0 .6rem; border-bottom: 1px solid #d5dae2 }
.aside { color: #566070; margin: .3rem 0 .7rem }
.notes, .warnings { margin: .8rem 0; padding: .6rem 1rem .6rem 2rem; border-left: 4px solid }
.notes { background: #eaf2fc; border-color: #2563b0 }
.warnings { background: #fff3dc; border-color: #c77700 }
li, td, figcaption { overflow-wrap: anywhere }
.row { display: flex; flex-wrap: wrap; gap: 8px }
figure { margin: 0 }
.panel { display: grid; grid-template-rows: subgrid; grid-row: span 3; gap: 0;
  background: #000; color: #ddd; border-radius: 4px; font-size: 13px }
.panels { display: grid; grid-template-columns: repeat(auto-fit, minmax(230px, 1fr)); gap: 8px }
.panel figcaption { color: #fff; font-size: 15px; text-align: center; padding: 8px }
.panel img { width: 100%; max-width: 450px; justify-self: center }
.key { padding: 8px 18px 12px } .key p { margin: 6px 0 0; color: #aaa }
.bar { height: 10px } .ticks { display: flex; justify-content: space-between; margin-bottom: 4px }
.swatch { display: inline-block; width: 14px; height: 10px; margin-right: 7px }
.chart { width: 300px } .chart figcaption { font-weight: 600; padding-left: 56px }
svg text { font-size: 11px; fill: #566070; text-anchor: middle } svg .end { text-anchor: end }
svg .grid { stroke: #e3e7ed } svg circle { fill: #2563b0 }
svg polyline { fill: none; stroke: #2563b0; stroke-width: 1.6 }
.scroll { overflow: auto; max-height: 32rem; margin-top: .6rem }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: 2px 14px 2px 0; text-align: left; border-bottom: 1px solid #e9ecf1 }
thead th { position: sticky; top: 0; background: #fff } .scroll td { white-space: nowrap }
dl { columns: 24rem; column-gap: 2.5rem; margin: 0; font-size: 14px }
dl div { display: flex; justify-content: space-between; gap: 1rem; break-inside: avoid;
  border-bottom: 1px solid #e9ecf1; padding: 2px 0 }
dt { color: #566070 } dd { margin: 0; text-align: right; overflow-wrap: anywhere }
.wide dl { columns: auto } .wide dl div { justify-content: start } .wide dt { min-width: 11rem }
.wide dd { text-align: left }
@media print { .scroll { max-height: none } * { print-color-adjust: exact } }
"""


def compose(record: Mapping[str, Any], pictures: Sequence[Picture], focus: NDArray) -> str:
    record = _without_folders(record)
    title = escape(f"fem-sibia {record.get('command', '')}".strip())
    version = record.get("version")
    body = [
        f"<h1>{title}</h1>",
        '<p class="aside">This is research software, not a medical device. Do not use it for '
        f"diagnosis or treatment.{f' Version {_text(version)}.' if version else ''}</p>",
        _list("notes", record.get("notes") or []),
        _list("warnings", [f"Warning: {text}" for text in record.get("warnings") or []]),
        _section("Metrics", _pairs(record.get("metrics") or {})),
        _section("Slices", _slices(pictures, focus)),
        _section("Convergence", _convergence(record)),
    ]
    for name, rows in (record.get("tables") or {}).items():
        plots = charts.profiles(rows) if name.startswith("Profile") else []
        body.append(_section(name, _row(plots) + _table(rows)))
    body.append(_section("Settings", _pairs(record.get("settings") or {})))
    if inputs := _pairs(record.get("inputs") or {}):
        body.append(_section("Inputs", f'<div class="wide">{inputs}</div>'))
    head = (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title><style>{_STYLE}</style></head><body>"
    )
    return "\n".join([head, *filter(None, body), "</body></html>\n"])


def _without_folders(record: Mapping[str, Any]) -> dict[str, Any]:
    """The page gets passed on, and the folders of the inputs may name a patient."""
    inputs, warnings = record.get("inputs") or {}, record.get("warnings") or []
    folders = {PurePath(file["path"]).parent for files in inputs.values() for file in files}
    for folder in sorted(folders, key=lambda folder: -len(str(folder))):
        if folder.is_absolute() and folder.name:
            warnings = [
                w.replace(f"{folder}/", "").replace(f"{folder}:", "inputs:") for w in warnings
            ]
    inputs = {
        role: [file | {"path": PurePath(file["path"]).name} for file in files]
        for role, files in inputs.items()
    }
    return {**record, "inputs": inputs, "warnings": warnings}


def _text(value: object) -> str:
    """A value as escaped text. All that comes from a record passes through `escape`."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"
    if isinstance(value, list | tuple):
        return ", ".join(f"({_text(v)})" if isinstance(v, list) else _text(v) for v in value)
    return "–" if value is None else escape(str(value))


def _section(title: str, content: str) -> str:
    return f"<h2>{escape(title)}</h2>\n{content}" if content else ""


def _list(kind: str, sentences: Iterable[str]) -> str:
    items = "".join(f"<li>{_text(sentence)}</li>" for sentence in sentences)
    return f'<ul class="{kind}">{items}</ul>' if items else ""


def _row(figures: Sequence[str]) -> str:
    return f'<div class="row">{"".join(figures)}</div>' if figures else ""


def _flatten(value: object, name: str = "") -> Iterator[tuple[str, object]]:
    if isinstance(value, Mapping):
        for key, inner in value.items():
            yield from _flatten(inner, f"{name} {key}".strip())
    elif isinstance(value, list) and any(isinstance(inner, Mapping) for inner in value):
        for number, inner in enumerate(value, 1):
            yield from _flatten(inner, f"{name} {number}" if len(value) > 1 else name)
    else:
        yield name, value


def _pairs(values: object) -> str:
    items = [f"<div><dt>{_text(k)}</dt><dd>{_text(v)}</dd></div>" for k, v in _flatten(values)]
    return f"<dl>{''.join(items)}</dl>" if items else ""


def _table(rows: charts.Rows) -> str:
    names = charts.columns(rows)
    if not names:
        return ""
    head = "".join(f"<th>{_text(name)}</th>" for name in names)
    cells = ("".join(f"<td>{_text(row.get(name))}</td>" for name in names) for row in rows)
    body = "\n".join(f"<tr>{line}</tr>" for line in cells)
    return f'<div class="scroll"><table><thead><tr>{head}</tr></thead>{body}</table></div>'


def _convergence(record: Mapping[str, Any]) -> str:
    rows, stopped = record.get("history") or [], record.get("stopped")
    reason = f"<p>Stopped: {_text(stopped)}</p>" if stopped else ""
    return reason + _row(charts.history(rows)) + _table(rows)


def _slices(pictures: Sequence[Picture], focus: NDArray) -> str:
    if not pictures:
        return ""
    point = _text(focus.round(1).tolist())
    return (
        f'<p class="aside">Axial, coronal and sagittal planes through ({point}) '
        "mm in scanner RAS. The subject's left (L) is on the left; P is posterior and A anterior."
        f'</p><div class="panels">{"".join(map(_panel, pictures))}</div>'
    )


def _panel(picture: Picture) -> str:
    stream = io.BytesIO()
    picture.pixels.save(stream, "JPEG", quality=95, subsampling=0)
    key = []
    if picture.scale is not None:
        stops = ", ".join(f"rgb{colour}" for colour in picture.scale.colours)
        ticks = "".join(f"<span>{tick}</span>" for tick in picture.scale.ticks)
        key.append(f'<div class="bar" style="background: linear-gradient(90deg, {stops})"></div>')
        key.append(f'<div class="ticks">{ticks}</div>')
    for label, colour in picture.legend.items():
        swatch = f'<span class="swatch" style="background: rgb{colour}"></span>'
        key.append(f"<div>{swatch}{escape(label)}</div>")
    if picture.panel.caption:
        key.append(f"<p>{escape(picture.panel.caption)}</p>")
    title, data = escape(picture.panel.title), base64.b64encode(stream.getvalue()).decode()
    return (
        f'<figure class="panel"><figcaption>{title}</figcaption>'
        f'<img alt="{title}" src="data:image/jpeg;base64,{data}">'
        f'<div class="key">{"".join(key)}</div></figure>'
    )

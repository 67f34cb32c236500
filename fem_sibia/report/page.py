"""report.html: a page that needs and loads nothing outside itself."""

import base64
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from importlib.resources import files
from typing import Any

import PIL.Image
from numpy.typing import NDArray

from fem_sibia.report import charts, summary
from fem_sibia.report.privacy import shareable
from fem_sibia.report.slices import Picture
from fem_sibia.report.viewer import SCRIPT_HASH, Viewer
from fem_sibia.runtime.version import VERSION

_POLICY = (
    f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src '{SCRIPT_HASH}'"
)
_STYLE = files(__package__).joinpath("page.css").read_text("utf-8")


def compose(
    record: Mapping[str, Any], pictures: Sequence[Picture], focus: NDArray, viewer: Viewer | None
) -> str:
    record = shareable(record)
    metrics, still = record.get("metrics") or {}, _slices(pictures, focus)
    doubts = items("warnings", record.get("warnings") or []) + items(
        "notes", record.get("notes") or []
    )
    body = [
        _section("What was found", items("found", summary.sentences(record))),
        _section("What to distrust", doubts),
        _section("Slices", viewer.html(focus) if viewer else still),
        _section("Figures", figures(metrics)),
        _folded("Still pictures", still if viewer else ""),
        _folded("All metrics, by their names in result.json", _pairs(metrics)),
        _folded("Convergence", _convergence(record)),
    ]
    for name, rows in (record.get("tables") or {}).items():
        plots = charts.profiles(rows) if name.startswith("Profile") else []
        body.append(_folded(name, _row(plots) + _table(rows)))
    body.append(_folded("Settings", _pairs(record.get("settings") or {})))
    if inputs := _pairs(record.get("inputs") or {}):
        body.append(_folded("Inputs", f'<div class="wide">{inputs}</div>'))
    return document(record.get("command", ""), body)


def document(command: str, body: Sequence[str]) -> str:
    title = escape(f"fem-sibia {command}".strip())
    head = (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>"
        '<p class="aside">This is research software, not a medical device. Do not use it for '
        f"diagnosis or treatment. Version {VERSION}.</p>"
    )
    return "\n".join([head, *filter(None, body), "</body></html>\n"])


def figures(metrics: Mapping[str, Any]) -> str:
    """Those that have a name, with their units and intervals."""
    named = {}
    for key, (name, unit) in summary.NAMES.items():
        if key in metrics:
            ends = metrics.get("intervals", {}).get(key)
            interval = f" ({ends[0]:.3g} to {ends[1]:.3g})" if ends else ""
            named[name] = f"{metrics[key]:.3g} {unit}{interval}"
    return _pairs(named)


def jpeg(picture: PIL.Image.Image, quality: int) -> str:
    """As a URL."""
    stream = io.BytesIO()
    picture.save(stream, "JPEG", quality=quality, subsampling=0)
    return f"data:image/jpeg;base64,{base64.b64encode(stream.getvalue()).decode()}"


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


def _folded(title: str, content: str) -> str:
    return f"<details><summary>{escape(title)}</summary>\n{content}</details>" if content else ""


def items(kind: str, sentences: Iterable[str]) -> str:
    listed = "".join(f"<li>{_text(sentence)}</li>" for sentence in sentences)
    return f'<ul class="{kind}">{listed}</ul>' if listed else ""


def _row(parts: Sequence[str]) -> str:
    return f'<div class="row">{"".join(parts)}</div>' if parts else ""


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
    rows = [f"<div><dt>{_text(k)}</dt><dd>{_text(v)}</dd></div>" for k, v in _flatten(values)]
    return f"<dl>{''.join(rows)}</dl>" if rows else ""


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
    title = escape(picture.panel.title)
    return (
        f'<figure class="panel"><figcaption>{title}</figcaption>'
        f'<img alt="{title}" src="{jpeg(picture.pixels, 90)}">'
        f'<div class="key">{"".join(key)}</div></figure>'
    )

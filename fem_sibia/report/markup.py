"""The parts of a page. All that comes from a record passes through `text`."""

import base64
import hashlib
import io
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from importlib.resources import files
from typing import Any
from urllib.parse import quote

import PIL.Image

from fem_sibia.report import charts
from fem_sibia.report.colours import Ink, Ramp
from fem_sibia.report.numbers import number
from fem_sibia.runtime.version import VERSION

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_NUMBER = r"[-+−]?\d+(?:\.\d+)?"
_WHOLE = re.compile(
    rf"\({_NUMBER}(?:, {_NUMBER}){{2}}\)(?: mm\b)?"
    r"|\b\d{4}-\d\d-\d\d\b"
    rf"|(?<![\w#.]){_NUMBER}(?:e-\d+)?(?: to {_NUMBER})?(?: (?:mL|mm²|mm|voxels)(?!\w))?"
)
"""A point, a date, or a number or a range with its unit, which no line may break."""
_WAY_BACK = b'<nav id="back">%s</nav>'
_TERMS = {
    "GTV": "the gross tumor volume, which the scan shows",
    "CTV": "the clinical target volume, which adds the tissue that may hold tumor cells",
    "PTV": "the planning target volume, which adds a margin for errors in positioning",
}
_EXPONENT = re.compile(r"(?<![\w.])\d(?:\.\d+)?e\+0[0-8]\b")


def document(command: str, mark: str, body: Sequence[str], scripts: Sequence[str] = ()) -> str:
    """`mark` tells the page from others and names nobody. page.js adds the folder's name."""
    script = "".join(map(_source, ("page.js", *scripts)))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"{_POLICY}; script-src 'sha256-{digest}'"
    title = escape(" · ".join(filter(None, (f"fem-sibia {command}".strip(), mark))))
    head = (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title><style>{_source('page.css')}</style></head><body>"
        f"<header>{(_WAY_BACK % b'').decode()}"
        f'<h1><span id="whose" data-command="{escape(command)}"></span> '
        f'<span class="what">{title}</span></h1>'
        '<p class="aside">This is research software, not a medical device. Do not use it for '
        f"diagnosis or treatment. Version {VERSION}.</p>{_terms(body)}</header>"
    )
    return "\n".join([head, *filter(None, body), f"<script>{script}</script></body></html>\n"])


def _terms(body: Sequence[str]) -> str:
    """Spell out the abbreviations that a page uses. Its pictures may hold any letters."""
    used = [x for x in _TERMS if any(re.search(rf"[ >]{x}\b", part) for part in body)]
    return aside(" ".join(f"The {x} is {_TERMS[x]}." for x in used))


def with_way_back(page: bytes, path: str, words: str) -> bytes:
    """A finished page, with a link to the page that leads to it."""
    own = _WAY_BACK % link(path, f"← {words}").encode()
    return re.sub(_WAY_BACK % b".*?", lambda _: own, page, count=1)


def _source(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")


def text(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        return ", ".join(f"({text(v)})" if isinstance(v, list) else text(v) for v in value)
    if value is None:
        return "–"
    words = number(value, 4) if isinstance(value, float) else str(value)
    words = escape(_EXPONENT.sub(lambda found: number(float(found[0])), words), quote=False)
    # A browser breaks a line only at a space or after a minus.
    return _WHOLE.sub(
        lambda found: f"<data>{found[0]}</data>" if re.search("[ -]", found[0]) else found[0], words
    )


def data(name: str, content: object) -> str:
    """For a script to read."""
    safe = json.dumps(content).replace("<", "\\u003c")
    return f'<script type="application/json" id="{name}">{safe}</script>'


def address(picture: PIL.Image.Image, kind: str, **options: Any) -> str:
    """A URL that holds the picture."""
    stream = io.BytesIO()
    picture.save(stream, kind, **options)
    return f"data:image/{kind};base64,{base64.b64encode(stream.getvalue()).decode()}"


def link(path: str, words: str) -> str:
    """To a file beside the page."""
    return f'<a href="{quote(path, errors="surrogateescape")}">{escape(words)}</a>'


def links(paths: Mapping[str, str]) -> str:
    """`paths` go by their words."""
    return f"<nav>{' '.join(link(x, words) for words, x in paths.items())}</nav>" if paths else ""


def section(title: str, content: str) -> str:
    return f"<section><h2>{escape(title)}</h2>\n{content}</section>" if content else ""


def folded(title: str, content: str) -> str:
    return f"<details><summary>{escape(title)}</summary>\n{content}</details>" if content else ""


def aside(words: str) -> str:
    return f'<p class="aside">{text(words)}</p>' if words else ""


def items(kind: str, sentences: Iterable[str]) -> str:
    listed = "".join(f"<li>{text(sentence)}</li>" for sentence in sentences)
    return f'<ul class="{kind}">{listed}</ul>' if listed else ""


def row(parts: Sequence[str]) -> str:
    return f'<div class="row">{"".join(parts)}</div>' if parts else ""


def pairs(values: object) -> str:
    rows = [f"<div><dt>{text(k)}</dt><dd>{text(v)}</dd></div>" for k, v in _flatten(values)]
    return f"<dl>{''.join(rows)}</dl>" if rows else ""


def _flatten(value: object, name: str = "") -> Iterator[tuple[str, object]]:
    if isinstance(value, Mapping):
        for key, inner in value.items():
            yield from _flatten(inner, f"{name} {key}".strip())
    elif isinstance(value, list) and any(isinstance(inner, Mapping) for inner in value):
        for n, inner in enumerate(value, 1):
            yield from _flatten(inner, f"{name} {n}" if len(value) > 1 else name)
    else:
        yield name, value


def table(rows: charts.Rows) -> str:
    names = charts.columns(rows)
    if not names:
        return ""
    head = "".join(f"<th>{text(name)}</th>" for name in names)
    cells = ("".join(f"<td>{text(row.get(name))}</td>" for name in names) for row in rows)
    body = "\n".join(f"<tr>{line}</tr>" for line in cells)
    return f'<div class="scroll"><table><thead><tr>{head}</tr></thead>{body}</table></div>'


def swatch(paint: Ink | Ramp) -> str:
    """A piece of an outline, or of a scale."""
    if isinstance(paint, Ink):
        line = f"{round(paint.width)}px {'dashed' if paint.dashed else 'solid'}"
        return f'<span class="line" style="border-top: {line} rgb{paint.colour}"></span>'
    stops = ", ".join(f"rgb{colour}" for colour in (paint * 2 if len(paint) == 1 else paint))
    return f'<span class="ramp" style="background: linear-gradient(90deg, {stops})"></span>'

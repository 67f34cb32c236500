"""report.html: a page that needs and loads nothing outside itself."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from numpy.typing import NDArray

from fem_sibia.report import charts, markup, summary, timeline
from fem_sibia.report.markup import aside, folded, items, pairs, row, section, table
from fem_sibia.report.privacy import shareable
from fem_sibia.report.slices import Picture

_OWN = ("scan", "t1", "patient", "fixed", "tumor")
"""The roles of the input that says whose run it is."""


def compose(
    record: Mapping[str, Any],
    pictures: Sequence[Picture],
    focus: NDArray,
    viewer: str,
    tables: Mapping[str, charts.Rows],
    links: Mapping[str, str],
) -> str:
    record = shareable(record)
    metrics = record.get("metrics") or {}
    found, model = summary.findings(record)
    first, second = items("found", found), items("found", model)
    ranges = aside(summary.ranges(metrics))
    first, second = (first, second + ranges) if model else (first + ranges, second)
    doubts = items("warnings", record.get("warnings") or [])
    doubts = section("What to distrust", doubts + items("notes", record.get("notes") or []))
    body = [
        markup.links(links),
        _beside(section("What was found", first), doubts),
        _beside(
            section("The volume over time", timeline.chart(record)),
            section("Visits and treatments", table(timeline.rows(record))),
        ),
        viewer,
        *(section(name, table(rows)) for name, rows in tables.items()),
        section("What the model says", second),
        section("Figures", pairs(summary.figures(metrics))),
        section("Still pictures", _stills(pictures, focus)),
        folded("All metrics, by their names in result.json", pairs(metrics)),
        folded("Convergence", _convergence(record)),
    ]
    for name, rows in (record.get("tables") or {}).items():
        plots = charts.profiles(rows) if name.startswith("Profile") else []
        body.append(folded(name, row(plots) + table(rows)))
    body.append(folded("Settings", pairs(record["settings"])))
    if inputs := pairs(record["inputs"]):
        body.append(folded("Inputs", f'<div class="wide">{inputs}</div>'))
    scripts = ["viewer.js"] * bool(viewer)
    return markup.document(record.get("command", ""), mark(record), body, scripts)


def _beside(*sections: str) -> str:
    return f'<div class="opening">{"".join(sections)}</div>' if any(sections) else ""


def mark(record: Mapping[str, Any]) -> str:
    """The start of the scan's checksum, which stays with a page that is moved."""
    inputs = record.get("inputs") or {}
    return next(
        (f"{role} {inputs[role][0]['sha256'][:8]}" for role in _OWN if inputs.get(role)), ""
    )


def _convergence(record: Mapping[str, Any]) -> str:
    rows, stopped = record.get("history") or [], record.get("stopped")
    reason = f"<p>Stopped: {markup.text(stopped)}</p>" if stopped else ""
    return reason + row(charts.history(rows)) + table(rows)


def _stills(pictures: Sequence[Picture], focus: NDArray) -> str:
    if not pictures:
        return ""
    where = (
        f"Axial, coronal and sagittal planes through {summary.point(focus)} mm in scanner RAS. "
        "The patient's left (L) is on the left; P is posterior and A anterior."
    )
    return f'{aside(where)}<div class="panels">{"".join(map(_panel, pictures))}</div>'


def _panel(picture: Picture) -> str:
    key = []
    if picture.scale is not None:
        ticks = "".join(f"<span>{escape(tick)}</span>" for tick in picture.scale.ticks)
        key.append(f'<div class="bar">{markup.swatch(picture.scale.colours)}</div>')
        key.append(f'<div class="ticks">{ticks}</div>')
    key += [f"<div>{markup.swatch(x)}{escape(name)}</div>" for name, x in picture.legend.items()]
    if picture.panel.caption:
        key.append(f"<p>{markup.text(picture.panel.caption)}</p>")
    title = escape(picture.panel.title)
    source = markup.address(picture.pixels, "jpeg", quality=90, subsampling=0)
    return (
        f'<figure class="panel"><figcaption>{title}</figcaption><img alt="{title}" src="{source}">'
        f'<div class="key">{"".join(key)}</div></figure>'
    )

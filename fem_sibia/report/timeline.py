"""A forecast over time: the chart of its volume, and the table of its visits and treatments."""

from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import Any

from fem_sibia.report.charts import Axis, Rows, frame
from fem_sibia.report.forecast import monthly
from fem_sibia.report.numbers import amount

_PLOT = _LEFT, _RIGHT, _TOP, _BOTTOM = 56, 620, 26, 264
_LETTER = 7
"""The width of a letter of the chart, in pixels."""
_HEADROOM = 1.25
"""The factor by which the steady scenario may stretch the axis."""


def rows(record: Mapping[str, Any]) -> Rows:
    """The visits, the treatments and the forecast, in the order of time."""
    found, before = [], None
    for event in record.get("timeline") or ():
        when = " to ".join(dict.fromkeys([event["when"], event.get("until", event["when"])]))
        row = {"When": when, "What": _what(event), "Tumor, mL": "", "Change, mL a month": ""}
        if "ml" in event:
            row["Tumor, mL"] = amount(event["ml"], "mL")
            if before:
                change, days = (event[x] - before[x] for x in ("ml", "day"))
                row["Change, mL a month"] = monthly(change, days)
            before = event
        found.append(row)
    return found


def _what(event: Mapping[str, Any]) -> str:
    if not (count := event.get("fractions")):
        return event["kind"]
    dose = f"{event['gray']:g} Gy" if event["gray"] else "a dose image"
    return f"{event['kind']}, {dose} in {count} fraction{'s' * (count > 1)}"


def chart(record: Mapping[str, Any]) -> str:
    """The volume against time. It is empty for a run that is no forecast."""
    if not (events := record.get("timeline")):
        return ""
    curve = record["volumes"]
    *visits, last = measured = [x for x in events if "ml" in x]
    highest = max(row[x] or 0 for row in curve for x in ("model_ml", "high_ml", "observed_ml"))
    steady = max(row.get("steady_ml") or 0 for row in curve)
    across = Axis([0, last["day"]], _LEFT, _RIGHT, log=False)
    up = Axis([0.0, highest, min(steady, _HEADROOM * highest)], _BOTTOM, _TOP, log=False)

    def line(column: str) -> list[str]:
        return [f"{across(x['day'])},{up(x[column])}" for x in curve if x.get(column) is not None]

    start = f"{across(visits[-1]['day'])},{up(visits[-1]['ml'])}"
    band = [start, *line("low_ml"), *line("high_ml")[::-1]]
    middle = (_TOP + _BOTTOM) // 2
    parts = [
        frame(across, up, _PLOT, "", _ticks(measured, across)),
        f'<text transform="translate(14 {middle}) rotate(-90)">visible tumor, mL</text>',
        *_courses(record["treatments"], across, last["day"]),
        f'<polygon class="band" points="{" ".join(band)}"/>',
        f'<polyline points="{" ".join(line("model_ml"))}"/>',
        *(_dot(x, across, up) for x in measured),
    ]
    caption = "The dots are the visits, and the line is the model. The ring is the forecast, and "
    caption += "the band is its 90% range."
    if steady:
        # An inner svg cuts off what leaves it.
        size = f"640 {_BOTTOM - _TOP}"
        parts.append(
            f'<svg y="{_TOP}" width="640" height="{_BOTTOM - _TOP}" viewBox="0 {_TOP} {size}">'
            f'<polyline class="steady" points="{" ".join([start, *line("steady_ml")])}"/></svg>'
        )
        caption += " The dashed line is the scenario in which the fitted rates go on"
        beyond = f"; it leaves the chart on its way to {amount(steady, 'mL')} mL"
        caption += beyond * (up(steady) < _TOP) + "."
    return (
        '<figure class="chart broad"><svg viewBox="0 0 640 286" role="img" aria-label="The volume '
        f'of the tumor over time">{"".join(parts)}</svg><figcaption>{caption}</figcaption></figure>'
    )


def _ticks(events: Sequence[Mapping[str, Any]], across: Axis) -> dict[float, str]:
    """The dates that have room, with the forecast's and the first visit's before the others."""
    ticks: dict[float, str] = {}
    room = _LETTER * max(len(x["when"]) for x in events)
    for event in (events[-1], events[0], *events[-2:0:-1]):
        if all(abs(across(event["day"]) - across(day)) > room for day in ticks):
            ticks[event["day"]] = event["when"]
    return ticks


def _courses(treatments: Rows, across: Axis, end: float) -> Iterator[str]:
    """A stripe for each treatment, with its name on whichever of two lines has room for it."""
    taken = [0.0, 0.0]
    for course in (x for x in treatments if x["end"] >= 0 and x["start"] < end):
        start, stop = across(max(course["start"], 0)), across(min(course["end"], end))
        box = f'x="{start}" y="{_TOP}" width="{max(stop - start, 2):.1f}" height="{_BOTTOM - _TOP}"'
        yield f'<rect class="course" {box}/>'
        half = _LETTER * len(course["kind"]) / 2
        middle = min((start + stop) / 2, 640 - half)
        if free := [n for n, edge in enumerate(taken) if edge < middle - half]:
            taken[free[0]] = middle + half
            level = _TOP - 4 - 11 * free[0]
            yield f'<text x="{middle}" y="{level}">{escape(course["kind"])}</text>'


def _dot(event: Mapping[str, Any], across: Axis, up: Axis) -> str:
    place = f'cx="{across(event["day"])}" cy="{up(event["ml"])}"'
    return f'<circle class="{escape(event["kind"])}" {place} r="4.5"/>'

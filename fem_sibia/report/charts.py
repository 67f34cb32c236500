"""Line charts of a convergence history and of misfit profiles, as inline SVG."""

import math
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from fem_sibia.report.numbers import number

Rows = Sequence[Mapping[str, Any]]

_WIDTH, _HEIGHT = 300, 170
_LEFT, _RIGHT, _TOP, _BOTTOM = 56, 286, 10, 134
_COUNTERS = {"iteration", "stage", "step", "level"}


def columns(rows: Rows) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row))


def history(rows: Rows) -> list[str]:
    """One chart for each numeric column that varies, against the counter or the row number."""
    label, steps = "row of the table", list(range(1, len(rows) + 1))
    for name in columns(rows):
        values = [row[name] for row in rows if _is_number(row.get(name))]
        if name in _COUNTERS and len(values) == len(rows) and values == sorted(set(values)):
            label, steps = name, values
            break
    charts = []
    for name in columns(rows):
        points = [(x, row.get(name)) for x, row in zip(steps, rows, strict=True)]
        numeric = [(x, y) for x, y in points if y is not None and _is_number(y)]
        if name not in _COUNTERS and len({y for _, y in numeric}) > 1:
            charts.append(_chart(name, label, numeric, log_x=False))
    return charts


def profiles(rows: Rows) -> list[str]:
    """The last column against each other one that varies, for each value of "parameter"."""
    if not rows:
        return []
    *others, last = columns(rows)
    charts = []
    for group in dict.fromkeys(row.get("parameter") for row in rows):
        members = [r for r in rows if r.get("parameter") == group and _is_number(r.get(last))]
        for name in others:
            points = sorted((r[name], r[last]) for r in members if _is_number(r.get(name)))
            if len({x for x, _ in points}) > 1:
                label = name if group is None else f"{group}: {name}"
                log_x = points[0][0] > 0 and points[-1][0] >= 4 * points[0][0]
                charts.append(_chart(last, label, points, log_x=log_x))
    return charts


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


class Axis:
    """Places values between two pixel positions, and chooses round ticks."""

    def __init__(self, values: Sequence[float], start: int, end: int, *, log: bool) -> None:
        self._start, self._end, self._log = start, end, log
        low, high = self._scaled(min(values)), self._scaled(max(values))
        pad = 0.05 * (high - low) or 0.05 * abs(high) or 1
        self._low, self._high = low - pad, high + pad
        self._whole = all(isinstance(value, int) for value in values)

    def _scaled(self, value: float) -> float:
        return math.log10(value) if self._log else value

    def __call__(self, value: float) -> float:
        fraction = (self._scaled(value) - self._low) / (self._high - self._low)
        return round(self._start + fraction * (self._end - self._start), 1)

    def ticks(self) -> list[float]:
        low, high = self._low, self._high
        if self._log:
            factors = (1, 2, 5) if high - low < 2 else (1,)
            powers = range(math.floor(low), math.ceil(high) + 1, math.ceil((high - low) / 5))
            ticks = [factor * 10.0**power for power in powers for factor in factors]
            return [tick for tick in ticks if low <= math.log10(tick) <= high]
        unit = 10.0 ** math.floor(math.log10((high - low) / 5))
        step = next(unit * factor for factor in (1, 2, 5, 10) if (high - low) / unit <= 5 * factor)
        step = max(step, 1) if self._whole else step
        return [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]


def frame(
    across: Axis,
    up: Axis,
    plot: tuple[int, int, int, int],
    label: str,
    ticks: Mapping[float, str] | None = None,
) -> str:
    """The grid of a plot between its left, right, top and bottom. `ticks` are the words below."""
    (left, right, top, bottom), parts = plot, []
    for tick in up.ticks():
        parts.append(f'<path class="grid" d="M{left} {up(tick)}H{right}"/>')
        parts.append(
            f'<text class="end" x="{left - 5}" y="{up(tick) + 4}">{number(tick, 5)}</text>'
        )
    for tick, words in (ticks or {x: number(x, 5) for x in across.ticks()}).items():
        parts.append(f'<path class="grid" d="M{across(tick)} {top}V{bottom}"/>')
        parts.append(f'<text x="{across(tick)}" y="{bottom + 15}">{escape(words)}</text>')
    parts.append(f'<text x="{(left + right) // 2}" y="{bottom + 32}">{escape(label)}</text>')
    return "".join(parts)


def _chart(title: str, label: str, points: Sequence[tuple[float, float]], *, log_x: bool) -> str:
    xs, ys = [x for x, _ in points], [y for _, y in points]
    across = Axis(xs, _LEFT, _RIGHT, log=log_x)
    up = Axis(ys, _BOTTOM, _TOP, log=min(ys) > 0 and max(ys) > 30 * min(ys))
    parts = [frame(across, up, (_LEFT, _RIGHT, _TOP, _BOTTOM), label)]
    parts.append(f'<polyline points="{" ".join(f"{across(x)},{up(y)}" for x, y in points)}"/>')
    if len(points) <= 40:
        parts += [f'<circle cx="{across(x)}" cy="{up(y)}" r="2.5"/>' for x, y in points]
    return (
        f'<figure class="chart"><figcaption>{escape(title)}</figcaption>'
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" '
        f'aria-label="{escape(title)} against {escape(label)}">{"".join(parts)}</svg></figure>'
    )

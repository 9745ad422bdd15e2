"""A panel as the positions and paths that a template turns into SVG.

A chart takes about a millisecond, where matplotlib takes hundreds. Positions are percentages, so
a chart fills any width while its text keeps the size of the page's.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seirjax.plots.panel import Layer, Panel, round_numbers

_MOST_DATES = 5
# Keeps the first and last points clear of the edges.
_MARGIN = 1.5


class Tick(NamedTuple):
    at: float
    label: str


class Chart:
    """A panel laid out for a page. What lies outside its limits is drawn on its edge."""

    def __init__(self, panel: Panel) -> None:
        self.panel = panel
        self._first, self._last = first, last = panel.times[[0, -1]]
        if isinstance(first, pd.Timestamp):
            times = _round_dates(first, last)
            self.time_label = " to ".join(dict.fromkeys([str(first.year), str(last.year)]))
        else:
            times = [(day, f"{day:,.12g}") for day in round_numbers(first, last)]
            self.time_label = panel.across
        self.time_ticks = [Tick(self._across(time), text) for time, text in times]
        self.value_ticks = [Tick(float(self._down(at)), panel.label(at)) for at in panel.ticks]
        self.shapes = [(layer, path) for layer in panel.layers if (path := self._path(layer))]

    def _across(self, times: Any) -> Any:
        span = self._last - self._first
        return _MARGIN + (100 - 2 * _MARGIN) * ((times - self._first) / span if span else 0.5)

    def _down(self, values: Any) -> Any:
        scaled = np.log if self.panel.scale == "log" else np.asarray
        low, high = scaled(self.panel.limits)
        return 100 * (high - scaled(np.clip(values, *self.panel.limits))) / (high - low)

    def _points(self, values: pd.Series) -> list[str]:
        across = np.broadcast_to(self._across(values.index), len(values)).tolist()
        pairs = zip(across, self._down(values.to_numpy(float)).tolist(), strict=True)
        return [f"{x:.2f} {y:.1f}" for x, y in pairs if y == y]

    def _path(self, layer: Layer) -> str:
        points = self._points(layer.values)
        upper = [] if layer.upper is None else self._points(layer.upper)
        if layer.kind == "bars":
            return "".join(f"M{low}L{high}" for low, high in zip(points, upper, strict=True))
        if layer.kind in ("points", "crosses"):
            # A stroke of no length keeps its shape however the chart is stretched.
            return "".join(f"M{point}h.001" for point in points)
        return "M" + "L".join(points + upper[::-1]) if points else ""


def _round_dates(first: pd.Timestamp, last: pd.Timestamp) -> list[tuple[Any, str]]:
    """Choose dates for an axis, few and short enough to fit side by side on a phone."""
    for step in ("D", "2D", "4D", "W-MON", "2W-MON", "3W-MON"):
        if len(dates := pd.date_range(first, last, freq=step)) < _MOST_DATES:
            return [(date, f"{date.day} {date:%b}") for date in dates]
    months = pd.date_range(first, last, freq="MS")
    for apart in (1, 2, 3, 6, 12, 24, 60, 120, 240, 1200):
        if len(dates := months[(12 * months.year + months.month - 1) % apart == 0]) <= _MOST_DATES:
            break
    return [(date, f"{date:%Y}" if date.month == 1 else f"{date:%b}") for date in dates]

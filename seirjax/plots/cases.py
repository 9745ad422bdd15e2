"""Case data as they were understood, with their oddities marked."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from seirjax.data.cases import Cases
from seirjax.observation import case_counts
from seirjax.plots.style import COLORS, new_figure, people_axis, styled, time_axis

_POINTS = {
    "revision": ("v", COLORS[1], "Downward revision"),
    "dump": ("^", COLORS[4], "Backlog"),
    "gap": ("s", COLORS[3], "First report after a gap"),
}
_STRETCHES = {
    "stopped": (COLORS[7], "Reports stopped"),
    "weekly": (COLORS[2], "Weekly reports"),
    **dict.fromkeys(["weekend", "uncounted"], (COLORS[5], "No reports at weekends")),
}
# More dots than this run together into a thick line.
_MOST_DOTS = 150


@styled()
def case_figure(cases: Cases) -> Figure:
    """Draw a row for each series: its level or running total, and beside a total its new counts."""
    table, about = cases.table, {series.name: series for series in cases.series.values()}
    across = 2 if any(series.accumulates for series in about.values()) else 1
    figure = new_figure(5.0 * across + 0.5, 2.1 * len(about) + 1.1)
    rows = figure.subplots(len(about), across, sharex=True, squeeze=False)
    for (first, *rest), (name, series) in zip(rows, about.items(), strict=True):
        title = case_counts.TITLES.get(name, name.replace("_", " "))
        groups = [table[c].dropna() for c in table if cases.series[c].name == name]
        if series.accumulates:
            _panel(first, cases, groups, f"Total {title}")
            new = [g - g.shift(fill_value=cases.before.get(g.name, np.nan)) for g in groups]
            _panel(rest[0], cases, new, f"New {title} in each report")
        else:
            _panel(first, cases, groups, title[0].upper() + title[1:])
            for unused in rest:
                unused.remove()
        if series.group is not None:
            labels = [str(cases.series[values.name].group) for values in groups]
            lines = [line for line in first.lines if line.get_linestyle() != "None"]
            first.legend(lines, labels, ncols=1 + len(labels) // 7, fontsize="x-small")
    for column in rows.T:
        *_, lowest = (axes for axes in column if axes in figure.axes)
        lowest.tick_params(labelbottom=True)
        lowest.xaxis.get_offset_text().set_visible(True)
        time_axis(lowest, table.index)

    figure.suptitle(f"{(cases.region or cases.source)[-70:]}, {cases.span}")
    marks = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if marks:
        figure.legend(marks.values(), marks, loc="outside lower center", ncols=2 * across + 1)
    return figure


def _panel(axes: Axes, cases: Cases, groups: list[pd.Series], title: str) -> None:
    if len(groups) > len(COLORS):
        axes.set_prop_cycle(color=colormaps["viridis"](np.linspace(0, 0.95, len(groups))))
    for values in groups:
        axes.plot(values, marker="." if len(values) <= _MOST_DOTS else "", linewidth=1.1)
        _mark_oddities(axes, cases, values)
    axes.set_title(title)
    if cases.series[groups[0].name].is_count:
        people_axis(axes, "")
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))


def _mark_oddities(axes: Axes, cases: Cases, values: pd.Series) -> None:
    oddities = [odd for odd in cases.oddities if odd.series == values.name]
    for kind, (marker, color, label) in _POINTS.items():
        marked = values[values.index.isin([odd.when for odd in oddities if odd.kind == kind])]
        if len(marked):
            axes.plot(marked, linestyle="", marker=marker, color=color, markersize=5, label=label)
    last = cases.table.index[-1]
    for odd in oddities:
        if odd.kind in _STRETCHES and odd.until is not None:
            color, label = _STRETCHES[odd.kind]
            ends = np.array(pd.Index([odd.when, min(odd.until, last)]))
            axes.axvspan(*ends, color=color, alpha=0.15, linewidth=0, label=label)

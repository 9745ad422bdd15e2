"""Case data as they were understood, with their oddities marked."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from seirjax.data.cases import Cases
from seirjax.data.roles import CUMULATIVE
from seirjax.plots.style import COLORS, new_figure, people_axis, styled, time_axis

_TITLES = {"recovered": "recoveries", "active": "active cases", "icu": "in intensive care"}
_POINTS = {
    "revision": ("v", COLORS[1], "Downward revision"),
    "dump": ("^", COLORS[4], "Backlog"),
    "gap": ("s", COLORS[3], "First report after a gap"),
}
_STRETCHES = {"stopped": (COLORS[7], "Reports stopped"), "weekly": (COLORS[2], "Weekly reports")}
_MOST_DOTS = 150


@styled()
def case_figure(cases: Cases, *, shown: bool = False) -> Figure:
    """A row for each series: its level or running total, and beside a total its new counts."""
    table = cases.table
    across = 2 if set(table) & set(CUMULATIVE) else 1
    figure = new_figure(5.0 * across + 0.5, 2.1 * table.shape[1] + 1.1, shown=shown)
    rows = figure.subplots(table.shape[1], across, sharex=True, squeeze=False)
    for (first, *rest), name in zip(rows, table, strict=True):
        title, values = _TITLES.get(name, name), table[name].dropna()
        if name in CUMULATIVE:
            _panel(first, cases, values, f"Total {title}")
            _panel(rest[0], cases, values.diff(), f"New {title} in each report")
        else:
            _panel(first, cases, values, title.capitalize())
            for unused in rest:
                unused.remove()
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


def _panel(axes: Axes, cases: Cases, values: pd.Series, title: str) -> None:
    axes.plot(values, marker="." if len(values) <= _MOST_DOTS else "", linewidth=1.1)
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
    axes.set_title(title)
    people_axis(axes, "")
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))

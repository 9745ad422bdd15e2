"""Drawing panels with matplotlib."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seirjax.plots.panel import Layer, Panel
from seirjax.plots.style import new_figure, own_axes, styled, time_axis

_LOOKS: dict[str, dict[str, Any]] = {
    "line": {"linestyle": "-"},
    "dashed": {"linestyle": "--"},
    "rule": {"linestyle": "-", "linewidth": 0.8},
    "points": {"linestyle": "", "marker": "o", "fillstyle": "none", "markeredgewidth": 0.8},
    "crosses": {"linestyle": "", "marker": "x", "markersize": 6, "clip_on": False},
}
# A row of more panels than this is drawn as small multiples.
_MOST_LARGE = 2
# In inches: the height of a legend's line, and the widths of an entry's key and of a letter.
_LEGEND_LINE, _LEGEND_KEY, _LEGEND_LETTER = 0.22, 0.65, 0.07


@styled()
def draw(panel: Panel, axes: Axes, small: bool = False) -> Axes:
    for layer in panel.layers:
        _draw_layer(layer, panel, axes, small)
    axes.set_title(panel.title, fontsize=10 if small else None)
    value_axis(panel, axes)
    time_axis(axes, panel.times, most=4 if small else 7)
    if axes.get_xlabel():
        axes.set_xlabel(panel.across)
    return axes


def _draw_layer(layer: Layer, panel: Panel, axes: Axes, small: bool) -> None:
    values, upper = layer.values, layer.upper
    look: dict[str, Any] = {"color": layer.color, "label": layer.label, "alpha": layer.opacity}
    if upper is None:
        look["markersize"] = 2 if layer.crowded or (small and len(values) > 30) else 3.5
        values = values.clip(*panel.limits) if layer.kind == "crosses" else values
        axes.plot(values.index, values.to_numpy(), **look | _LOOKS[layer.kind])
    elif layer.kind == "band":
        axes.fill_between(values.index, values, upper, linewidth=0, **look)
    else:
        axes.vlines(values.index, values, upper, linewidth=7, linestyle="-", **look)


def value_axis(panel: Panel, axes: Axes) -> None:
    low, high = panel.limits
    if panel.scale == "log":
        axes.set_yscale("log")
        axes.set_yticks(panel.ticks)
        axes.yaxis.set_minor_locator(ticker.NullLocator())
    elif low == 0:
        # Points at zero are then whole.
        low = -0.02 * high
    axes.yaxis.set_major_formatter(ticker.FuncFormatter(panel.label))
    axes.set(ylim=(low, high), ylabel=panel.unit)


@styled()
def draw_alone(panel: Panel, axes: Axes | None) -> Axes:
    """Draw one panel with its legend, on a new figure unless given axes."""
    axes = draw(panel, own_axes(axes))
    axes.legend()
    return axes


@styled()
def grid_figure(
    blocks: Sequence[Sequence[Panel]], title: str, *, shown: bool = False, stacked: bool = False
) -> Figure:
    """Draw a grid in which a block's panels stand side by side, and lone panels share rows.

    If `stacked`, each of up to six panels has a row to itself.
    """
    rows: list[list[Any]] = [[panel] for block in blocks for panel in block]
    rows = rows if stacked and len(rows) <= 6 else _rows(blocks)
    across = max(map(len, rows))
    small = across > _MOST_LARGE
    width = 3.3 * across if small else 9.0 if len(rows) * across > 1 or stacked else 7.0
    figure = new_figure(width, (2.1 if small else 2.8) * len(rows) + 1.1, shown=shown)
    grid = figure.add_gridspec(len(rows), across)
    entries: dict[str, Any] = {}
    for down, row in enumerate(rows):
        span = across // len(row)
        for place, panel in enumerate(row):
            if panel is None:
                continue
            axes = figure.add_subplot(grid[down, place * span : (place + 1) * span])
            draw(panel, axes, small and span == 1)
            if place and len(row) > _MOST_LARGE:
                axes.set_ylabel("")
            handles, labels = axes.get_legend_handles_labels()
            if panel.own_legend:
                axes.legend(handles, labels, fontsize=9, frameon=True, edgecolor="none")
            else:
                entries = dict(zip(labels, handles, strict=True)) | entries
    lines = _legend_lines(list(entries), width)
    figure.set_figheight(figure.get_figheight() + _LEGEND_LINE * (lines - 1))
    if entries:
        columns = -(-len(entries) // lines)
        figure.legend(entries.values(), entries, loc="lower center", ncols=columns)
    figure.suptitle(title, y=1 - 0.1 / figure.get_figheight())
    # Fixed margins, since working them out doubles the cost of a figure for each of many regions.
    _set_margins(figure, bottom=0.9 + _LEGEND_LINE * (lines - 1) if entries else 0.6)
    return figure


def _legend_lines(labels: Sequence[str], width: float) -> int:
    """The fewest lines on which a legend fits into so many inches. It fills columns in turn."""
    for lines in range(1, len(labels)):
        columns = np.array_split([len(label) for label in labels], -(-len(labels) // lines))
        if sum(_LEGEND_KEY + _LEGEND_LETTER * max(each) for each in columns) <= width:
            return lines
    return max(len(labels), 1)


def _rows(blocks: Sequence[Sequence[Panel]]) -> list[list[Any]]:
    """Arrange panels two or four to a row, with None for an empty place."""
    single = [block[0] for block in blocks if len(block) == 1]
    # With an odd number, the first takes a whole row.
    odd = len(single) % 2
    rows: list[list[Any]] = [single[:1]] if odd else []
    rows += [single[at : at + 2] for at in range(odd, len(single), 2)]
    across = 4 if max(map(len, blocks)) > 4 else 2
    for block in blocks:
        if len(block) > 1:
            cells = [*block, *[None] * (-len(block) % across)]
            rows += [cells[at : at + across] for at in range(0, len(cells), across)]
    return rows


def _set_margins(figure: Figure, *, bottom: float) -> None:
    """Lay out a titled grid by margins in inches, which is quicker than the automatic layout."""
    labels = [
        label
        for axes in figure.axes
        if axes.get_visible()
        for label in axes.yaxis.get_major_formatter().format_ticks(list(axes.get_yticks()))
    ]
    left = 0.5 + 0.085 * max(map(len, labels), default=0)
    width, height = figure.get_size_inches()
    down, across = figure.axes[0].get_gridspec().get_geometry()  # type: ignore[union-attr]
    right, top, between = 0.25, 0.7, 0.85
    figure.set_layout_engine(None)
    figure.subplots_adjust(
        left=left / width,
        right=1 - right / width,
        bottom=bottom / height,
        top=1 - top / height,
        wspace=(left + 0.1) * across / (width - right - left - (left + 0.1) * (across - 1)),
        hspace=between * down / (height - top - bottom - between * (down - 1)),
    )

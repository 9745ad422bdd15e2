"""Figures of a batch: a fan chart, a heat map, and one output by itself."""

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from seirjax.plots import simulation as simulation_figures
from seirjax.plots.style import COLORS, own_axes, people_axis, styled, time_axis

# More points than a figure has pixels show nothing more, and more markers run together.
_MOST_POINTS = 2000
_MOST_MARKERS = 40
# Values that span more than this factor are drawn on a logarithmic scale.
_WIDE = 100
_NUMBERS = "{x:,.12g}"

panels = styled()(simulation_figures.panels)


def _is_wide(values: np.ndarray) -> bool:
    finite = values[np.isfinite(values)]
    return bool(finite.size and finite.min() > 0 and finite.max() > _WIDE * finite.min())


@styled()
def plot_fan(bands: pd.DataFrame, name: str, axes: Axes | None = None, over: str = "") -> Axes:
    """Draw a fan chart from a column for each quantile, over time or `over` a parameter."""
    axes, levels = own_axes(axes), list(bands.columns)
    pairs = len(levels) // 2
    for index, (low, high) in enumerate(zip(levels[:pairs], levels[::-1], strict=False)):
        shade = 1 - (0.18 + 0.4 * index / max(pairs - 1, 1)) * (1 - np.array([0, 0.447, 0.698]))
        label = f"{100 * low:g} to {100 * high:g}% of runs"
        axes.fill_between(bands.index, bands[low], bands[high], color=shade, lw=0, label=label)
    if len(levels) % 2:
        middle = levels[pairs]
        label = "median" if middle == 0.5 else f"{100 * middle:g}%"
        axes.plot(bands.index, bands[middle], color="#003A5C", label=label)
    if over:
        axes.set_xlabel(over)
    else:
        time_axis(axes, bands.index)
    people_axis(axes, f"People in {name}" if name.isupper() else name)
    axes.margins(x=0)
    if axes.dataLim.y0 >= 0:
        axes.set_ylim(bottom=0)
    axes.legend(fontsize=9)
    axes.set_title(f"{name} across the runs")
    return axes


@styled()
def plot_heat_map(cells: pd.DataFrame, name: str, axes: Axes | None = None) -> Axes:
    """Draw a heat map, with the index up and the columns across. A failed run is left grey."""
    axes, values = own_axes(axes), cells.to_numpy(float)
    norm = LogNorm() if _is_wide(values) else Normalize()
    mesh = axes.pcolormesh(cells.columns, cells.index, values, norm=norm, rasterized=True)
    bar = axes.figure.colorbar(mesh, ax=axes, label=name, format=_NUMBERS)
    bar.ax.minorticks_off()
    axes.set(xlabel=cells.columns.name, ylabel=cells.index.name, title=name, facecolor="#DDDDDD")
    axes.grid(False)
    return axes


@styled()
def plot_response(output: pd.Series, axes: Axes | None = None) -> Axes:
    """Draw an output against the one parameter that varies, which is its index."""
    axes, ordered = own_axes(axes), output.sort_index()
    ordered = ordered.iloc[np.unique(np.linspace(0, len(ordered) - 1, _MOST_POINTS).astype(int))]
    axes.plot(ordered.index, ordered, marker="o" if len(ordered) <= _MOST_MARKERS else "", ms=4)
    axes.set(xlabel=output.index.name, title=str(output.name))
    if _is_wide(ordered.to_numpy()):
        axes.set_yscale("log")
        axes.minorticks_off()
    people_axis(axes, str(output.name))
    return axes


@styled()
def plot_histogram(output: pd.Series, axes: Axes | None = None) -> Axes:
    axes, values = own_axes(axes), output[np.isfinite(output)].to_numpy()
    count = int(np.clip(np.sqrt(len(values)), 5, 60))
    if _is_wide(values):
        edges = np.geomspace(values.min(), values.max(), count + 1)
        axes.set_xscale("log")
        axes.minorticks_off()
    else:
        low, high = (values.min(), values.max()) if values.size else (0, 1)
        # Values that differ only by rounding cannot be cut into bins.
        margin = 0 if high - low > 1e-9 * abs(high) else max(abs(high) / 100, 0.5)
        edges = np.linspace(low - margin, high + margin, count + 1)
        axes.xaxis.set_major_locator(ticker.MaxNLocator(5))
    axes.stairs(np.histogram(values, edges)[0], edges, fill=True, color=COLORS[0])
    axes.xaxis.set_major_formatter(_NUMBERS)
    axes.set(xlabel=str(output.name), ylabel="Runs", title=str(output.name))
    return axes

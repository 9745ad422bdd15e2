"""Fan charts: of one forecast, and of a backtest's many."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seirjax.data.roles import CUMULATIVE
from seirjax.errors import unknown
from seirjax.forecasting.scores import interval_ends
from seirjax.observation.observation import WORDS
from seirjax.plots.fit import color
from seirjax.plots.style import new_figure, people_axis, styled, time_axis

_WEEKS_SHOWN = 14
_BANDS = {0.95: 0.15, 0.8: 0.25, 0.5: 0.4}


def _fan(forecast: Any, series: str, axes: Axes, labelled: bool = True) -> float:
    """Draw the bands and the median, and return how high the axis should reach for them."""
    quantiles, ends = forecast.quantiles[series], forecast.ends
    # The fan opens from the last complete week, which also gives a single week some width.
    last = forecast.history(series).clip(lower=0).get(ends[0], np.nan)
    quantiles = np.vstack([np.full(quantiles.shape[1], last), quantiles])
    for level, alpha in _BANDS.items():
        look: Any = {"color": color(series), "alpha": alpha, "linewidth": 0}
        label = f"{level:.0%}" if labelled else None
        axes.fill_between(ends, *interval_ends(quantiles, level), label=label, **look)
    median = interval_ends(quantiles, 0)[0]
    axes.plot(ends, median, color=color(series), linestyle="-", label="Median" * labelled)
    return np.nanmax(interval_ends(quantiles, 0.8)[1])


def _draw(result: Any, series: str, axes: Axes) -> Axes:
    history = result.history(series)
    if hasattr(result, "forecasts"):
        made = [one for one in result.forecasts.values() if series in one.quantiles]
        reach = max(_fan(one, series, axes, one is made[0]) for one in made)
        reach = min(reach, 1.5 * history.max())
    else:
        history, reach = history.iloc[-_WEEKS_SHOWN:], _fan(result, series, axes)
    dots: Any = {"marker": "o", "markersize": 3.5 if len(history) < 60 else 1.5, "linewidth": 0.8}
    axes.plot(history, color="black", linestyle="-", label="Reported", **dots)
    # The outermost band must not flatten the data.
    top = min(axes.get_ylim()[1], 1.7 * np.nanmax([reach, history.max(), 1.0]))
    axes.set_ylim(0, max(top, 1.0))
    new = series in CUMULATIVE
    axes.set_title(f"{'new ' * new}{WORDS.get(series, series)}".capitalize())
    people_axis(axes, "People a week" if new else "People")
    time_axis(axes, history.index)
    return axes


@styled()
def panels_figure(result: Any, *, shown: bool = False) -> Figure:
    count = len(result.series)
    stacked = hasattr(result, "forecasts") or count > 2
    height = 2.6 * count + 1 if stacked else 3.8
    figure = new_figure(9.0, height, shown=shown)
    # Fixed margins, since working them out doubles the cost of a figure for each of many regions.
    figure.set_layout_engine(None)
    figure.subplots_adjust(0.13, 0.8 / height, 0.97, 1 - 0.7 / height, wspace=0.36, hspace=0.35)
    panels = figure.subplots(*((count, 1) if stacked else (1, count)), squeeze=False).ravel()
    for series, axes in zip(result.series, panels, strict=True):
        _draw(result, series, axes)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="lower center", ncols=5)
    figure.suptitle(result.title[:100])
    return figure


@styled()
def plot_panels(result: Any, series: str | None, axes: Axes | None) -> Any:
    if series is None and axes is None:
        return np.array(panels_figure(result, shown=True).axes)
    series = series or result.series[0]
    if series not in result.series:
        raise unknown("series that was forecast", series, result.series)
    axes = _draw(result, series, axes or new_figure(shown=True).subplots())
    axes.legend()
    return axes

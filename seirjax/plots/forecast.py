"""Fan charts: of one forecast, and of a backtest's many."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seirjax.errors import unknown
from seirjax.plots.draw import draw_alone, grid_figure
from seirjax.plots.fit_panels import INK, Column, by_series
from seirjax.plots.panel import Layer, Panel

# A quarter of history shows the trend, and leaves the forecast room.
_WEEKS_SHOWN = 14
# Each central interval, and its opacity.
_BANDS = {0.95: 0.15, 0.8: 0.25, 0.5: 0.4}


def _fan(forecast: Any, column: Column, labelled: bool) -> list[Layer]:
    """Make a forecast's bands, from widest to narrowest, and then its median."""
    name, ends = column.series.column, forecast.ends
    # The fan opens from the last complete week, which also gives a single week some width.
    last = forecast.history(name).get(ends[0], np.nan)
    last = max(last, 0) if column.series.is_count else last

    def interval(level: float) -> list[pd.Series]:
        return [pd.Series([last, *end], ends) for end in forecast._interval(name, level)]

    layers = []
    for level, opacity in _BANDS.items():
        lower, upper = interval(level)
        label = f"{level:.0%}" if labelled else ""
        layers.append(Layer("band", lower, column.color, label, upper, opacity))
    return [*layers, Layer("line", interval(0)[0], column.color, "Median" if labelled else "")]


def _column(result: Any, name: str) -> Column:
    cases = result.cases if hasattr(result, "forecasts") else result.fit.cases
    column = Column.of(cases, name, "level")
    return column._replace(counts="new") if column.series.accumulates else column


def _panel(result: Any, column: Column) -> Panel:
    name = column.series.column
    history = result.history(name).dropna()
    if hasattr(result, "forecasts"):
        made = [one for one in result.forecasts.values() if name in one.quantiles]
        layers = [layer for one in made for layer in _fan(one, column, one is made[0])]
        core = [history]
    else:
        history, layers = history.iloc[-_WEEKS_SHOWN:], _fan(result, column, True)
        core = [history, layers[-1].values, *(b.upper for b in layers if b.label == "80%")]
    layers += [Layer("rule", history, INK), Layer("points", history, INK, "Reported")]
    return column.panel(layers, core, "a week")


def panels_figure(result: Any, *, shown: bool = False) -> Figure:
    """Draw a fan chart for each series of a `Forecast` or a `Backtest`."""
    columns = [_column(result, name) for name in result.series]
    blocks = by_series(columns, (_panel(result, column) for column in columns))
    stacked = hasattr(result, "forecasts")
    return grid_figure(blocks, result.title[:100], shown=shown, stacked=stacked)


def plot_panels(result: Any, series: str | None, axes: Axes | None) -> Any:
    if series is None and axes is None:
        return np.array(panels_figure(result, shown=True).axes)
    series = series or result.series[0]
    if series not in result.series:
        raise unknown("series that was forecast", series, result.series)
    return draw_alone(_panel(result, _column(result, series)), axes)

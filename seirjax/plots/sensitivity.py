"""Figures of sensitivities: a tornado, bars of Sobol indices, and curves over time."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from seirjax.plots.style import COLORS, own_axes, styled, time_axis

# More bars or curves than these cannot be told apart by their labels.
MOST_BARS = 20
_MOST_CURVES = 6


def _largest(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """Pick the rows that matter most, with the largest last, since bars are drawn upwards."""
    ordered = table.dropna(subset=column).sort_values(column, key=abs, ascending=False)
    return ordered.head(MOST_BARS).iloc[::-1]


def _bars(axes: Axes, table: pd.DataFrame, column: str, shift: float, **style: object) -> None:
    places = np.arange(len(table)) + shift
    axes.barh(places, table[column], **style)  # type: ignore[arg-type]
    if f"{column}_lower" in table:
        axes.hlines(places, table[f"{column}_lower"], table[f"{column}_upper"], "black", lw=1.2)


def _finish(axes: Axes, shown: pd.DataFrame, everything: pd.DataFrame, label: str) -> Axes:
    axes.set_yticks(range(len(shown)), list(shown.index))
    axes.axvline(0, color="black", linewidth=0.8)
    axes.grid(False, axis="y")
    axes.margins(y=0.03)
    if len(shown) == MOST_BARS < len(everything):
        label += f" (the largest {MOST_BARS} of {len(everything)})"
    axes.set_xlabel(label)
    return axes


@styled()
def plot_tornado(table: pd.DataFrame, column: str, label: str, axes: Axes | None = None) -> Axes:
    """Draw signed bars, with the longest on top."""
    axes, shown = own_axes(axes), _largest(table, column)
    _bars(axes, shown, column, 0, height=0.7, color=np.where(shown[column] > 0, *COLORS[1::-1]))
    return _finish(axes, shown, table, label)


@styled()
def plot_sobol(table: pd.DataFrame, label: str, axes: Axes | None = None) -> Axes:
    axes, shown = own_axes(axes), _largest(table, "total")
    _bars(axes, shown, "first", 0.2, height=0.4, color=COLORS[5], label="first order: by itself")
    _bars(axes, shown, "total", -0.2, height=0.4, color=COLORS[0], label="total: with interactions")
    axes.legend(loc="lower right", fontsize=9)
    return _finish(axes, shown, table, label)


@styled()
def plot_curves(curves: pd.DataFrame, label: str, axes: Axes | None = None) -> Axes:
    """Draw the few columns with the largest absolute values."""
    axes = own_axes(axes)
    names = list(curves.abs().max().sort_values(ascending=False).index[:_MOST_CURVES])
    lines = [axes.plot(curves.index, curves[name])[0] for name in names]
    axes.axhline(0, color="black", linewidth=0.8)
    axes.legend(lines, names, fontsize=9, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    time_axis(axes, curves.index)
    axes.margins(x=0)
    axes.set_ylabel(label)
    return axes

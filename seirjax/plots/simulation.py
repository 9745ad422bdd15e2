"""Figures of simulations: one run, several scenarios, and stochastic runs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seirjax.model.model import Model
from seirjax.plots.draw import value_axis
from seirjax.plots.fit_panels import reproduction_panel
from seirjax.plots.style import COLORS, new_figure, people_axis, styled, time_axis

# Enough runs to show the spread, and few enough to follow one.
_MOST_PATHS = 40
_NAMES = {
    "effective_r": "Effective R",
    "ever_infected": "Ever infected",
    "new_infections": "New infections a day",
}


def panels(title: str, count: int) -> tuple[Figure, list[Axes]]:
    """Make a figure with `count` axes, two to a row."""
    columns, rows = min(count, 2), (count + 1) // 2
    figure = new_figure(5.4 * columns, 0.3 + 3.2 * rows)
    figure.suptitle(title, x=0.01, ha="left", fontweight="bold")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _finish(axes: Axes, index: pd.Index, names: Sequence[str], model: Model) -> Axes:
    time_axis(axes, index)
    axes.margins(x=0)
    if list(names) == ["effective_r"]:
        axes.axhline(1, color="black", linewidth=0.8, linestyle="-")
        value_axis(reproduction_panel(pd.Series(axes.dataLim.intervaly)), axes)
        axes.set_ylabel(_NAMES["effective_r"])
        return axes
    if all(name in model.elements for name in names):
        axes.set_ylabel(f"{names[0]} ({model.parameter(names[0]).unit})".removesuffix(" ()"))
    else:
        one = f"People in {names[0]}" if names[0] in model.compartments else names[0]
        people_axis(axes, _NAMES.get(one, one) if len(names) == 1 else "People")
    if axes.dataLim.y0 >= 0:
        axes.set_ylim(bottom=0)
    return axes


def _legend(axes: Axes) -> None:
    # Labels are passed by hand, since matplotlib would hide one that starts with an underscore.
    lines = [line for line in axes.lines if not str(line.get_label()).startswith("_child")]
    axes.legend(
        lines, [str(line.get_label()) for line in lines], ncols=1 + len(lines) // 7, fontsize=9
    )


@styled()
def plot_series(table: pd.DataFrame, model: Model, axes: Axes) -> Axes:
    """Draw each column against the index. A compartment has the same colour in every figure."""
    names = list(table.columns)
    own_colors = set(names) <= set(model.compartments) and len(model.compartments) <= len(COLORS)
    for name, curve in table.items():
        color = COLORS[model.compartments.index(name)] if own_colors else None
        axes.plot(table.index, curve, label=name, color=color)
    if len(names) > 1:
        _legend(axes)
    return _finish(axes, table.index, names, model)


@styled()
def plot_needs(index: pd.Index, needs: Mapping[str, Any], model: Model, axes: Axes) -> Axes:
    """Draw each need as a line, and its capacity as a dashed one."""
    colors: dict[str, str] = {}
    dashes = ["--", ":", "-."]
    for name, (need, supply) in needs.items():
        needed = str(model.capacities[name][0])
        alike = sum(line.get_color() == colors.get(needed) for line in axes.lines)
        if needed not in colors:
            place = [*model.compartments, *colors, needed].index(needed)
            colors[needed], alike = COLORS[place % len(COLORS)], 1
            axes.plot(index, need, color=colors[needed], linestyle="-", label=f"need ({needed})")
        style = dashes[(alike - 1) % len(dashes)]
        axes.plot(index, supply, color=colors[needed], linestyle=style, linewidth=1.2, label=name)
    _legend(axes)
    return _finish(axes, index, ["People"], model)


@styled()
def plot_scenarios(curves: Mapping[str, pd.Series], name: str, model: Model, axes: Axes) -> Axes:
    """Draw one series in each of several scenarios."""
    for label, curve in curves.items():
        axes.plot(curve.index, curve, label=label)
    _legend(axes)
    return _finish(axes, next(iter(curves.values())).index, [name], model)


@styled()
def plot_runs(runs: pd.DataFrame, smooth: pd.Series, model: Model, axes: Axes) -> Axes:
    """Draw the first runs, the band that holds 90% of all, and the deterministic run."""
    low, high = np.quantile(runs, [0.05, 0.95], axis=1)
    band = axes.fill_between(runs.index, low, high, color=COLORS[0], alpha=0.15, linewidth=0)
    shown = runs.iloc[:, :_MOST_PATHS].to_numpy()
    paths = axes.plot(runs.index, shown, color=COLORS[0], alpha=0.4, linewidth=0.6, linestyle="-")
    (line,) = axes.plot(runs.index, smooth, color=COLORS[1], linestyle="-")
    labels = [f"{shown.shape[1]} of {runs.shape[1]:,} runs", "5% to 95% of all", "deterministic"]
    axes.legend([paths[0], band, line], labels, fontsize=9)
    return _finish(axes, runs.index, [str(smooth.name)], model)


@styled()
def plot_sizes(sizes: pd.Series, axes: Axes) -> Axes:
    """Draw a histogram of outbreak sizes, on a scale that shows both small and large ones."""
    sizes = sizes.clip(lower=1)
    edges = np.unique(np.ceil(np.geomspace(1, sizes.max() + 1, 40))) - 0.5
    axes.hist(sizes, bins=list(edges), color=COLORS[0], edgecolor="white", linewidth=0.5)
    axes.set(xscale="log", xlabel="Infections in a run, introductions included", ylabel="Runs")
    axes.xaxis.set_major_formatter("{x:,.12g}")
    axes.xaxis.set_minor_formatter("")
    return axes

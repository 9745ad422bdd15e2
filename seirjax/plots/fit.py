"""The data against the fit."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seirjax.data.roles import SERIES
from seirjax.errors import InputError, unknown
from seirjax.observation.observation import WORDS
from seirjax.plots.style import COLORS, new_figure, people_axis, set_margins, styled, time_axis

_COLORS = dict(zip(SERIES, (COLORS[0], COLORS[1], COLORS[2], *COLORS[3:6]), strict=True))
_MARKERS = dict(zip(SERIES, "os^Dv>", strict=True))


def channels(fit: Any) -> dict[str, str]:
    """Each fitted series, with the prefix of its columns in `fit.fitted`."""
    return {s: f"new_{s}" if how["counts"] == "new" else s for s, how in fit.observed.items()}


def heading(fit: Any, series: str) -> str:
    counts = fit.observed[series]["counts"]
    start = {"new": "new ", "total": "total "}.get(counts, "")
    return f"{start}{WORDS.get(series, series)}".capitalize()


def color(series: str) -> str:
    return _COLORS[series]


def _dots(count: int) -> dict[str, Any]:
    return {"linestyle": "", "markersize": 3.5 if count < 200 else 2, "markeredgewidth": 0.8}


@styled()
def draw_series(fit: Any, series: str, axes: Axes) -> Axes:
    name = channels(fit)[series]
    parts = ["observed", "fitted", "lower", "upper", "residual"]
    table = fit.fitted[[f"{name}_{part}" for part in parts]].set_axis(parts, axis=1)
    table = table.dropna(subset="fitted")
    band: Any = {"color": color(series), "alpha": 0.2, "linewidth": 0}
    axes.fill_between(table.index, table["lower"], table["upper"], label="95% prediction", **band)
    axes.plot(table["fitted"], color=color(series), label="Fit")
    used, dots = table["residual"].notna(), _dots(len(table))
    axes.plot(
        table["observed"][used],
        color="black",
        marker="o",
        fillstyle="none",
        label="Reported",
        **dots,
    )
    # A wide band or a backlog must not flatten the data, so the scale follows what was fitted.
    top = max(table["observed"][used].max(), table["fitted"].max(), 1.0)
    top = 1.05 * float(np.clip(table["upper"].max(), top, 1.6 * top))
    axes.set_ylim(-0.02 * top, top)
    left_out = table["observed"][~used].dropna()
    if len(left_out) and name != series:
        at_edge = left_out.clip(0, 0.98 * top)
        axes.plot(at_edge, "x", color=COLORS[7], label="Left out", clip_on=False)
    axes.set_title(heading(fit, series))
    each = {1: "a day", 7: "a week"}.get(fit.cases.interval, "in each report")
    regular = len(set(np.diff(fit.cases.days))) <= 2
    unit = f"People {each if regular else 'in each report'}" if name != series else "People"
    return _finished(axes, table.index, unit)


@styled()
def draw_totals(fit: Any, axes: Axes) -> Axes:
    table = fit.fitted
    for series in (name for name in SERIES if f"{name}_fitted" in table):
        look: Any = {"color": color(series), "marker": _MARKERS[series], "fillstyle": "none"}
        axes.plot(table[f"{series}_observed"], **look, **_dots(len(table)))
        axes.plot(table[f"{series}_fitted"], color=color(series), linestyle="-")
        label = WORDS.get(series, series).capitalize()
        axes.plot([], [], label=label, linestyle="-", markersize=4, **look)
    axes.set_title("Totals")
    axes.legend(fontsize=9, frameon=True, edgecolor="none")
    return _finished(axes, table.index, "People")


@styled()
def draw_reproduction(fit: Any, axes: Axes) -> Axes:
    table = fit.fitted
    if "Rt" not in table:
        raise InputError(f"{fit.model_name} has no flows of infection, so it has no R.")
    band: Any = {"color": COLORS[0], "alpha": 0.2, "linewidth": 0, "label": "95% interval"}
    axes.fill_between(table.index, table["Rt_lower"], table["Rt_upper"], **band)
    axes.plot(table["Rt"], color=COLORS[0], label="Estimate")
    axes.axhline(1, color="black", linewidth=0.8)
    axes.set_ylim(0, 1.05 * max(min(table["Rt_upper"].max(), 3 * table["Rt"].max()), 1.5))
    axes.set(title="Effective reproduction number", ylabel="R")
    axes.legend()
    time_axis(axes, table.index)
    return axes


def _finished(axes: Axes, index: pd.Index, unit: str) -> Axes:
    people_axis(axes, unit)
    time_axis(axes, index)
    return axes


def _panels(fit: Any) -> list[str]:
    counts_new = any(name != series for series, name in channels(fit).items())
    # Where rates drift the totals always fit, and R is what the fit has to tell.
    if "last_point" in fit.search and "Rt" in fit.fitted:
        return ["Rt", *fit.observed]
    return ["totals"] * counts_new + list(fit.observed)


def _draw(fit: Any, panel: str, axes: Axes) -> Axes:
    if panel in fit.observed:
        return draw_series(fit, panel, axes)
    return draw_totals(fit, axes) if panel == "totals" else draw_reproduction(fit, axes)


@styled()
def fit_figure(fit: Any, *, shown: bool = False) -> Figure:
    panels = _panels(fit)
    # With an odd number, the first panel takes a whole row.
    cells: Any = panels[:1] * (len(panels) % 2) + panels
    figure = new_figure(9.0 if panels[1:] else 7.0, 2.8 * len(cells) / 2 + 1.1, shown=shown)
    grid = figure.subplot_mosaic([cells[at : at + 2] for at in range(0, len(cells), 2)])
    marks: dict[str, Any] = {}
    for panel in panels:
        handles, labels = _draw(fit, panel, grid[panel]).get_legend_handles_labels()
        if panel in fit.observed:
            marks = dict(zip(labels, handles, strict=True)) | marks
    figure.legend(marks.values(), marks, loc="lower center", ncols=len(marks))
    figure.suptitle(f"{fit.title[:70]}, {fit.cases.span}")
    set_margins(figure, bottom=0.9)
    return figure


@styled()
def plot_fit(fit: Any, series: str | None, axes: Axes | None) -> Any:
    if series is None and axes is None:
        return np.array(fit_figure(fit, shown=True).axes)
    series, known = series or "totals", ["totals", *fit.observed, "Rt"]
    if series not in known:
        raise unknown("panel of this fit", series, known)
    axes = _draw(fit, series, axes or new_figure(shown=True).subplots())
    axes.legend()
    return axes

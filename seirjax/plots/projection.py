"""Scenarios over the data: each one's median, and its 95% band."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seirjax.errors import InputError, check_choice
from seirjax.plots.draw import draw_alone, grid_figure
from seirjax.plots.fit_panels import INK
from seirjax.plots.panel import Layer, Panel
from seirjax.plots.style import COLORS

_MOST_PANELS = 12
# Scenarios whose peaks are further apart are drawn on a log scale, down to this share of the least.
_FAR_APART, _LOWEST = 12.0, 2e-3
_LONGEST_LABEL = 28


def _panel(result: Any, series: str) -> Panel:
    bands = result.bands.set_index("date" if "date" in result.bands else "day")
    own, back, front, peaks = bands[bands["series"] == series], [], [], []
    for place, scenario in enumerate(result.changes):
        rows = own[own["scenario"] == scenario]
        if len(rows):
            turn, color = divmod(place, len(COLORS))
            label = scenario if len(scenario) <= _LONGEST_LABEL else f"{scenario[:_LONGEST_LABEL]}…"
            back.append(Layer("band", rows["lower"], COLORS[color], "", rows["upper"], 0.2))
            front.append(
                Layer("dashed" if turn % 2 else "line", rows["estimate"], COLORS[color], label)
            )
            peaks.append(rows["estimate"].max())
    # Until the scenarios part, their one curve is the baseline's.
    front += [each._replace(label="") for each in front[:1]]
    kind, _, name = series.partition(".")
    title = {"reported": f"Reported {name.replace('_', ' ')}", "need": f"Need for {name}"}.get(
        kind, series
    )
    tops = [own["upper"].max()]
    if kind == "need":
        supply = bands.query("scenario == 'baseline'")
        supply = supply["estimate"][supply["series"] == f"capacity.{name}"]
        front.append(Layer("dashed", supply, INK, "Capacity"))
        tops.append(supply.max())
    if (reports := result.reports().get(series)) is not None and len(reports):
        front.append(Layer("points", reports, INK, "Reported", opacity=0.6))
        tops.append(reports.max())
    unit = "a day" if "new_" in series else ""
    top, least = np.nanmax([*tops, 1e-300]), np.nanmin([*peaks, np.inf])
    if least > 0 and top > _FAR_APART * least:
        limits = max(_LOWEST * least, min(0.5, least / 10)), 1.5 * top
        return Panel(title, f"{unit}, log scale".lstrip(", "), [*back, *front], limits, "log")
    return Panel(title, unit, [*back, *front], (np.nanmin([own["lower"].min(), 0]), 1.05 * top))


def _series(result: Any) -> list[str]:
    return [name for name in result.bands["series"].unique() if not name.startswith("capacity.")]


def projection_panels(result: Any) -> list[Panel]:
    return [_panel(result, series) for series in _series(result)[:_MOST_PANELS]]


def projection_figure(result: Any, *, shown: bool = False) -> Figure:
    blocks = [[panel] for panel in projection_panels(result)]
    return grid_figure(blocks, result.title[:100], shown=shown)


def plot_projection(result: Any, series: str | None, axes: Axes | None) -> Any:
    if not (known := _series(result)):
        raise InputError("These outputs have no curve to draw. Add one such as peak.I.")
    if series is None and axes is None:
        return np.array(projection_figure(result, shown=True).axes)
    check_choice("curve of this projection", series or known[0], known)
    return draw_alone(_panel(result, series or known[0]), axes)

"""The figure of the data against the fit."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seirjax.errors import InputError, unknown
from seirjax.plots import fit_panels
from seirjax.plots.draw import draw_alone, grid_figure
from seirjax.plots.fit_panels import FitLike
from seirjax.plots.panel import Panel


def fit_figure(fit: FitLike, *, shown: bool = False) -> Figure:
    # Where rates drift the totals always fit, and R says more.
    drifts = "knot" in fit.search.get("roles", {}).values()
    first = fit_panels.fitted_reproduction(fit) if drifts else None
    if not first and any(how["counts"] == "new" for how in fit.observed.values()):
        first = fit_panels.totals_panel(fit)
    blocks = [[first]] if first else []
    title = f"{fit.title[:70]}, {fit.cases.span}"
    blocks += fit_panels.series_panels(fit) + [[each] for each in fit_panels.filtered_panels(fit)]
    return grid_figure(blocks, title, shown=shown)


def plot_fit(fit: FitLike, series: str | None, axes: Axes | None) -> Any:
    if series is None and axes is None:
        return np.array(fit_figure(fit, shown=True).axes)
    columns = {each.series.column: each for each in fit_panels.fitted_columns(fit)}
    if series in fit.observed and series not in columns and axes is None:
        groups = [each for each in columns.values() if each.series.name == series]
        block = [fit_panels.fitted_panel(fit, each) for each in groups]
        return np.array(grid_figure([block], fit.title[:70], shown=True).axes)
    others = {"totals": fit_panels.totals_panel(fit), "Rt": fit_panels.fitted_reproduction(fit)}
    series = series or ("totals" if others["totals"] else next(iter(columns)))
    panel: Panel | None = others.get(series)
    if series in columns:
        panel = fit_panels.fitted_panel(fit, columns[series])
    elif series == "Rt" and not panel:
        raise InputError(f"{fit.model_name} has no flows of infection, so it has no R.")
    if not panel:
        raise unknown("panel of this fit", series, [*columns, *filter(others.get, others)])
    return draw_alone(panel, axes)

"""The charts of a fit's report."""

from typing import Any

import numpy as np
import pandas as pd

from seirjax.data.roles import SERIES
from seirjax.fitting.identifiability import FIXED
from seirjax.observation.observation import WORDS
from seirjax.plots.fit import channels, color, heading
from seirjax.plots.style import COLORS
from seirjax.report.chart import Chart, Timeline

_INK = "#222222"


def series_charts(fit: Any, timeline: Timeline) -> list[Chart]:
    """Each fitted series against its reports, and then the totals that new counts add up to."""
    charts = [_series(fit, series, name, timeline) for series, name in channels(fit).items()]
    table, drawn = fit.fitted, set(channels(fit).values())
    for series in (name for name in SERIES if f"{name}_fitted" in table and name not in drawn):
        observed, fitted = table[f"{series}_observed"], table[f"{series}_fitted"]
        title = WORDS.get(series, f"total {series}").capitalize()
        title = "Total recoveries" if series == "recovered" else title
        chart = Chart(title, "people", timeline, 0, 1.05 * _highest(observed, fitted, 1))
        chart.dots(observed, _INK, "Reported")
        chart.line(fitted, color(series), "Fit")
        charts.append(chart)
    return charts


def _highest(*values: Any) -> float:
    return float(np.nanmax(np.hstack(values)))


def _top(upper: Any, least: float, stretch: float) -> float:
    """The band's top, unless it would flatten the rest."""
    return 1.05 * min(_highest(upper, least), stretch * least)


def _series(fit: Any, series: str, name: str, timeline: Timeline) -> Chart:
    observed, fitted, lower, upper, residual = (
        fit.fitted[f"{name}_{part}"].to_numpy()
        for part in ("observed", "fitted", "lower", "upper", "residual")
    )
    used = np.where(np.isnan(residual), np.nan, observed)
    unit = "people"
    if name != series:
        steps = set(np.diff(fit.cases.days[~np.isnan(observed)]).tolist())
        unit += " a day" if steps == {1} else " a week" if steps == {7} else " in each report"
    top = _top(upper, _highest(used, fitted, 1), 1.6)
    chart = Chart(heading(fit, series), unit, timeline, 0, top)
    chart.band(lower, upper, color(series), "95% prediction")
    chart.dots(used, _INK, "Reported")
    chart.line(fitted, color(series), "Fit")
    chart.dots(np.where(np.isnan(residual), observed, np.nan), COLORS[7], "Left out", "squares")
    return chart


def reproduction_chart(fit: Any, timeline: Timeline) -> Chart | None:
    table = fit.fitted
    if "Rt" not in table or table["Rt"].isna().all():
        return None
    top = _top(table["Rt_upper"], _highest(table["Rt"], 1.5), 2)
    chart = Chart("Effective reproduction number", "R", timeline, 0, top)
    chart.interval(table["Rt_lower"], table["Rt_upper"], COLORS[0])
    chart.rule(1)
    chart.line(table["Rt"], COLORS[0], "Estimate")
    return chart


def residual_charts(fit: Any, timeline: Timeline) -> list[Chart]:
    charts = []
    for series, name in channels(fit).items():
        residuals = fit.fitted[f"{name}_residual"]
        reach = 1.08 * _highest(residuals.abs(), 3)
        chart = Chart(heading(fit, series), "standard deviations", timeline, -reach, reach)
        chart.band(-2, 2, COLORS[7])
        chart.rule(0)
        chart.dots(residuals, color(series))
        charts.append(chart)
    return charts


def knot_chart(title: str, unit: str, rows: pd.DataFrame) -> Chart:
    """A parameter's values on the days that index `rows`."""
    estimates, timeline = rows["estimate"], Timeline.of(rows.index)
    low = -_top(-rows["lower"], _highest(-estimates, 0), 2)
    chart = Chart(title, unit, timeline, low, _top(rows["upper"], _highest(estimates, 0), 2))
    lower, upper = (
        rows[end].mask(rows["status"] == FIXED, estimates) for end in ("lower", "upper")
    )
    chart.interval(lower, upper, COLORS[0])
    chart.line(estimates, COLORS[0], "Estimate")
    return chart

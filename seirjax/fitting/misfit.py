"""How closely the fitted curves follow the data, and whether the model describes them at all."""

import numpy as np

from seirjax.data.roles import CUMULATIVE
from seirjax.fitting.identifiability import listed
from seirjax.fitting.optimize.search import Optimum
from seirjax.fitting.outcome import curve_names
from seirjax.fitting.residuals import run_length
from seirjax.observation.observation import WORDS

# A model misses a series if, week by week, it is off by this share of all that was reported.
_MISSED = 0.25
_WEEK = 7
_FEWEST_PEOPLE = 20


def fitted_totals(optimum: Optimum) -> dict[str, np.ndarray]:
    """For each series of the data that the fit speaks to, its curve on each day of the window.

    A cumulative series starts from its first report, unless the model started before the data.
    """
    task, outcome = optimum.task, optimum.outcome
    table, days = task.cases.with_active().table, task.cases.days
    curves = dict(zip(curve_names(task.problem.model), outcome.curves, strict=True))
    shown = {c.series: row for c, row in zip(task.problem.channels, outcome.reported, strict=True)}
    levels = {c.series for c in task.problem.channels if c.counts == "level"}
    own = {c.series for c in task.problem.channels if c.counts == "total" and task.first}
    totals = {}
    for series, curve in shown.items():
        totals[series] = curve[task.window]
        if series not in levels | own:
            first = np.flatnonzero(table[series].notna())[0]
            totals[series] = (
                totals[series] + table[series].iloc[first] - totals[series][days[first]]
            )
    # Cases are active plus recovered plus deaths, so any three give the fourth.
    if {"active", "cases"} <= set(table) & set(curves):
        if set(CUMULATIVE) <= set(totals) and "active" not in totals:
            totals["active"] = totals["cases"] - totals["recovered"] - totals["deaths"]
        elif {"active", "recovered", "deaths"} <= set(totals) and "cases" not in totals:
            totals["cases"] = totals["active"] + totals["recovered"] + totals["deaths"]
    return {series: totals[series] for series in table if series in totals}


def straying(optimum: Optimum) -> dict[str, float]:
    """Each series' worst error as a share of its peak, with revisions and backlogs set aside."""
    task = optimum.task
    table, totals = task.cases.with_active().table, fitted_totals(optimum)
    errors = {
        name: curve[task.cases.days] - table[name].to_numpy() for name, curve in totals.items()
    }
    reports = task.inputs.reports
    for row, channel in enumerate(task.problem.channels):
        if channel.counts == "new":
            missed = np.where(reports.used, optimum.outcome.means - reports.observed, 0.0)[row]
            errors[channel.series] = np.cumsum(missed)[task.window][task.cases.days]
    if {"active", *CUMULATIVE} <= set(errors) and "active" not in task.cases.table:
        errors["active"] = errors["cases"] - errors["recovered"] - errors["deaths"]
    return {
        name: float(np.nanmax(np.abs(error)) / max(table[name].max(), _FEWEST_PEOPLE))
        for name, error in errors.items()
    }


def missed_series(optimum: Optimum) -> dict[str, float]:
    """The series that the model is plainly and persistently off, with by what share of each."""
    task, reports = optimum.task, optimum.task.inputs.reports
    missed = {}
    for row, channel in enumerate(task.problem.channels):
        days = np.flatnonzero(reports.used[row])
        observed, means = reports.observed[row, days], optimum.outcome.means[row, days]
        if channel.counts == "total":
            days, observed, means = days[1:], np.diff(observed), np.diff(means)
        if np.abs(observed).sum() < _FEWEST_PEOPLE:
            continue
        weekly = np.bincount(days // _WEEK, observed - means)
        share = np.abs(weekly).sum() / np.abs(observed).sum()
        roots = np.sqrt(np.maximum(observed, 0)) - np.sqrt(np.maximum(means, 0))
        # Noise alone can put weeks far off, but not in runs. It also lowers the mean of a root.
        if share > _MISSED and run_length(roots - roots.mean()) > 1:
            missed[channel.series] = float(share)
    return missed


def describes_data(optimum: Optimum, missed: dict[str, float]) -> bool:
    """Cases decide, if they are fitted. Recoveries are too poorly reported to decide."""
    fitted = {channel.series for channel in optimum.task.problem.channels}
    return not set(missed) & (fitted & {"cases", "active"} or fitted - {"recovered"} or fitted)


def misfit_warning(optimum: Optimum, missed: dict[str, float]) -> str:
    name = optimum.task.problem.model.name
    parts = listed([f"{WORDS.get(s, s)} by {share:.0%}" for s, share in missed.items()])
    misses = (
        f"week by week it misses {parts} of what was reported, in runs that noise does not explain"
    )
    if describes_data(optimum, missed):
        return (
            f"The model {name} follows these data only in part: {misses}. Do not rely on the "
            "parameters that rest on those reports."
        )
    return (
        f"The model {name} does not describe these data: {misses}. Do not rely on its parameters. "
        "If the window holds several waves or a change in reporting, shorten it, or let a rate "
        "drift (--drift), as the model waves does."
    )

"""From each series as published to one table of running totals and levels, with its oddities."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from seirjax.data.cases import Cases, Oddity
from seirjax.data.cleaning.oddities import Inspector, find_closures, unchanged, weekly_days
from seirjax.data.roles import ERRATIC, rank
from seirjax.data.series import Series
from seirjax.data.timeline import spoken_day, to_index, usual_step
from seirjax.errors import InputError

# A total of a few may be revised to nothing. A larger one that drops to 0 was not reported.
_LARGEST_REVISED_TO_ZERO = 9


@dataclass(frozen=True)
class Reported:
    """One column as its table gives it."""

    days: np.ndarray
    values: np.ndarray
    tested: np.ndarray | None = None
    """A proportion's denominators."""
    starts: np.ndarray | None = None
    """The first day of each period, where the table gives it."""
    by_event: bool = False
    """Whether it counts events by their own dates, so that a peak or a lull is no oddity."""


def assemble(reported: Mapping[Series, Reported], dated: bool, verbatim: bool) -> Cases:
    """Join the series, each of which has at least one value, with their notes and oddities.

    Each must have at least one value.

    If `verbatim`, no total is blanked but for the zeros that end a series.
    """
    filled = np.concatenate([r.days[~np.isnan(r.values)] for r in reported.values()])
    days = np.unique(np.concatenate([r.days for r in reported.values()]))
    days = days[(days >= filled.min()) & (days <= filled.max())]

    def on_days(own: np.ndarray, values: np.ndarray) -> np.ndarray:
        return pd.Series(values, own).reindex(days).to_numpy(float)

    columns: dict[str, np.ndarray] = {}
    oddities: list[Oddity] = []
    weekly = np.zeros(len(days), dtype=bool)
    ordered = sorted(reported, key=lambda series: rank(series.name))
    for name in dict.fromkeys(series.name for series in ordered):
        groups = [series for series in ordered if series.name == name]
        read = {
            s: _as_totals(s, on_days(reported[s].days, reported[s].values), verbatim)
            for s in groups
        }
        # A small group's zeros say nothing of the rhythm of reporting, but the sum's do.
        whole = np.sum([values for values, _ in read.values()], axis=0)
        between = np.zeros(len(days), dtype=bool)
        inspected = not reported[groups[0]].by_event
        if groups[0].accumulates and inspected:
            between = unchanged(days, whole, weekly)
            if name not in ERRATIC or not columns:
                between |= weekly_days(days, whole, 0 if groups[0].kind == "incidence" else np.nan)
            between &= ~np.isnan(whole)
            weekly = weekly if weekly.any() else between
        closures = []
        if dated and inspected and groups[0].accumulates and name not in ERRATIC:
            new = groups[0].kind == "incidence"
            closures = find_closures(days, np.where(between, np.nan, whole), new)
        for series, (values, zeros) in read.items():
            inspector = Inspector(series, days, dated)
            columns[series.column] = values
            if not inspected:
                continue
            own = reported[series]
            # Surveys and samples are taken now and then, and owe no report.
            if series.is_count:
                starts = None if own.starts is None else on_days(own.days, own.starts)
                oddities += inspector.gaps(values, zeros, np.isin(days, own.days), starts)
                oddities += inspector.stop(values, zeros, whole)
            if name in ERRATIC and series.group is None:
                oddities += inspector.never_reported(values, columns.get(ERRATIC[name]))
            if series.accumulates:
                blanked = np.where(between, np.nan, values)
                oddities += [*inspector.weeks(between), *inspector.jumps(blanked)]
                oddities += inspector.weekends(closures)
                columns[series.column] = values if verbatim else blanked
    described = {series.column: series for series in ordered}
    if len(described) < len(ordered):
        raise InputError("A series has the name of another's group. Give it another with --column.")

    has_report = ~np.isnan(list(columns.values())).all(axis=0)
    kept = has_report
    if usual_step(days[has_report]) <= usual_step(days) and not weekly.any():
        kept = np.arange(len(days)) <= np.flatnonzero(has_report)[-1]
    index = to_index(days[kept], dated)
    tested = {
        series.column: on_days(report.days, report.tested)[kept]
        for series, report in reported.items()
        if report.tested is not None
    }
    return Cases(
        pd.DataFrame({column: values[kept] for column, values in columns.items()}, index),
        notes=_rhythm_notes({s.name: days[~np.isnan(columns[s.column])] for s in ordered}),
        oddities=tuple(odd for odd in oddities if odd.when <= index[-1]),
        before={series.column: 0.0 for series in ordered if series.kind == "incidence"},
        series=described,
        denominators=pd.DataFrame(tested, index) if tested else None,
    )


def refuse_negative(series: Series, report: Reported, dated: bool) -> None:
    if (negative := report.values < 0).any():
        at = negative.argmax()
        raise InputError(
            f"The count of {series.column} on {spoken_day(report.days[at], dated)} is "
            f"{report.values[at]:.12g}, and only a new count can be negative. "
            "Correct it, or leave the cell empty if nothing was reported."
        )


def _as_totals(series: Series, values: np.ndarray, verbatim: bool) -> tuple[np.ndarray, np.ndarray]:
    """Turn incidence into its running total, and flag the totals of 0 that mean no report."""
    zeros = np.zeros(len(values), dtype=bool)
    if series.kind == "incidence":
        values = np.where(np.isnan(values), np.nan, np.nancumsum(values))
    elif series.kind == "cumulative":
        highest = np.fmax.accumulate(values)
        final = (np.fmax.accumulate(values[::-1])[::-1] == 0) & (highest > 0)
        large = highest > _LARGEST_REVISED_TO_ZERO
        false = final & (large | (series.name in ERRATIC))
        zeros = (values == 0) & (false if verbatim else false | large)
    return np.where(zeros, np.nan, values), zeros


def _rhythm_notes(reports: Mapping[str, np.ndarray]) -> tuple[str, ...]:
    """Say how often each series is reported, unless that is daily."""
    rhythms: dict[str, list[str]] = {}
    for name, days in reports.items():
        rhythms.setdefault(_rhythm(days), []).append(name)
    return tuple(
        f"The reports{' of ' + ' and '.join(names) if len(rhythms) > 1 else ''} {rhythm}."
        for rhythm, names in rhythms.items()
        if rhythm
    )


def _rhythm(days: np.ndarray) -> str:
    step, steps = usual_step(days), np.diff(days)
    if step <= 1:
        return ""
    for word, length, slack in (("weekly", 7, 0), ("monthly", 29.5, 1.5), ("yearly", 365.5, 0.5)):
        if np.mean(np.abs(steps - length) <= slack) >= 0.7:
            return f"are {word}"
    if np.mean(np.isclose(steps, step)) < 0.7:
        return f"come at uneven intervals, typically of {step:g} days"
    return f"come every {step:g} days"

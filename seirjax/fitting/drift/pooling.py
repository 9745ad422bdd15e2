"""Reports pooled to one for each interval between knots, which cancels the weekday's effect."""

from typing import NamedTuple

import numpy as np

from seirjax.data.cases import Cases
from seirjax.data.oddities import Inspector
from seirjax.data.timeline import to_days
from seirjax.model.arrays import Numeric
from seirjax.observation.observation import Channel

# A run of zeros is taken as no report if the days before it had this many a day. The longer it
# lasts, the likelier it is that a small outbreak has ended.
_BRISK, _VERY_BRISK = 2.0, 10.0
_FORTNIGHT = 14


class Daily(NamedTuple):
    """A series on every day of the window."""

    # What was reported on that day, and NaN if nothing was.
    counts: np.ndarray
    # Whether a sound report, on that day or later, covers the day.
    fair: np.ndarray


class Pooled(NamedTuple):
    """For each interval and channel, its report and the days that it covers.

    A report is expected to be what was pending as the interval began, plus the days to `take`.
    The days to `leave` are pending for the next report.
    """

    observed: Numeric
    used: Numeric
    take: Numeric
    leave: Numeric


def daily(cases: Cases, channel: Channel) -> Daily:
    """This looks at the table alone, so that a shortened series knows nothing of later days."""
    published = np.full(cases.days[-1] + 1, np.nan)
    published[cases.days] = cases.with_active().table[channel.series]
    if channel.counts == "level":
        return Daily(np.where(published >= 0, published, np.nan), published >= 0)
    days = np.flatnonzero(~np.isnan(published))
    totals = published[days]
    counts, fair = np.full_like(published, np.nan), np.zeros(len(published), bool)
    if len(days) < 2:
        return Daily(counts, fair)

    moved = np.flatnonzero(np.diff(totals, prepend=np.nan) != 0)
    run = np.searchsorted(moved, np.arange(len(days)), "right") - 1
    began, ends = days[moved][run], np.append(days[moved][1:], days[-1])[run]
    before = (totals - np.interp(began - _FORTNIGHT, days, totals)) / _FORTNIGHT
    silent = (days > began) & (before >= np.where(ends - began > _FORTNIGHT, _VERY_BRISK, _BRISK))
    days, totals = days[~silent], totals[~silent]

    first = to_days(cases.table.index)[0]
    inspector = Inspector(channel.series, first + np.arange(len(published)), cases.dated)
    gaps = [odd for odd in cases.oddities if odd.series == channel.series and odd.kind == "gap"]
    odd = [odd.when for odd in (*gaps, *inspector.jumps(published)) if odd.spoils_increment]
    spoiled = np.isin(days[1:], cases.days[cases.table.index.isin(odd)])
    counts[days[1:]] = np.diff(totals)
    fair[days[0] + 1 : days[-1] + 1] = np.repeat(~spoiled, np.diff(days))
    return Daily(counts, fair)


def pool(series: Daily, level: bool, days: np.ndarray) -> Pooled:
    """`days` has a row for each interval, in which 0 stands for a day before the window."""
    fair = series.fair[days] & (days > 0)
    reported = fair & ~np.isnan(series.counts[days])
    to_come = np.cumsum(reported[:, ::-1], axis=1)[:, ::-1]
    take = reported & (to_come == 1) if level else fair & (to_come > 0)
    leave = fair & (to_come == 0) & (not level)
    observed = np.where(reported & take, series.counts[days], 0.0).sum(axis=1)
    return Pooled(observed, reported.any(axis=1), take.astype(float), leave.astype(float))

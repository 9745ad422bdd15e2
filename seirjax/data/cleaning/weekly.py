"""Zeros that stand for no report: between weekly reports, and at weekends."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from seirjax.data.tables.periods import weekday
from seirjax.data.timeline import usual_step

# Sparse daily counts fall a week apart by chance, but not this often and this large.
_FEWEST_WEEKS = 3
_FEWEST_WEEKS_IN_A_STRETCH = 5
_FEWEST_COUNTED = 10
# A weekday is closed if it has 0 for this many weeks running, when it should have had this many.
_FEWEST_CLOSED_WEEKS = 3
_FEWEST_MISSED = 25
_FEWEST_TO_COMPARE = 100


class Closure(NamedTuple):
    """A stretch in which some days of every week have no report."""

    first: float
    last: float
    weekdays: tuple[int, ...]
    carried: bool
    """Whether the next report holds their counts."""


def weekly_days(days: np.ndarray, totals: np.ndarray, opening: float) -> np.ndarray:
    """Which days lie between the reports of a series that is weekly, throughout or for a while.

    `opening` is the total before the first day, or NaN if that is not known.
    """
    between = np.zeros(len(days), dtype=bool)
    reported = ~np.isnan(totals)
    if not _is_daily(days[reported]):
        return between
    rises = np.nan_to_num(np.diff(totals[reported], prepend=opening))
    changes, sizes = days[reported][rises != 0], np.abs(rises[rises != 0])
    if len(changes) < _FEWEST_WEEKS or sizes.sum() < _FEWEST_COUNTED:
        return between
    steps = np.diff(changes)
    usual = np.bincount(changes.astype(int) % 7).argmax()
    if np.mean(changes % 7 == usual) >= 0.95 and (steps == 7).sum() >= _FEWEST_WEEKS - 1:
        return (days % 7 != usual) & ~np.isin(days, changes)

    edges = np.flatnonzero(np.diff(steps == 7, prepend=False, append=False))
    for first, last in edges.reshape(-1, 2):
        large = np.median(sizes[first + 1 : last + 1]) >= 3
        if last - first + 1 >= _FEWEST_WEEKS_IN_A_STRETCH and large:
            # After the last report of all, the next is not yet due.
            end = changes[last] + (7 if last == len(changes) - 1 else 0)
            between |= (days > changes[first]) & (days < end)
    return between & ~np.isin(days, changes)


def unchanged(days: np.ndarray, totals: np.ndarray, between: np.ndarray) -> np.ndarray:
    """`between`, if another daily series stands still on all of those days too, and else no day."""
    moved = np.nan_to_num(np.diff(totals, prepend=np.nan)) != 0
    return between & (_is_daily(days[~np.isnan(totals)]) and not (moved & between).any())


def find_closures(days: np.ndarray, totals: np.ndarray, new: bool) -> list[Closure]:
    """The stretches of a daily series in which weekends, or other days, are filled with zeros.

    Only a series published as `new` counts can lose those days' cases. Totals catch up.
    """
    if not _is_daily(days[~np.isnan(totals)]) or np.ptp(days) > 10 * len(days):
        return []
    every = np.arange(days[0], days[-1] + 1)
    rises = pd.Series(totals, days).reindex(every).diff()
    # The median is not raised by one large report, so a sparse series has no closed days.
    typical = rises.rolling(7, center=True, min_periods=4).median().fillna(0).to_numpy()
    counts, weekdays = rises.to_numpy(), weekday(every)
    closed = np.zeros(len(every), dtype=bool)
    for day in range(7):
        rows = np.flatnonzero(weekdays == day)
        edges = np.flatnonzero(np.diff(counts[rows] == 0, prepend=False, append=False))
        for run in (rows[first:last] for first, last in edges.reshape(-1, 2)):
            brisk = run[typical[run] >= 2]
            if len(brisk) >= _FEWEST_CLOSED_WEEKS and typical[run].sum() >= _FEWEST_MISSED:
                closed[run[(run >= brisk[0] - 7) & (run <= brisk[-1] + 7)]] = True
    rows, found = np.flatnonzero(closed), []
    for run in np.split(rows, np.flatnonzero(np.diff(rows) > 7) + 1) if len(rows) else ():
        inside = np.arange(run[0], min(run[-1] + 6, len(every)))
        opened = inside[~closed[inside] & (counts[inside] >= 0)]
        after = closed[opened - 1]
        reopening, others = counts[opened[after]], counts[opened[~after]]
        # Were the counts carried over, the next report would be far larger than the others.
        telling = new and len(reopening) > 0 and others.sum() >= _FEWEST_TO_COMPARE
        lost = telling and reopening.mean() < 1.25 * others.mean()
        shut = tuple(np.unique(weekdays[run]).tolist())
        found.append(Closure(every[run[0]], every[run[-1]], shut, not lost))
    return found


def _is_daily(days: np.ndarray) -> bool:
    return len(days) > 1 and usual_step(days) == 1 and not (days % 1).any()

"""The dates that a line list leaves open: the day of its export, and the onsets that are blank."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from seirjax.data.versions import Versions

_WEEK = 7
# Reports lie beyond the export if a week earlier there were this many times as many, and some.
_TIMES_AS_MANY = 10
# A day's own delays are pooled with those of its neighbours, which count as this many cases.
_BORROWED = 20
# In days: how fast a neighbour's weight falls, for any weekday and for the same one.
_NEAR, _NEAR_ON_ITS_WEEKDAY = 7, 21
# Fewer cases with both dates than this give no usable delay.
FEWEST_PAIRS = 10


def export_date(known: Float[np.ndarray, " rows"], sizes: np.ndarray) -> float:
    """Find the day on which the bulk of the reports ends. A few mistyped dates may lie later."""
    dated = ~np.isnan(known)
    days, which = np.unique(known[dated], return_inverse=True)
    totals = np.append(0, np.bincount(which, sizes[dated]).cumsum())

    def until(day: np.ndarray) -> np.ndarray:
        return totals[np.searchsorted(days, day, "right")]

    last = days.max(initial=-np.inf)
    while True:
        ends = days[days < last]
        # The same weekdays are compared, since reports may come on only some of them.
        reach, back = np.minimum(last, ends + _WEEK), _WEEK * np.array([[1], [2], [3]])
        alike = until(reach - back) - until(ends - back)
        # On weekdays that never have reports, a few are set against the whole week's.
        closed = ~alike.any(axis=0) & (ends - days[:1].sum() >= 2 * _WEEK)
        usual = np.where(closed, until(ends) - until(ends - _WEEK), alike[0])
        later = until(np.array(last)) - until(ends)
        if not (cut := ends[usual >= _TIMES_AS_MANY * (later + 1)]).size:
            return float(last)
        last = cut[-1]


def can_impute(day: np.ndarray, known: np.ndarray, sizes: np.ndarray) -> bool:
    """Whether enough cases have both dates to tell the onsets of those with a report alone."""
    return bool(sizes[known >= day].sum() >= FEWEST_PAIRS)


def imputed_onsets(
    versions: Versions, days: Float[np.ndarray, " days"], pool: Versions | None = None
) -> Versions:
    """Give the cases that have only a date of report one of these days each, in whole cases.

    They get the delays of the other cases that were reported on that day, or on days like it.
    Delays counted back from the report need no allowance for growth or truncation. `pool` lends
    its delays to a series with too few of its own.
    """
    blank = versions.take(np.isnan(versions.day) & ~np.isnan(versions.known)).merged()
    lenders = (x for x in (versions, pool) if x and can_impute(x.day, x.known, x.added))
    if not blank.added.any() or (lender := next(lenders, None)) is None:
        return blank.take(np.zeros(len(blank.day), bool))
    paired = lender.take((lender.known >= lender.day) & (lender.added > 0))
    delays, which = np.unique(paired.known - paired.day, return_inverse=True)
    dates, on = np.unique(paired.known, return_inverse=True)
    seen = np.zeros((len(dates), len(delays)))
    np.add.at(seen, (on, which), paired.added)
    apart = np.abs(blank.known[:, None] - dates)
    chances = np.exp((apart.min(axis=1, keepdims=True) - apart) / _NEAR) @ seen
    for weights in (np.exp(-apart / _NEAR_ON_ITS_WEEKDAY) * (apart % _WEEK == 0), apart == 0):
        chances = weights @ seen + _BORROWED * chances / chances.sum(axis=1, keepdims=True)
    onsets = blank.known[:, None] - delays
    # The record begins with its first known onset.
    chances = np.where(onsets < days[0], 1e-12, 1.0) * chances
    expected = (blank.added / chances.sum(axis=1))[:, None] * chances
    onsets = days[np.minimum(np.searchsorted(days, onsets), len(days) - 1)]
    known = np.repeat(blank.known, len(delays))
    spread = replace(blank, day=onsets.ravel(), known=known, added=expected.ravel()).merged()
    # Rounding the running total keeps every day within one case of what is expected of it.
    whole = np.diff(np.floor(spread.added.cumsum() + 0.5), prepend=0.0)
    return replace(spread, added=whole).take(whole > 0)

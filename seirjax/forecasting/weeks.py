"""The weeks of a forecast, and what a series reported in each. Days count from its first."""

import numpy as np
import pandas as pd

from seirjax.data.cases import Cases
from seirjax.data.timeline import to_days, to_index
from seirjax.model.varying.drift import WEEK

# Day 2 of the epoch.
_SATURDAY = 2
_WEEKS_OF_HABIT = 8


def last_complete(cases: Cases) -> float:
    """Find the last complete week's end: a Saturday, or the last day of weekly or undated data."""
    into_next = (to_days(cases.table.index)[-1] - _SATURDAY) % WEEK if cases.dated else 0
    return (cases.days[-1] - (0 if _are_weeks(cases) else into_next)).item()


def _are_weeks(cases: Cases) -> bool:
    """Whether the data are published by the week, as daily ones that slowed down are not."""
    slowed = any(odd.kind == "weekly" for odd in cases.oddities)
    return len(cases.days) > 1 and not (cases.days % WEEK).any() and not slowed


def labels(cases: Cases, days: np.ndarray) -> pd.Index:
    return to_index(to_days(cases.table.index)[0] + days, cases.dated)


def last_week(cases: Cases) -> pd.Timestamp:
    """Date the end of the last complete week."""
    return labels(cases, np.array([last_complete(cases)]))[0]


def on_days(cases: Cases, values: pd.Series, days: np.ndarray) -> np.ndarray:
    """A column of the data on any days: straight between its reports, and NaN beyond them."""
    present = values.notna().to_numpy()
    if not present.any():
        return np.full(len(days), np.nan)
    return np.interp(days, cases.days[present], values[present], np.nan, np.nan)


def weekly(cases: Cases, series: str, values: pd.Series, ends: np.ndarray) -> np.ndarray:
    """The rise over each week that `ends` on one of these days, or else the level at its end."""
    at_end = on_days(cases, values, ends)
    return (
        at_end - on_days(cases, values, ends - WEEK)
        if cases.with_active().series[series].accumulates
        else at_end
    )


def past_ends(cases: Cases) -> np.ndarray:
    return last_complete(cases) - WEEK * np.arange(int(last_complete(cases) // WEEK) + 1)[::-1]


def share_to_come(cases: Cases, totals: pd.Series) -> float:
    """The share of a week's count that is usually reported after the data's last weekday."""
    done = cases.days[-1] - last_complete(cases)
    ends = past_ends(cases)[-_WEEKS_OF_HABIT:]
    start, now, end = (on_days(cases, totals, ends - back) for back in (WEEK, WEEK - done, 0))
    sound = (start <= now) & (now <= end) & (start < end)
    even = 1 - done / WEEK
    # Weeks of a few counts say little, so an even spread is weighed in.
    weights = np.minimum((end - start)[sound] / 50, 1.0)
    shares = (end - now)[sound] / (end - start)[sound]
    return float((weights @ shares + 0.2 * even) / (weights.sum() + 0.2))

"""Weekly reports in daily dress: a week's count on one day, with zeros between."""

import numpy as np

from seirjax.data.timeline import usual_step

# Sparse daily counts fall a week apart by chance, but not this often and this large.
_FEWEST_WEEKS = 3
_FEWEST_WEEKS_IN_A_STRETCH = 5
_FEWEST_COUNTED = 10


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
    weekday = np.bincount(changes.astype(int) % 7).argmax()
    if np.mean(changes % 7 == weekday) >= 0.95 and (steps == 7).sum() >= _FEWEST_WEEKS - 1:
        return (days % 7 != weekday) & ~np.isin(days, changes)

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


def _is_daily(days: np.ndarray) -> bool:
    return len(days) > 1 and usual_step(days) == 1 and not (days % 1).any()

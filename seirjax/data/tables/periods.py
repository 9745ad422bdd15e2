"""The calendar of reporting periods: weeks of each system, fortnights, months and years.

Days count from 1970-01-01, and a period is its first and its last day.
"""

import datetime as dt
from collections.abc import Collection
from typing import TypeAlias

import numpy as np

from seirjax.data.timeline import EPOCH, usual_step

Period: TypeAlias = tuple[int, int]

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
WEEK_SYSTEMS = {
    "iso": "ISO weeks, Monday to Sunday",
    "mmwr": "MMWR weeks, Sunday to Saturday",
    "calendar": "weeks counted from 1 January",
}
_FIRST_WEEKDAY = {"iso": 0, "mmwr": 6}


def weekday(days: np.ndarray) -> np.ndarray:
    """Number each day's weekday, from 0 for Monday. Day 0 was a Thursday."""
    return (days.astype(int) + 3) % 7


def day_of(year: int, month: int, day: int) -> int | None:
    try:
        return dt.date(year, month, day).toordinal() - EPOCH if 1000 <= year < 2260 else None
    except (ValueError, OverflowError):
        return None


def months(year: int, first: int, count: int = 1) -> Period | None:
    after = first - 1 + count
    start, following = day_of(year, first, 1), day_of(year + after // 12, after % 12 + 1, 1)
    return None if start is None or following is None else (start, following - 1)


def week_from(year: int, number: int, first_weekday: int) -> Period | None:
    """Find a year's numbered week, where week 1 is the one that holds 4 January."""
    fourth, next_fourth = day_of(year, 1, 4), day_of(year + 1, 1, 4)
    if fourth is None or next_fourth is None or number < 1:
        return None
    start = fourth - (fourth + 3 - first_weekday) % 7 + 7 * (number - 1)
    return (start, start + 6) if start + 6 < next_fourth else None


def week(year: int, number: int, system: str) -> Period | None:
    if system in _FIRST_WEEKDAY:
        return week_from(year, number, _FIRST_WEEKDAY[system])
    return _share_of_year(year, number, 7, 53)


def fortnight(year: int, number: int) -> Period | None:
    return _share_of_year(year, number, 14, 26)


def _share_of_year(year: int, number: int, length: int, count: int) -> Period | None:
    """Find a period counted from 1 January, where the last ends with the year."""
    whole = months(year, 1, 12)
    if whole is None or not 1 <= number <= count:
        return None
    start = whole[0] + length * (number - 1)
    return start, whole[1] if number == count else start + length - 1


def choose_week_system(weeks: Collection[tuple[int, int]], said: str | None) -> tuple[str, str]:
    """Choose the system of these (year, week) pairs, and say why. `said` is a header's hint."""
    long = sorted(year for year, number in weeks if number == 53)
    possible = [s for s in _FIRST_WEEKDAY if all(week(year, 53, s) for year in long)]
    years = " and ".join(map(str, long[:6]))
    if not possible:
        return "calendar", f"neither ISO nor MMWR has a week 53 in {years}"
    if len(possible) == 1:
        return possible[0], f"only they have a week 53 in {years}"
    if said:
        return said, "the headers say so"
    short = [y for y, n in weeks if n == 52 and (y + 1, 1) in weeks and y not in long]
    unbroken = [s for s in possible if not any(week(year, 53, s) for year in short)]
    if len(unbroken) == 1:
        return unbroken[0], "the other system would have a week 53 that the data lack"
    return "iso", "nothing says otherwise"


def from_decimal_year(year: float, monthly: bool) -> int | None:
    """Convert a decimal year to the nearest day, or if `monthly` the nearest first of a month."""
    if monthly:
        count = round(year * 12)
        return day_of(count // 12, count % 12 + 1, 1)
    whole = months(int(year), 1, 12)
    return whole and whole[0] + round(year % 1 * (whole[1] + 1 - whole[0]))


def month_numbers(firsts: np.ndarray) -> np.ndarray | None:
    """Count months since 1970, if there are several days and each is the first of a month."""
    dates = firsts.astype(np.int64).astype("M8[D]")
    numbers = dates.astype("M8[M]")
    return numbers.astype(np.int64) if len(dates) > 1 and (numbers == dates).all() else None


def _first_days(numbers: np.ndarray) -> np.ndarray:
    return numbers.astype("M8[M]").astype("M8[D]").astype(float)


def last_days(firsts: np.ndarray, length: float | None = None) -> np.ndarray:
    """The ends of the periods that start on these sorted days, given the `length` if it is known.

    A period lasts until the next starts, unless that is far longer than those on both sides.
    """
    if length is not None:
        return firsts + length - 1
    if (numbers := month_numbers(firsts)) is not None:
        return _first_days(numbers + _lengths(numbers).astype(int)) - 1
    return firsts + _lengths(firsts) - 1


def _lengths(starts: np.ndarray) -> np.ndarray:
    steps = np.diff(starts)
    if not len(steps):
        return np.ones(1)
    before, after = np.append(steps[1:2], steps[:-1]), np.append(steps[1:], steps[-2:-1])
    if len(steps) > 1:
        steps = np.where(steps > 1.5 * np.maximum(before, after), np.minimum(before, after), steps)
    return np.append(steps, steps[-1])


def every_period(days: np.ndarray, dated: bool, weekly: bool = False) -> np.ndarray:
    """Fill in the periods that are absent among these sorted last days of periods."""
    if (days % 1).any():
        step = usual_step(days)
        grid = np.arange(days[0], days[-1], step)
        nearest = np.abs(grid[:, None] - days).min(axis=1)
        return np.union1d(days, grid[nearest > step / 2])
    if dated and (numbers := month_numbers(days + 1)) is not None:
        every = np.gcd.reduce(np.diff(numbers))
        return _first_days(np.arange(numbers[0], numbers[-1] + 1, every)) - 1
    step = np.gcd.reduce(np.diff(days).astype(int)) if len(days) > 1 else 1
    # A few days may lie weeks apart by chance.
    if step % 7 or len(days) < 4 or weekly:
        step = 7 if weekly and step % 7 == 0 else 1
    return np.arange(days[0], days[-1] + 1, step, dtype=float)

"""The last days of a series, of which some reports are still to come."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import gammainc

from seirjax.data.cases import Cases
from seirjax.data.completeness import until_complete
from seirjax.errors import InputError
from seirjax.model.arrays import Array
from seirjax.model.entries import listed_numbers
from seirjax.model.varying.drift import WEEK
from seirjax.models.diseases import relative_error
from seirjax.observation.observation import Observation

# In days. A longer reporting delay is most likely a mistake of units.
_LONGEST = 100
# Of a delay that is given by its mean alone: that of two stages.
_USUAL_SPREAD = 0.5**0.5
# The last days fall away if they hold under this share of the trend, where that is this many.
_LAST_DAYS, _FALLEN, _ENOUGH = 3, 0.5, 30


def as_delay(given: Any) -> tuple[float, ...]:
    """Parse a reporting delay in days: its mean, its sd, and any standard error of the mean."""
    days = listed_numbers(given, "the reporting delay")
    fitting = all(isinstance(each, int | float) and 0 < each <= _LONGEST for each in days[:2])
    if len(days) not in (1, 2, 3) or not fitting:
        raise InputError(
            f"A reporting delay is a mean, or a mean and an sd, each over 0 and at most {_LONGEST} "
            f"days, as in --report-delay 3,2. A third number is the mean's standard error. It "
            f"cannot be {given!r}."
        )
    error = days[2:] if relative_error("the reporting delay", days[0], *days[2:]) else ()
    return days[0], days[1] if days[1:] else round(_USUAL_SPREAD * days[0], 3), *error


def with_report_delay(cases: Cases, mean: float, sd: float) -> Cases:
    """Mark every running total as incomplete, by a gamma delay in whole days."""
    shares = _share_within(np.arange(10 * _LONGEST), mean, sd)
    counted = [column for column, series in cases.series.items() if series.accumulates]
    return replace(cases, completeness=dict.fromkeys(counted, until_complete(shares)))


def _share_within(days: Float[Array, " days"], mean: float, sd: float) -> Float[Array, " days"]:
    return gammainc((mean / sd) ** 2, (days + 0.5) * mean / sd**2)


def lateness(cases: Cases, days: Float[Array, " days"], mean: float, sd: float) -> Array:
    """Give the elasticity of each day's share reported so far, as the whole delay stretches."""
    ago, step = np.floor(cases.days[-1] - days + 1e-9), 1e-3
    now, longer = (_share_within(ago, x * mean, x * sd) + 1e-12 for x in (1, np.exp(step)))
    return np.log(longer / now) / step


def share_reported(cases: Cases, column: str, days: Float[Array, " days"]) -> Float[Array, " days"]:
    """Give the share reported so far of each of these days, counted from the first row."""
    shares = np.append(cases.completeness.get(column, ()), 1.0)
    ago = np.floor(cases.days[-1] - days + 1e-9).astype(int)
    return shares[np.clip(ago, 0, len(shares) - 1)]


def late_report_warnings(observations: tuple[Observation, ...], cases: Cases) -> Iterator[str]:
    """Warnings for incompleteness that a fit cannot allow for."""
    for each in observations:
        known = each.column in cases.completeness
        if known and each.counts != "new":
            yield (
                f"The last days of {each.words} are incomplete, and only a fit of new counts "
                "allows for that."
            )
        elif not known and each.counts == "new":
            if (share := share_of_the_trend(cases, each.column)) is not None:
                yield _falling_away(f"{_LAST_DAYS} days of {each.words} hold", share)
            elif (share := _share_of_the_weekly_trend(cases, each.column)) is not None:
                yield _falling_away(f"week of {each.words} holds", share)


def _falling_away(last: str, share: float) -> str:
    return (
        f"The last {last} {share:.0%} of what the weeks before lead to expect, as when reports are "
        "still to come. If they are, R and forecasts are too low: give --report-delay MEAN,SD, or "
        "an earlier --end."
    )


def _share_of_the_weekly_trend(cases: Cases, column: str) -> float | None:
    """Give the last weekly report's share of its trend, if it falls far below that."""
    days, totals = cases.days[-4:], cases.table[column].to_numpy()[-4:]
    if len(days) < 4 or (np.diff(days) != WEEK).any():
        return None
    earlier, before, last = np.diff(totals)
    expected = before * min(before / max(earlier, 1), 1)
    fallen = before > 0 and expected >= _ENOUGH and 0 <= last < _FALLEN * expected
    return float(last / expected) if fallen else None


def share_of_the_trend(cases: Cases, column: str) -> float | None:
    """Give the last days' share of the same weekdays' trend, if they fall ever further below."""
    days, totals = cases.days[-3 * WEEK - 1 :], cases.table[column].to_numpy()[-3 * WEEK - 1 :]
    if len(days) <= 3 * WEEK or (np.diff(days) != 1).any() or np.isnan(totals).any():
        return None
    earlier, before, last = np.diff(totals).reshape(3, WEEK)
    expected = before * before.sum() / max(earlier.sum(), 1)
    if (before < 0).any() or (last < 0).any() or expected[-_LAST_DAYS:].sum() < _ENOUGH:
        return None
    early = last[:_LAST_DAYS].sum() / max(expected[:_LAST_DAYS].sum(), 1)
    late = last[-_LAST_DAYS:].sum() / expected[-_LAST_DAYS:].sum()
    fallen = late < _FALLEN * min(early, 1) and last[-1] < _FALLEN * expected[-1]
    return float(late) if fallen else None

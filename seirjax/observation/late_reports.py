"""The last days of a series, of which some reports are still to come."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import gammainc

from seirjax.data.cases import Cases
from seirjax.data.completeness import until_complete
from seirjax.data.reporting.dates import imputed_onsets
from seirjax.data.timeline import to_days
from seirjax.errors import InputError
from seirjax.findings import Finding, warning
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
# A last week that holds more is still short if it is under this share, and if it misses the trend
# by so many times what the weeks before it did.
_SHORT, _UNUSUAL, _WEEKS_OF_TREND = 0.85, 3.5, 14
# Of a share's logarithm. Less uncertainty is not worth a parameter, and more is not linear.
_EXACT, _WIDEST = 0.005, 1.0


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


def with_report_delay(cases: Cases, mean: float, sd: float, error: float = 0.0) -> Cases:
    """Mark every running total as incomplete, by a gamma delay in whole days.

    `error` is the standard error of the mean, with which the whole delay stretches.
    """
    days, step = np.arange(10 * _LONGEST) + 0.5, 1e-3
    shares, longer = (
        gammainc((mean / sd) ** 2, days * mean / sd**2 / x) + 1e-12 for x in (1, np.exp(step))
    )
    own = until_complete(shares) or (1.0,)
    sds = (*(np.log(shares / longer)[: len(own) - 1] / step * error / mean).tolist(), 0.0)
    counted = [column for column, series in cases.series.items() if series.accumulates]
    return replace(
        cases,
        completeness=dict.fromkeys(counted, own),
        completeness_sd=dict.fromkeys(counted, sds) if error else {},
        oddities=tuple(odd for odd in cases.oddities if odd.kind != "nowcast"),
    )


def share_reported(cases: Cases, column: str, days: Float[Array, " days"]) -> Float[Array, " days"]:
    """Give the share reported so far of each of these days, counted from the first row."""
    return _on_days(cases, (*cases.completeness.get(column, ()), 1.0), days)


def sd_of_share(cases: Cases, column: str, days: Float[Array, " days"]) -> Float[Array, " days"]:
    """Give the standard error of the logarithm of `share_reported`."""
    sd = _on_days(cases, (*cases.completeness_sd.get(column, ()), 0.0), days)
    return np.minimum(sd, _WIDEST)


def imputed_counts(cases: Cases, column: str) -> Float[Array, " rows"]:
    """Count for each row the cases whose onset was imputed."""
    days = to_days(cases.table.index)
    if column not in cases.versions:
        return 0.0 * days
    versions = cases.versions[column]
    found = imputed_onsets(versions, np.union1d(days, versions.day[~np.isnan(versions.day)]))
    return found.reports().reindex(days, fill_value=0.0).to_numpy()


def _on_days(cases: Cases, by_age: tuple[float, ...], days: Float[Array, " days"]) -> Array:
    ago = np.floor(cases.days[-1] - days + 1e-9).astype(int)
    return np.array(by_age)[np.clip(ago, 0, len(by_age) - 1)]


def lateness(cases: Cases) -> float:
    """Give the largest `sd_of_share` of any column, or 0 if the shares are as good as exact.

    One factor with this uncertainty moves all days' shares together, each by its own error.
    """
    largest = max((max(each) for each in cases.completeness_sd.values()), default=0.0)
    return min(largest, _WIDEST) if largest > _EXACT else 0.0


def late_report_warnings(observations: tuple[Observation, ...], cases: Cases) -> Iterator[Finding]:
    """Warn of incompleteness that a fit cannot allow for, or not reliably."""
    fitted = {each.column for each in observations}
    failed = [odd for odd in cases.oddities if odd.kind == "nowcast" and odd.series in fitted]
    yield from (warning("nowcast-unreliable", odd.text) for odd in failed[:1])
    for each in observations:
        known = each.column in cases.completeness
        if known and each.counts != "new":
            yield warning(
                "late-reports",
                f"The last days of {each.words} are incomplete, and only a fit of new counts "
                "allows for that.",
            )
        elif not known and each.counts == "new":
            if (share := share_of_the_trend(cases, each.column)) is not None:
                yield _falling_away(f"{_LAST_DAYS} days of {each.words} hold", share)
            elif (share := _share_of_the_weekly_trend(cases, each.column)) is not None:
                yield _falling_away(f"week of {each.words} holds", share)


def _falling_away(last: str, share: float) -> Finding:
    return warning(
        "late-reports",
        f"The last {last} {share:.0%} of what the weeks before lead to expect, as when reports are "
        "still to come. If they are, R and forecasts are too low: give --report-delay MEAN,SD, or "
        "an earlier --end.",
    )


def _share_of_the_weekly_trend(cases: Cases, column: str) -> float | None:
    """Give the last weekly report's share of its trend, if it falls further than earlier ones."""
    days, totals = cases.days[-_WEEKS_OF_TREND:], cases.table[column].to_numpy()[-_WEEKS_OF_TREND:]
    if len(days) < 4 or (np.diff(days[-4:]) != WEEK).any():
        return None
    counts = np.maximum(np.diff(totals), 0) + 0.5
    *_, earlier, before, last = counts
    trend = before**2 / earlier
    if not (level := min(trend, before)) >= _ENOUGH:
        return None
    misses = np.diff(np.log(counts), 2)[:-1]
    # Chance alone gives a second difference of logarithms six times a count's variance.
    usual = np.sqrt(max(np.mean(misses**2), 6 / level)) if len(misses) > 2 else np.inf
    unusual = last < _SHORT * level and np.log(trend / last) > _UNUSUAL * usual
    if last < _FALLEN * level:
        return float(last / level)
    return float(last / trend) if unusual else None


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

"""How complete the last days of a series are, by how its counts have been revised so far."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from seirjax.data.cases import Cases, Oddity
from seirjax.data.reporting.dates import FEWEST_PAIRS, imputed_onsets
from seirjax.data.reporting.delay import Replay, Triangle, estimate_completeness
from seirjax.data.series import Series
from seirjax.data.timeline import spoken, spoken_day, to_days, usual_step
from seirjax.data.versions import Versions

_WEEK = 7
# Delays change as an outbreak goes on, so only so many dates of knowledge are used: days, or longer
# steps. A series with fewer cases in them goes further back, and is pooled with the file's others.
_RECENT_DAYS, _RECENT_STEPS, _ENOUGH, _MOST_DAYS = 56, 26, 500, 365
# The longest delay, in days or in periods, whichever is longer.
_LONGEST_DAYS, _LONGEST_PERIODS = 90, 6
# Within this of 1, a correction is far smaller than the noise of any count.
_NEGLIGIBLE = 0.002
# No day is held to be wholly unreported, since a row with no report date may still fall on it.
_LEAST_SHARE = 1e-3
# A replay has failed if it is off by this factor and by so many sd. This share of them is too many.
_FAR_OFF, _BEYOND_CHANCE, _TOO_OFTEN = 1.25, 3.0, 0.2
# A day within this of its final count can be used as the truth.
_SETTLED = 0.05

_Others = Callable[[], Versions | None]


def with_nowcast(
    cases: Cases, columns: Iterable[str], others: Mapping[str, _Others] | None = None
) -> Cases:
    """Estimate the completeness of those of these columns that are counts with versions.

    `others` gathers for a column the history of its file's other regions and groups.
    """
    columns = [c for c in columns if c in cases.versions and cases.series[c].accumulates]
    if not (columns and cases.dated):
        return cases
    days, index = to_days(cases.table.index), cases.table.index
    shares, sds = (
        {c: x for c, x in each.items() if c not in columns}
        for each in (cases.completeness, cases.completeness_sd)
    )
    oddities = [odd for odd in cases.oddities if odd.kind != "nowcast" or odd.series not in columns]
    for column in columns:
        series = cases.series[column]
        triangle = _triangle(cases.versions[column], (others or {}).get(column), series, days)
        if triangle is None:
            continue
        longest = max(int(_LONGEST_DAYS / triangle.period), _LONGEST_PERIODS)
        # The matrices are small, and on a busy machine more threads take many times as long.
        with threadpool_limits(1, "blas"):
            found = estimate_completeness(triangle, longest)
        if found is None:
            continue
        # Every day of a week has its week's share.
        back = days[-1] - np.arange((longest + 1) * triangle.period)
        rows = np.searchsorted(triangle.days, back[back > triangle.days[0] - triangle.period])
        if own := until_complete(found.shares[rows]):
            shares[column], sds[column] = own, (*found.sd[rows][: len(own) - 1].tolist(), 0.0)
            if text := _failure(series, found.replays):
                first = index[np.searchsorted(days, days[-1] - len(own) + 2)]
                oddities.append(Oddity(column, "nowcast", first, text, index[-1]))
    return replace(cases, completeness=shares, completeness_sd=sds, oddities=tuple(oddities))


def until_complete(shares: Float[np.ndarray, " days"]) -> tuple[float, ...]:
    """Cut the shares off, with a 1, where all the rest are as good as that."""
    open_ = np.flatnonzero(np.abs(shares - 1) > _NEGLIGIBLE)
    return (*np.maximum(shares[: open_[-1] + 1], _LEAST_SHARE).tolist(), 1.0) if open_.size else ()


def settled(cases: Cases) -> Cases:
    """Drop the last days, whose counts are still far from final."""
    unsettled = (np.abs(np.array(each) - 1) > _SETTLED for each in cases.completeness.values())
    back = max((np.flatnonzero(each)[-1] for each in unsettled if each.any()), default=-1)
    kept = cases.table.index[cases.days < cases.days[-1] - back]
    return cases.window(end=kept[-1]) if 0 < len(kept) < len(cases.table) else cases


def completeness_notes(cases: Cases) -> Iterator[str]:
    """Say how complete the first nowcast column is, or why a list has no nowcast."""
    for column, shares in list(cases.completeness.items())[:1]:
        yield (
            f"By how earlier counts were revised, the {column} of {spoken(cases.table.index[-1])} "
            f"stand at {shares[0]:.0%} of their final number. The last {len(shares) - 1} days' "
            "counts may still change."
        )
    lists = [each for each in cases.versions.values() if not each.snapshots]
    if lists and not cases.completeness and max(map(_paired, lists)) < FEWEST_PAIRS:
        yield "Too few rows have both dates to tell how late reports come."


def _paired(versions: Versions) -> float:
    return np.abs(versions.added[~np.isnan(versions.day + versions.known)]).sum()


def _triangle(
    own: Versions, gather: _Others | None, series: Series, table_days: Float[np.ndarray, " rows"]
) -> Triangle | None:
    """Lay a column's recent history out, with that of the others if its own is thin."""
    days = np.union1d(table_days, own.day[~np.isnan(own.day)])
    period = step = usual_step(days)
    if own.snapshots and (spacing := usual_step(own.issued[-_RECENT_STEPS:])) > 1.5 * period:
        step = period * round((max(spacing, _WEEK) if period == 1 else spacing) / period)
    count = _RECENT_DAYS if step == 1 else _RECENT_STEPS
    while (thin := _paired(own.take(own.day > own.now - count * step)) < _ENOUGH) and (
        2 * count * step <= _MOST_DAYS
    ):
        count *= 2
    others = gather() if thin and gather else None
    histories = [own, others] if others else [own]
    if sum(map(_paired, histories)) < FEWEST_PAIRS:
        return None
    dates = own.now - step * np.arange(count, -1, -1)
    if not own.snapshots:
        histories = [each + imputed_onsets(each, days, others) for each in histories]
    days = days[days >= dates[0] - max(_LONGEST_DAYS, _LONGEST_PERIODS * period)]
    if not days.size:
        return None
    stood = np.array([_stood(each, days, dates, period) for each in histories])
    if series.kind == "cumulative":
        stood = np.diff(stood, axis=1, prepend=np.nan)
    return Triangle(stood, days, own.now, period, step)


def _stood(
    versions: Versions, days: np.ndarray, dates: np.ndarray, period: float
) -> Float[np.ndarray, "days dates"]:
    """Tabulate each day's report as it stood on each date, or NaN if that is not known."""
    step, unknown = dates[1] - dates[0], np.zeros(len(dates), bool)
    if versions.snapshots and step > 1:
        # A weekly version may come a day or two off its usual weekday.
        nearest = versions.issued[np.abs(versions.issued - dates[:, None]).argmin(axis=1)]
        unknown = np.abs(nearest - dates) > step / 2
        dates = np.where(unknown, dates, nearest)
    # A report from before its own onset has a mistyped date, and says nothing of the delay.
    used = versions.take(np.isin(versions.day, days) & (versions.known > versions.day - period))
    cells = np.searchsorted(days, used.day), np.searchsorted(dates, used.known)
    added, published = np.zeros((2, len(days), len(dates) + 1))
    np.add.at(added, cells, used.added)
    np.add.at(published, cells, 1)
    absent = versions.snapshots & (published.cumsum(axis=1)[:, :-1] == 0)
    return np.where(absent | unknown, np.nan, added.cumsum(axis=1)[:, :-1].round(9))


def _failure(series: Series, replays: list[Replay]) -> str | None:
    """Word how the nowcast would have failed on earlier dates, if it would."""
    failed = [
        each
        for each in replays
        if abs(each.error) > max(np.log(_FAR_OFF), _BEYOND_CHANCE * each.variance**0.5)
    ]
    if not failed or len(failed) < _TOO_OFTEN * len(replays):
        return None
    worst = max(failed, key=lambda each: abs(each.error))
    return (
        f"{series.column.capitalize()}: the nowcast would have failed on {len(failed)} of "
        f"{len(replays)} earlier dates. On {spoken_day(worst.date)} it would have put the last "
        f"week at {np.exp(worst.error):.0%} of what is known now. Reporting is irregular, so the "
        "intervals are widened, and the last days may be wrong even so."
    )

"""Finding what the reporting has put into a series: gaps, backlogs, and zeros for no report."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from seirjax.data.cases import Oddity
from seirjax.data.roles import TITLES
from seirjax.data.series import Series
from seirjax.data.tables.periods import WEEKDAYS, month_numbers, weekday
from seirjax.data.timeline import spoken, spoken_day, to_label, usual_step
from seirjax.keywords import for_caller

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
    """Flag the days between the reports of a series that is weekly, throughout or for a while.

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
    """Keep the days flagged in `between` only if this daily series stands still on all of them."""
    moved = np.nan_to_num(np.diff(totals, prepend=np.nan)) != 0
    return between & (_is_daily(days[~np.isnan(totals)]) and not (moved & between).any())


def find_closures(days: np.ndarray, totals: np.ndarray, new: bool) -> list[Closure]:
    """Find the stretches of a daily series in which weekends, or other days, are all zeros.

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
    found = []
    for run in _stretches(np.flatnonzero(closed)):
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


def _stretches(days: np.ndarray) -> list[np.ndarray]:
    """Split sorted days wherever more than a week lies between two."""
    return np.split(days, np.flatnonzero(np.diff(days) > 7) + 1) if len(days) else []


def _is_daily(days: np.ndarray) -> bool:
    return len(days) > 1 and usual_step(days) == 1 and not (days % 1).any()


# A backlog stands out from a week of reports on each side, and by more than Poisson noise.
_NEIGHBOURS = 7
_SMALLEST_BACKLOG = 30
# Four weeks with no change outlast any holiday, and most illnesses.
_STALLED_DAYS = 28
_MOST_SHOWN = 3
_CASES_WITHOUT_A_RECOVERY = 1000
_PLURALS = {
    "nowcast": "nowcasts that would have failed",
    "revision": "downward revisions",
    "dump": "backlogs",
    "gap": "gaps",
    "year": "mistyped years",
    "stopped": "stops",
    "weekly": "stretches of weekly reports",
    "weekend": "stretches with no reports at weekends",
    "uncounted": "stretches with no counts at weekends",
}


class Inspector:
    """Finds the oddities of one series, given on `days` with NaN where it is not reported."""

    def __init__(self, series: Series, days: np.ndarray, dated: bool) -> None:
        self.series, self.days, self.dated = series, days, dated

    def _say(self, day: float) -> str:
        return spoken_day(day, self.dated)

    def _oddity(
        self, kind: Any, day: float, text: str, spoils: bool = False, until: float | None = None
    ) -> Oddity:
        last = None if until is None else to_label(until, self.dated)
        name, group = self.series.name, self.series.group
        title = TITLES.get(name, name[0].upper() + name[1:]) + (f" ({group})" if group else "")
        text = for_caller(f"{title}: {text}.")
        return Oddity(self.series.column, kind, to_label(day, self.dated), text, last, spoils)

    def gaps(
        self, values: np.ndarray, zeros: np.ndarray, listed: np.ndarray, starts: np.ndarray | None
    ) -> Iterator[Oddity]:
        """Find the reports missing from an otherwise regular run.

        `zeros` were published as 0, and `listed` are the days that the series' own table has.
        `starts` are the first days of the periods, if the table gives them.
        """
        new, rows = self.series.kind == "incidence", np.flatnonzero(~np.isnan(values))
        days = self.days[rows]
        steps, usual = np.diff(days), usual_step(days)
        long = steps > 1.5 * usual
        # A run of equal steps is a new rhythm, as when daily reports become weekly.
        repeated = np.diff(steps, prepend=0) == 0
        long &= ~((repeated | np.roll(repeated, -1)) & (steps >= 7))
        regular = long.sum() <= max(1, 0.15 * len(steps))
        blank = np.diff(np.cumsum(listed)[rows]) > 1
        # Irregular reports each count all since the one before, and so have no gaps.
        zeroed = np.diff(np.cumsum(zeros)[rows]) > 0
        # A mistyped year leaves a gap like no other.
        vast = steps > max(30 * usual, 180)
        missing = zeroed | vast | (long & (regular | (blank & new)))
        resumed = days[1:] - usual
        monthly = self.dated and 28 <= usual <= 31 and month_numbers(days + 1) is not None
        if monthly:
            resumed = days[1:].astype(int).astype("M8[D]").astype("M8[M]").astype("M8[D]")
            resumed = resumed.astype(int) - 1
        if starts is not None and new:
            resumed = starts[rows][1:] - 1
            missing = resumed > days[:-1]
        rises = np.diff(values[rows])
        for at in np.flatnonzero(missing):
            first = self._say(days[at] + (usual if starts is None and not monthly else 1))
            last = self._say(resumed[at])
            if steps[at] <= 2.1 * usual and starts is None:
                text = f"no report for {last if monthly else first}"
            else:
                text = f"no report from {first} to {last}"
            if zeroed[at]:
                text += " (a total of 0 is taken as missing)"
            if not new:
                yield self._oddity("gap", days[at + 1], text)
            elif starts is None and _catches_up(rises, int(at), steps[at] / usual):
                yield self._oddity("gap", days[at + 1], f"{text}, and the next seems to cover that")
            else:
                text += ", so later totals may lack those counts"
                gap = self._oddity("gap", days[at + 1], text, spoils=True)
                yield replace(gap, resumed=to_label(resumed[at], self.dated))

    def weekends(self, closures: list[Closure]) -> Iterator[Oddity]:
        for first, last, weekdays, carried in closures:
            names = ", ".join(f"{WEEKDAYS[day]}s" for day in weekdays)
            names = " and ".join(names.rsplit(", ", 1))
            fate = "the next report covers them" if carried else "their counts seem to be lost"
            text = (
                f"from {self._say(first)} to {self._say(last)} the zeros on {names} are taken as "
                f"no report, as at a weekend, and {fate}"
            )
            found = self._oddity("weekend" if carried else "uncounted", first, text, until=last)
            yield replace(found, weekdays=weekdays)

    def weeks(self, between: np.ndarray) -> Iterator[Oddity]:
        """Report the stretches in which a week's count comes on one day, and none `between`."""
        for run in _stretches(self.days[between]):
            text = (
                f"from {self._say(run[0])} to {self._say(run[-1])} a week's count comes on one "
                "day with zeros between, so these are weekly reports"
            )
            yield self._oddity("weekly", run[0], text, until=run[-1])

    def never_reported(self, totals: np.ndarray, cases: np.ndarray | None) -> Iterator[Oddity]:
        """Find recoveries that stay at 0 however long the cases go on."""
        if cases is None or np.nanmax(totals) > 0:
            return
        if (cases[self.days < self.days[-1] - _STALLED_DAYS] > _CASES_WITHOUT_A_RECOVERY).any():
            text = "0 throughout, so probably never counted. Leave them out with "
            text += f'--column {self.series.name}=""'
            yield self._oddity("stopped", self.days[0], text, until=self.days[-1])

    def jumps(self, totals: np.ndarray) -> Iterator[Oddity]:
        """Find downward revisions, and backlogs published on one day."""
        reported = ~np.isnan(totals)
        days, rises = self.days[reported], np.diff(totals[reported])
        for at in np.flatnonzero(rises < 0):
            text = f"revised down by {-rises[at]:,.12g} on {self._say(days[at + 1])}"
            yield self._oddity("revision", days[at + 1], text, spoils=True)
        for at in _backlogs(days, rises):
            text = (
                f"{rises[at]:,.12g} added on {self._say(days[at + 1])}, "
                "far more than in the reports around it, which looks like a backlog"
            )
            yield self._oddity("dump", days[at + 1], text, spoils=True)

    def stop(self, values: np.ndarray, zeros: np.ndarray, whole: np.ndarray) -> Iterator[Oddity]:
        """Find a series that ends before the others do, or stands still after rising briskly.

        `whole` is the sum of the series' groups. One group may stand still while the rest go on.
        """
        reported = ~np.isnan(values)
        going_on = np.nancumsum(np.abs(np.diff(whole, prepend=np.nan)))[reported]
        days, values, end = self.days[reported], values[reported], self.days[-1]
        zeroed = zeros[self.days > days[-1]].any()
        if zeroed or self.days[-1] - days[-1] > 2 * usual_step(days):
            text = f"not reported after {self._say(days[-1])}"
            text += " (the zeros that follow are taken as missing)" if zeroed else ""
            yield self._oddity("stopped", self.days[self.days > days[-1]][0], text, until=end)
        if self.series.accumulates and (values != values[-1]).any():
            last = np.flatnonzero(values != values[-1])[-1] + 1
            # The last rise may be a lone correction, so look at those before it.
            before = values[last - 1] - np.interp(days[last] - 15, days, values)
            alone = self.series.group is not None and going_on[-1] > going_on[last]
            if days[-1] - days[last] >= _STALLED_DAYS and before >= 140 and not alone:
                text = f"unchanged after {self._say(days[last])}, so reports may have stopped"
                yield self._oddity("stopped", days[last + 1], text, until=days[-1])


def _catches_up(rises: np.ndarray, at: int, periods: float) -> bool:
    """Whether the report after a gap is as large as all the periods since the one before."""
    around = np.append(rises[max(0, at - 2) : at], rises[at + 1 : at + 3])
    typical = np.median(around) if len(around) > 1 else 0
    return bool(typical >= 10 and rises[at] >= max(typical * (1 + periods) / 2, around.max()))


def _backlogs(days: np.ndarray, rises: np.ndarray) -> np.ndarray:
    if len(rises) < _NEIGHBOURS:
        return np.array([], dtype=int)
    # A Monday's report that follows a weekend of zeros covers three days.
    moved = np.maximum.accumulate(np.where(rises != 0, days[1:], days[0]))
    covered = np.clip(days[1:] - np.append(days[0], moved[:-1]), None, 4)
    covered = np.maximum(covered, np.diff(days))
    rates = np.maximum(rises, 0) / covered
    windows = sliding_window_view(np.pad(rates, _NEIGHBOURS), 2 * _NEIGHBOURS + 1)
    around = np.sort(np.delete(windows, _NEIGHBOURS, axis=1), axis=1)
    # A backlog can take two days. Near an end, though, the epidemic may just be growing fast.
    inner = np.zeros(len(rates), dtype=bool)
    inner[_NEIGHBOURS:-_NEIGHBOURS] = True
    limit = np.where(inner, 4 * around[:, -2], (5 if usual_step(days) <= 1 else 10) * around[:, -1])
    return np.flatnonzero(rises > limit * covered + _SMALLEST_BACKLOG)


def summarize(oddities: Iterable[Oddity]) -> list[str]:
    """Word oddities for a terminal: the first few of each kind, and a count of the rest."""
    groups: dict[tuple[str, str], list[Oddity]] = {}
    for oddity in {oddity.text: oddity for oddity in oddities}.values():
        # A text opens with its series' title, and then perhaps a group.
        title = oddity.text.partition(":")[0].partition(" (")[0]
        groups.setdefault((title, oddity.kind), []).append(oddity)
    lines = []
    for (title, kind), group in groups.items():
        shown = group if len(group) <= _MOST_SHOWN + 1 else group[:_MOST_SHOWN]
        lines += [oddity.text for oddity in shown]
        if more := len(group) - len(shown):
            last = spoken(max(oddity.when for oddity in group))
            lines.append(f"{title}: {more} more {_PLURALS[kind]}, up to {last}.")
    return lines

"""The one model of reporting, on a triangle of counts by date of event and date of knowledge.

A day's count grows from one date of knowledge to the next. The part of the later count that is new
is binomial, with the delay's hazard in reverse time, which right truncation does not bias (Lawless
1994). The part of the earlier count that is withdrawn has a second hazard. Both have effects of the
delay, the report's weekday, the week of the event and the series, as in epinowcast.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from seirjax.data.reporting.hazard import Effect, Estimate, Hazard

_WEEK = 7
# The share of all changes that the delays of the model take in.
_NEARLY_ALL = 0.999
# Longer delays than this many days have the same weekdays' effects.
_DELAYS_BY_WEEKDAY = 14
# The nowcast is replayed on so many past dates, each with this many dates of knowledge before it.
_REPLAYS, _FEWEST_BEFORE = 10, 4


class Triangle(NamedTuple):
    """Counts as they stood on evenly spaced dates, of which the last is now.

    Attributes:
        stood: NaN where nothing was published. The first series is the one to nowcast, and a
            second is what it is pooled with.
        days: The last day of each period of events.
        period: The days in one period.
        step: The days between two dates of knowledge.
    """

    stood: Float[np.ndarray, "series days dates"]
    days: Float[np.ndarray, " days"]
    now: float
    period: float
    step: float

    def delays(self, dates: int) -> Int[np.ndarray, "days dates"]:
        """Count the periods from each day to each date, which may run on into the future."""
        since = self.step * (np.arange(dates) + 1 - self.stood.shape[-1])
        lag = np.ceil((self.now - self.days[-1]) / self.period)
        return (np.rint((self.days[-1] - self.days[:, None] + since) / self.period) + lag).astype(
            int
        )


class Replay(NamedTuple):
    """How the nowcast of the last week on a past date compares with what is known now.

    Attributes:
        error: The log of the nowcast over the count.
        variance: What the model expects of the error's square.
        leverage: How far the error moves when the hazards' logits move by 1.
    """

    date: float
    error: float
    variance: float
    leverage: float


class Completeness(NamedTuple):
    """Each day's count so far as a share of its final one, and the sd of that share's log."""

    shares: Float[np.ndarray, " days"]
    sd: Float[np.ndarray, " days"]
    replays: list[Replay]


def estimate_completeness(triangle: Triangle, longest: int) -> Completeness | None:
    """Estimate how complete each day is, by delays of up to `longest` periods.

    The sd includes what the replays erred by beyond chance. None if no count has ever changed.
    """
    changes = np.nan_to_num(np.abs(np.diff(triangle.stood)))
    delays = triangle.delays(triangle.stood.shape[-1])[:, 1:]
    inside = (delays > 0) & (delays <= longest)
    if not changes[:, inside].any():
        return None
    by_delay = (np.bincount(delays[inside], each[inside]).cumsum() for each in changes)
    model = _Model(triangle, max(np.searchsorted(x, _NEARLY_ALL * x[-1]) for x in by_delay))
    estimates = model.fit(model.now)
    logs, variances, leverages = model.log_shares(estimates, model.now, np.inf)
    # Three days apart, the replays fall on every weekday.
    apart = 3 if triangle.step == 1 else 1
    dates = range(model.now - apart, model.first + _FEWEST_BEFORE - 1, -apart)[:_REPLAYS]
    replays = [found for date in dates if (found := model.replay(estimates, date))]
    return Completeness(np.exp(logs), np.sqrt(variances + _excess(replays) * leverages**2), replays)


def _excess(replays: list[Replay]) -> float:
    """Estimate the variance of a shift in the logits that would explain the replays' errors."""
    if not replays:
        return 0.0
    _, errors, variances, leverages = np.transpose(replays)
    return max(np.sum(errors**2 - variances) / np.sum(leverages**2), 0.0)


class _Model:
    """The triangle's cells, past and future. A cell is one day's change up to one date."""

    def __init__(self, triangle: Triangle, longest: int) -> None:
        self.triangle, stood = triangle, triangle.stood
        self.now = stood.shape[-1] - 1
        self.first = int(np.argmax((stood > 0).any(axis=(0, 1))))
        ahead = int(np.ceil(longest * triangle.period / triangle.step)) + 1
        delays = triangle.delays(self.now + 1 + ahead)
        stood = np.pad(stood, ((0, 0), (0, 0), (0, ahead)), constant_values=np.nan)
        cells = (delays > 0) & (delays <= longest) & (np.arange(delays.shape[1]) > 0)
        series, self.rows, self.dates = np.nonzero(np.broadcast_to(cells, stood.shape))
        before, after = (stood[series, self.rows, self.dates - back] for back in (1, 0))
        self.own: Bool[np.ndarray, " cells"] = series == 0
        # The events and the trials, of additions and of any withdrawals.
        self.counts = [(np.maximum(after - before, 0), np.maximum(before, after))]
        if (after < before)[self.own].any():
            self.counts.append((np.maximum(before - after, 0), np.where(after >= 0, before, 0)))
        delay = delays[self.rows, self.dates]
        # With no effects, every delay is as likely as any other. Weekly steps give so few cells
        # that one large revision would decide a hazard.
        self.hazard = Hazard(self._effects(delay - 1), -np.log(delay), robust=triangle.step > 1)

    def _effects(self, delay: Int[np.ndarray, " cells"]) -> list[Effect]:
        days, weekday = self.triangle.days, self.dates % _WEEK
        weeks = ((days[-1] - days[self.rows]) // max(_WEEK, self.triangle.period)).astype(int)
        effects = [
            Effect(delay, 0.5, ordered=True),
            Effect(weeks.max() - weeks, 0.05, ordered=True),
        ]
        apart = [Effect(0 * delay, 0.5), Effect(delay, 0.2, ordered=True)]
        if self.triangle.step == 1:
            # Monday makes up for the weekend, but only among those who were ill by then.
            both = _WEEK * np.minimum(delay, _DELAYS_BY_WEEKDAY) + weekday
            effects += [Effect(weekday, 0.2), Effect(both, 0.1)]
            apart.append(Effect(weekday, 0.2))
        if not self.own.all():
            effects += [each._replace(levels=np.where(self.own, -1, each.levels)) for each in apart]
        return effects

    def fit(self, date: int, like: list[Estimate] | None = None) -> list[Estimate]:
        """Estimate each hazard from what was known on a date."""
        found = []
        for index, (events, trials) in enumerate(self.counts):
            cells = np.flatnonzero((trials > 0) & (self.dates <= date))
            start = like[index] if like else None
            found.append(self.hazard.fit(cells, events[cells], trials[cells], start))
        return found

    def log_shares(
        self, estimates: list[Estimate], date: int, later: float
    ) -> Float[np.ndarray, "3 days"]:
        """Give each day's log share of its count on a later date, its variance and its leverage."""
        cells = np.flatnonzero(self.own & (self.dates > date) & (self.dates <= later))
        days = len(self.triangle.days)
        added, *withdrawn = (
            np.array(self.hazard.log_survival(each, cells, self.rows[cells], days), float)
            for each in estimates
        )
        return added + sum(each * [[-1], [1], [1]] for each in withdrawn)

    def replay(self, estimates: list[Estimate], date: int) -> Replay | None:
        """Refit to what was known on a date, with today's variances, and compare with today."""
        days, (then, now) = self.triangle.days, self.triangle.stood[0][:, [date, self.now]].T
        when = self.triangle.now - (self.now - date) * self.triangle.step
        known = np.isfinite(then + now) & (days < when + self.triangle.period)
        last_week = known & (days > days[known].max(initial=-np.inf) - _WEEK)
        if not now[last_week].any():
            return None
        logs, variances, leverages = self.log_shares(self.fit(date, estimates), date, self.now)
        expected = np.where(last_week, now, 0.0) * np.exp(logs)
        if (total := expected.sum()) < 1 or not expected @ leverages > 0:
            return None
        by_chance = expected @ -np.expm1(-leverages) / total**2
        return Replay(
            when,
            np.log((then[last_week].sum() + 0.5) / (total + 0.5)),
            by_chance + (expected @ np.sqrt(variances) / total) ** 2,
            expected @ leverages / total,
        )

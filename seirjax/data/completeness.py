"""How late cases are reported, from a line list's dates of onset and of report."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from seirjax.data.versions import Versions

# Fewer cases with both dates than this give no usable distribution.
_FEWEST_PAIRS = 10
# Delays change as an outbreak goes on, so the recent ones are used if there are enough.
_RECENT_DAYS = 60
_ENOUGH_RECENT = 300
# Past this share, a correction is far smaller than the noise of any count.
_COMPLETE = 0.998
# No day is held to be wholly unreported, since a row with no report date may still fall on it.
_LEAST_SHARE = 1e-3


@dataclass(frozen=True)
class ReportingDelay:
    """The distribution of the days from onset to report, as estimated on one day."""

    shares: tuple[float, ...]
    """The share of a day's cases that is reported within 0, 1, 2, ... days. The last is 1."""
    now: float
    """The last day of which reports are known."""

    def completeness(self, last_day: float) -> tuple[float, ...]:
        """The share reported so far of `last_day`'s cases, the day before's, and so on."""
        shares = self.shares[max(0, int(self.now - last_day)) :]
        return shares if len(shares) > 1 else ()


def estimate_delay(
    onset: Float[np.ndarray, " rows"],
    report: Float[np.ndarray, " rows"],
    sizes: Int[np.ndarray, " rows"],
    now: float,
) -> ReportingDelay | None:
    """Estimate the reporting delay, allowing for right truncation, or None from too few rows.

    None if too few rows tell.

    Recent cases are only listed if their delay was short, so the listed delays are too short. This
    is the product-limit estimator in reverse time (Lagakos, Barraj and De Gruttola 1988):
    F(d - 1) = F(d) (1 - g(d)), where g(d) is the share with a delay of exactly d among the cases
    with a delay of at most d whose onset was at least d days ago. Delays longer than the record
    cannot be seen, and are taken not to occur. A row stands for `sizes` cases.
    """
    sound = (report >= onset) & (sizes > 0)
    delays, ages = (report - onset)[sound].astype(int), (now - onset)[sound].astype(int)
    sizes = sizes[sound]
    if sizes.sum() < _FEWEST_PAIRS:
        return None
    long_delay = np.searchsorted(np.cumsum(np.bincount(delays, sizes)), 0.95 * sizes.sum())
    recent = ages <= max(_RECENT_DAYS, 4 * long_delay)
    if sizes[recent].sum() >= _ENOUGH_RECENT:
        delays, ages, sizes = delays[recent], ages[recent], sizes[recent]
    exactly = np.bincount(delays, sizes)
    too_young = np.bincount(ages + 1, sizes, len(exactly))[: len(exactly)]
    at_risk = np.cumsum(exactly - too_young)
    # With no shorter delay among the old enough cases, one of them would zero all that follow.
    shorter_seen = (np.cumsum(exactly) > exactly) & (at_risk == exactly)
    hazards = exactly / np.maximum(at_risk + shorter_seen, 1)
    shares = np.append(np.cumprod(1 - hazards[:0:-1])[::-1], 1.0)
    return ReportingDelay(until_complete(shares), now)


def completeness_of(versions: Versions, days: Float[np.ndarray, " rows"]) -> tuple[float, ...]:
    """Estimate the share reported so far of the last of these days, the day before, and so on."""
    if versions.snapshots or (np.diff(days) != 1).any():
        return ()
    delay = estimate_delay(
        versions.day, versions.known, versions.added, max(versions.now, days[-1])
    )
    return delay.completeness(days[-1]) if delay else ()


def until_complete(shares: Float[np.ndarray, " days"]) -> tuple[float, ...]:
    """Cut rising shares off at the first that is as good as 1."""
    return (*np.maximum(shares[shares < _COMPLETE], _LEAST_SHARE).tolist(), 1.0)

"""From a model's curve to the reports that are expected of it."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp

from seirjax.model.arrays import Numeric, Values
from seirjax.model.formula import Formula

WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
WORDS = {"recovered": "recoveries", "active": "active cases", "icu": "intensive care"}
LONGEST_DELAY = 30
_LAGS = 4 * LONGEST_DELAY
# Keeps the likelihood of a count finite where the model expects nobody.
_BACKGROUND = 1e-9


@dataclass(frozen=True)
class Channel:
    """One series of the data, and what it observes.

    Args:
        series: Its name in the data.
        formula: The model's curve for it.
        counts: `new` compares the curve's rise over each reporting interval, `total` its rise
            since the first report (the curve itself, if the model starts before the data), and
            `level` the curve itself.
    """

    series: str
    formula: Formula
    counts: str
    likelihood: str

    @property
    def name(self) -> str:
        return f"new_{self.series}" if self.counts == "new" else self.series

    @property
    def words(self) -> str:
        return f"{'new ' * (self.counts == 'new')}{WORDS.get(self.series, self.series)}"


class Reports(NamedTuple):
    """Every channel's reports, as arrays of channels by days. A day with none is not `used`."""

    observed: Numeric
    used: Numeric
    # The day that a rise is counted from, and the count that it is added to.
    since: Numeric
    base: Numeric


def delayed(curve: Numeric, mean: Numeric, from_origin: Numeric) -> Numeric:
    """A daily curve seen after an Erlang delay of three stages.

    Before day 0 the curve is flat if the outbreak starts there, and else keeps its first slope.
    """
    # The second difference of the delay's integrated distribution function weighs the days exactly
    # for a curve that is straight between them.
    z = 3 * jnp.arange(_LAGS + 1) / mean
    integral = mean / 3 * (z - 3 + jnp.exp(-z) * (3 + 2 * z + z**2 / 2))
    weights = jnp.diff(integral, n=2, prepend=0.0)
    slope = jnp.where(from_origin, 0.0, curve[1] - curve[0])
    before = curve[0] + slope * jnp.arange(1 - _LAGS, 0)
    return jnp.convolve(jnp.concatenate([before, curve]), weights / weights.sum(), mode="valid")


def by_weekday(curve: Numeric, factors: Numeric, weekdays: Numeric) -> Numeric:
    """Scale each day's rise by its weekday's factor against Monday, keeping a week's total."""
    week = jnp.concatenate([jnp.ones(1), factors])
    rises = jnp.diff(curve, prepend=curve[0]) * (week / week.mean())[weekdays]
    return curve[0] + jnp.cumsum(rises)


def reported(
    channel: Channel, curve: Numeric, values: Values, weekdays: Numeric, from_origin: Numeric
) -> Numeric:
    """The curve as it shows in the data, after whichever effects `values` holds for its series."""
    series = channel.series
    if f"delay.{series}" in values:
        curve = delayed(curve, values[f"delay.{series}"], from_origin)
    if f"weekday.{series}_tue" in values:
        factors = jnp.stack([values[f"weekday.{series}_{day}"] for day in WEEKDAYS[1:]])
        curve = by_weekday(curve, factors, weekdays)
    if f"reporting.{series}" in values:
        curve = curve * values[f"reporting.{series}"]
    return curve


def expected(
    channel: Channel, curve: Numeric, since: Numeric, base: Numeric, from_origin: Numeric
) -> Numeric:
    """The expected report on each day, from a `reported` curve."""
    if channel.counts == "new":
        curve = curve - curve[since]
    elif channel.counts == "total":
        curve = jnp.where(from_origin, curve, curve - curve[since[0]] + base)
    return jnp.maximum(curve, 0.0) + _BACKGROUND

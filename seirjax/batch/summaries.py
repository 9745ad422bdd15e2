"""One number from a daily curve: from the whole curve, or kept up to date as the days pass."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp

from seirjax.model.arrays import Numeric, namespace
from seirjax.model.formula import Formula

KINDS = ("peak", "peak_day", "final")


class Tally(NamedTuple):
    """What a summary needs of the days so far."""

    value: Numeric
    day: Numeric


@dataclass(frozen=True)
class Summary:
    """One of `KINDS` of a formula's curve, or with the kind `day` its value on that day.

    A peak passes over days on which the formula has no value. A curve that rises and then stays
    level to within rounding peaks on the last such day, since the first would be set by rounding.
    """

    kind: str
    formula: Formula
    day: int = 0

    def of(self, curve: Numeric) -> Numeric:
        xp = namespace(curve)
        if self.kind in ("final", "day"):
            return curve[-1 if self.kind == "final" else self.day]
        curve = _lowest_for_nan(curve)
        peak = curve[xp.argmax(curve)]
        if self.kind == "peak":
            return peak
        return xp.where(_is_top(curve, peak, curve[0]), xp.arange(curve.size), 0).max()

    def start(self, first: Numeric) -> Tally:
        peaked = self.kind in ("peak", "peak_day")
        return Tally(_lowest_for_nan(first) if peaked else first, jnp.zeros_like(first))

    def update(self, tally: Tally, day: Numeric, value: Numeric, first: Numeric) -> Tally:
        """Take in one more value. `day` is NaN at a time between two days."""
        if self.kind == "final":
            return tally._replace(value=value)
        if self.kind == "day":
            return tally._replace(value=jnp.where(day == self.day, value, tally.value))
        whole = day == day
        return Tally(
            jnp.where(whole & (value > tally.value), value, tally.value),
            jnp.where(whole & _is_top(value, tally.value, _lowest_for_nan(first)), day, tally.day),
        )

    @property
    def tallied_as(self) -> "Summary":
        """A peak and its day share one tally."""
        return Summary("peak", self.formula) if self.kind == "peak_day" else self

    def result(self, tally: Tally) -> Numeric:
        return tally.day if self.kind == "peak_day" else tally.value


def _lowest_for_nan(values: Numeric) -> Numeric:
    return namespace(values).where(values == values, values, -float("inf"))


def _is_top(value: Numeric, peak: Numeric, first: Numeric) -> Numeric:
    rounding = 16 * float(jnp.finfo(value.dtype).eps)
    return (value + rounding * abs(value) >= peak) & (value > first)

"""Schedules that hold one factor through each whole day.

A change that falls inside a day is averaged over that day. So these need no breaks, however many
changes they have, and the timing of each still has a gradient.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from seirjax.errors import InputError
from seirjax.model.arrays import Array, Scalar, Value, Values
from seirjax.model.parameter import Parameter, held, is_array
from seirjax.model.varying.schedules import WEEK, Schedule

_MOST_WEEKS = 520


class Day(NamedTuple):
    """One day, in the model's time unit."""

    start: Scalar
    length: float

    def share_after(self, time: Float[Array, "*times"]) -> Float[Array, "*times"]:
        """The share of this day that lies after `time`.

        A time on the edge of two days moves only the later one, so its gradient counts once.
        """
        before = (time - self.start) / self.length
        return jnp.where(before < 0, 1.0, jnp.where(before < 1, 1 - before, 0.0))


class DailySchedule(Schedule):
    """A schedule whose piece is the `Day`, so that it is constant through each."""

    def weeks(self, own: Values) -> Float[Array, " weeks"] | None:
        """The value that it has for each week, if it has any."""
        return None


class DailyFactor(DailySchedule):
    """Multiply by a factor that is constant through each day."""

    @abstractmethod
    def factor_on(self, day: Day, own: Values) -> Scalar:
        """The mean factor over this day."""

    def apply(self, base: Value, t: Scalar, piece: Any, own: Values) -> Value:
        return base * self.factor_on(piece, own)


def numbered(count: int) -> tuple[str, ...]:
    """Labels that count from 1."""
    return tuple(str(number + 1) for number in range(count))


def check_weeks(weeks: Any) -> None:
    if type(weeks) is not int or not 1 <= weeks <= _MOST_WEEKS:
        raise InputError(f"weeks must be a whole number from 1 to {_MOST_WEEKS}, not {weeks!r}.")


class Near(NamedTuple):
    """The few weeks of a table that one step can reach, with their places in it.

    A step that read the whole table would have to add to the gradient of every week.
    """

    places: list[Scalar]
    values: list[Float[Array, "..."]]

    @classmethod
    def of(cls, values: Float[Array, "... weeks"], start: Scalar, days: list[Day]) -> "Near":
        """Take what `by_week` reads on each of these days, and up to a week later."""
        places = [_week_of(day, start) + offset for day in days for offset in (-1, 0, 1)]
        return cls(places, [_at(values, place) for place in places])

    def at(self, place: Scalar) -> Float[Array, "..."]:
        found = jnp.asarray(jnp.nan)
        for own, value in zip(self.places, self.values, strict=True):
            found = jnp.where(own == place, value, found)
        return found


def _week_of(day: Day, start: Scalar) -> Scalar:
    """The week in which the day ends."""
    return jnp.ceil((day.start + day.length - start) / (WEEK * day.length)) - 1


def _at(values: Float[Array, "... weeks"], place: Scalar) -> Float[Array, "..."]:
    return values[..., jnp.clip(place, 0, values.shape[-1] - 1).astype("int32")]


def by_week(
    values: Float[Array, "... weeks"], own: Values, day: Day, outside: float
) -> Float[Array, "..."]:
    """The mean over a day of values that each hold for a week, and of `outside` at other times.

    `own` has the `start` of the first week, and may have the weeks that are `near`.
    """
    week, count, start = WEEK * day.length, values.shape[-1], own["start"]
    place = _week_of(day, start)

    def value(place: Scalar) -> Float[Array, "..."]:
        found = own["near"].at(place) if "near" in own else _at(values, place)
        return jnp.where((place >= 0) & (place < count), found, outside)

    later = day.share_after(start + place * week)
    return later * value(place) + (1 - later) * value(place - 1)


@dataclass(frozen=True)
class Weekly(DailyFactor):
    """Multiply by a factor for each week from `start`, and by 1 before and after those weeks."""

    factors: Sequence[float]
    start: float = 0.0

    kind = "weekly"

    def __post_init__(self) -> None:
        if not hasattr(self.factors, "__len__"):
            raise InputError("A weekly schedule takes a list of factors, one for each week.")
        check_weeks(len(self.factors))
        object.__setattr__(self, "factors", tuple(self.factors))

    def parameters(self, target: Parameter) -> tuple[Parameter, ...]:
        weeks = numbered(len(self.factors))
        return (
            held("start", self.start, "day", "when the first week begins"),
            held("factor", self.factors, "factor", "that week's multiplier", labels=weeks),
        )

    def factor_on(self, day: Day, own: Values) -> Scalar:
        return by_week(jnp.asarray(own["factor"]), own, day, 1.0)

    def weeks(self, own: Values) -> Float[Array, " weeks"]:
        return own["factor"]


@dataclass(frozen=True)
class Override(DailySchedule):
    """From `start`, take `value` in the place of the parameter's, or a value for each week."""

    value: float | Sequence[float]
    start: float = 0.0

    kind = "override"

    def __post_init__(self) -> None:
        if is_array(given := self.value):
            check_weeks(len(given))  # type: ignore[arg-type]
            object.__setattr__(self, "value", tuple(given))  # type: ignore[arg-type]

    def parameters(self, target: Parameter) -> tuple[Parameter, ...]:
        weeks = numbered(len(self.value)) if isinstance(self.value, tuple) else ()
        value = held("value", self.value, target.kind, "the value from then on", labels=weeks)
        start = held("start", self.start, "day", "when the value changes")
        return start, replace(value, unit=target.unit)

    def apply(self, base: Value, t: Scalar, piece: Any, own: Values) -> Value:
        value, start = jnp.asarray(own["value"]), own["start"]
        share = piece.share_after(start)
        if not value.ndim:
            return (1 - share) * base + share * value
        share -= piece.share_after(start + WEEK * piece.length * len(value))
        return (1 - share) * base + by_week(value, own, piece, 0.0)

    def weeks(self, own: Values) -> Float[Array, " weeks"] | None:
        return own["value"] if isinstance(self.value, tuple) else None


@dataclass(frozen=True)
class Repeat(DailyFactor):
    """Multiply by `factor` from each of `starts` until its end, again in every period.

    An end before its start lies in the next period. Where spans overlap, the factor applies once.
    """

    starts: Sequence[float]
    ends: Sequence[float]
    factor: float
    period: float

    kind = "repeat"

    def __post_init__(self) -> None:
        lengths = {len(x) if hasattr(x, "__len__") else 0 for x in (self.starts, self.ends)}
        if len(lengths) > 1 or 0 in lengths:
            raise InputError("A repeating schedule takes a list of starts, and an end for each.")
        object.__setattr__(self, "starts", tuple(self.starts))
        object.__setattr__(self, "ends", tuple(self.ends))

    def parameters(self, target: Parameter) -> tuple[Parameter, ...]:
        spans = numbered(len(self.starts))
        return (
            held("start", self.starts, "day", "when that span begins", labels=spans),
            held("end", self.ends, "day", "when that span ends", labels=spans),
            held("factor", self.factor, "factor", "the multiplier within a span"),
            held("period", self.period, "duration", "one cycle"),
        )

    def factor_on(self, day: Day, own: Values) -> Scalar:
        period, length = own["period"], own["end"] - own["start"]
        length = jnp.where(length < 0, length - period * jnp.floor(length / period), length)
        # Each span's last repeat to begin before the day ends, and the one before that.
        cycles = jnp.ceil((day.start + day.length - own["start"]) / period) - 1
        starts = [own["start"] + (cycles - back) * period for back in (0, 1)]
        inside = jnp.sum(sum(day.share_after(x) - day.share_after(x + length) for x in starts))
        return 1 + (own["factor"] - 1) * jnp.where(inside > 1, 1.0, inside)

"""Ways for a parameter to vary in time.

A schedule is smooth between its breaks. It is told which piece it is on, and never compares `t`
with a break itself. The solver lands on each break and moves with it, so that the timing of a
switch has a true gradient.

Times and rates here are in the model's time unit, which is the day unless the model says otherwise.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Float

from seirjax.errors import InputError, unknown
from seirjax.model.arrays import Array, Index, Scalar, Value, Values, ratio
from seirjax.model.parameter import Parameter, held

WEEK = 7


class Schedule(ABC):
    """A way for a parameter to vary in time. Its numbers are parameters, like `beta.step.at`."""

    kind: ClassVar[str]
    # Whether the parameter's own value is left unused.
    replaces: ClassVar[bool] = False
    # Whether its times are days, whatever the model's time unit.
    in_days: ClassVar[bool] = False
    # Pairs of its numbers of which the first may not exceed the second.
    ordered: ClassVar[tuple[tuple[str, str], ...]] = ()

    @abstractmethod
    def parameters(self, target: Parameter) -> tuple[Parameter, ...]:
        """The schedule's numbers, under short names."""

    def breaks(self, own: Values) -> list[Float[Array, "*breaks"]]:
        """The times at which the schedule has a jump or a kink."""
        return []

    @abstractmethod
    def apply(self, base: Value, t: Scalar, piece: Index, own: Values) -> Value:
        """The parameter's value at `t`, once `piece` of the breaks have passed."""


@dataclass(frozen=True)
class Step(Schedule):
    """Multiply by `factor` from day `at` on, or only until day `until`."""

    at: float
    factor: float
    until: float | None = None

    kind = "step"
    ordered = (("at", "until"),)

    def parameters(self, target: Parameter) -> tuple[Parameter, ...]:
        end = (
            () if self.until is None else (held("until", self.until, "day", "when the step ends"),)
        )
        return (
            held("at", self.at, "day", "when the step comes"),
            held("factor", self.factor, "factor", "what it is multiplied by"),
            *end,
        )

    def breaks(self, own: Values) -> list[Float[Array, "*breaks"]]:
        return [own[name] for name in ("at", "until") if name in own]

    def apply(self, base: Value, t: Scalar, piece: Index, own: Values) -> Value:
        return base * jnp.where(piece == 1, own["factor"], 1.0)


@dataclass(frozen=True)
class Ramp(Schedule):
    """Move in a straight line to `factor` times the value, between days `start` and `end`."""

    start: float
    end: float
    factor: float

    kind = "ramp"
    ordered = (("start", "end"),)

    def parameters(self, target: Parameter) -> tuple[Parameter, ...]:
        return (
            held("start", self.start, "day", "when the ramp starts"),
            held("end", self.end, "day", "when the ramp ends"),
            held("factor", self.factor, "factor", "what it is multiplied by"),
        )

    def breaks(self, own: Values) -> list[Float[Array, "*breaks"]]:
        return [own["start"], own["end"]]

    def apply(self, base: Value, t: Scalar, piece: Index, own: Values) -> Value:
        first = jnp.minimum(own["start"], own["end"])
        along = ratio(t - first, jnp.abs(own["end"] - own["start"]))
        done = jnp.where(piece == 0, 0.0, jnp.where(piece == 1, along, 1.0))
        return base * (1 + (own["factor"] - 1) * done)


@dataclass(frozen=True)
class Decay(Schedule):
    """From day `start`, fall exponentially at `rate` towards `floor` times the value."""

    rate: float
    start: float = 0.0
    floor: float = 0.0

    kind = "decay"

    def parameters(self, target: Parameter) -> tuple[Parameter, ...]:
        return (
            held("rate", self.rate, "rate", "how fast it decays"),
            held("start", self.start, "day", "when the decay starts"),
            held("floor", self.floor, "factor", "the share that stays"),
        )

    def breaks(self, own: Values) -> list[Float[Array, "*breaks"]]:
        return [own["start"]]

    def apply(self, base: Value, t: Scalar, piece: Index, own: Values) -> Value:
        elapsed = jnp.where(piece == 0, 0.0, t - own["start"])
        return base * (own["floor"] + (1 - own["floor"]) * jnp.exp(-own["rate"] * elapsed))


class _Default(float):
    """A default number, which can be told from the same number given."""


_A_YEAR = _Default(365)


@dataclass(frozen=True)
class Seasonal(Schedule):
    """Multiply by 1 + amplitude cos(2π (t - peak) / period). Left out, the period is a year."""

    amplitude: float
    peak: float = 0.0
    period: float = _A_YEAR

    kind = "seasonal"

    def parameters(self, target: Parameter) -> tuple[Parameter, ...]:
        return (
            held("amplitude", self.amplitude, "share", "the swing"),
            held("peak", self.peak, "day", "a day on which it is highest"),
            held("period", self.period, "duration", "one cycle"),
        )

    def apply(self, base: Value, t: Scalar, piece: Index, own: Values) -> Value:
        phase = 2 * jnp.pi * (t - own["peak"]) / own["period"]
        return base * (1 + own["amplitude"] * jnp.cos(phase))


def with_time_unit(schedule: Schedule, days: float) -> Schedule:
    """The schedule with its defaults as they are in a time unit of so many days."""
    if isinstance(schedule, Seasonal) and isinstance(schedule.period, _Default):
        return replace(schedule, period=365.0 if days == 1 else 365.25 / days)
    return schedule


@dataclass(frozen=True)
class Table(Schedule):
    """Take `values` on `days`, and the nearest of them before the first and after the last.

    Between two days the value moves in a line (`linear`) or stays as it was (`hold`).
    """

    days: tuple[float, ...]
    values: tuple[float, ...]
    between: str = "linear"

    kind = "table"
    replaces = True

    def __post_init__(self) -> None:
        if not (hasattr(self.days, "__len__") and hasattr(self.values, "__len__")):
            raise InputError("A table takes a list of days and a list of values.")
        days = tuple(held("A table's day", day, "day", "").default for day in self.days)
        if any(isinstance(day, tuple) for day in days):
            raise InputError("Each of a table's days is one number, and no list.")
        object.__setattr__(self, "days", days)
        object.__setattr__(self, "values", tuple(self.values))
        if self.between not in ("linear", "hold"):
            raise unknown("way to fill a table", str(self.between), ("linear", "hold"))
        if not days or len(days) != len(self.values):
            raise InputError(
                f"A table needs a value for each day, but has {len(days)} days and "
                f"{len(self.values)} values."
            )
        if any(earlier >= later for earlier, later in pairwise(self.days)):
            raise InputError("A table's days must increase.")

    def parameters(self, target: Parameter) -> tuple[Parameter, ...]:
        on_days = Parameter(
            "day",
            self.values,
            target.kind,
            bounds=target.bounds,
            fit=target.fit,
            unit=target.unit,
            description="its value on that day",
            labels=tuple(f"{day:.12g}" for day in self.days),
        )
        return (on_days,)

    def breaks(self, own: Values) -> list[Float[Array, "*breaks"]]:
        return [jnp.asarray(self.days, own["day"].dtype)]

    def apply(self, base: Value, t: Scalar, piece: Index, own: Values) -> Value:
        values = jnp.asarray(own["day"])
        before, after = jnp.maximum(piece - 1, 0), jnp.minimum(piece, len(self.days) - 1)
        if self.between == "hold":
            return values[before]
        days = jnp.asarray(self.days, values.dtype)
        along = ratio(t - days[before], days[after] - days[before])
        return values[before] + along * (values[after] - values[before])

"""A rate that varies freely: a factor on each of many knots, under a prior of smoothness."""

import math
from dataclasses import dataclass, field, replace
from itertools import pairwise

import jax.numpy as jnp
from jaxtyping import Float

from seirjax.errors import InputError, check_choice
from seirjax.model.arrays import Array, Index, Scalar, Value, Values, ratio
from seirjax.model.model import Model, Variation
from seirjax.model.parameter import KINDS, Parameter
from seirjax.model.varying.schedules import WEEK, Schedule

_WIDEST_APART = 91


@dataclass(frozen=True)
class Drift(Schedule):
    """Multiply by a factor that a fit estimates on a knot `every` so many days.

    The factor is 1 on day 0, and its logarithm runs straight from knot to knot. For a share it
    multiplies the odds. Until a fit has laid the knots, nothing varies.

    Args:
        sd: The scale of a week's unforeseen change in the log of the factor. Changes have heavy
            tails, so a lockdown can be many times that.
        momentum: The share of a week's change that carries over to the next week.
        pull: In a forecast, the share of log R that this rate takes back each week. It is for a
            rate of transmission.
        days: The knots. A fit lays them over its data.
        towards: Where the pull leads. `one` is an R of 1. `trend` is the same, but no further than
            the mean R of the last year. `mean` is this factor's own mean in that year, which
            leaves R to what else the model holds, such as seasons and immunity.
        pool: If over 0, a forecast of several regions draws each one's R towards the others'. It
            is the least sd of log R between regions.
        trend: In a forecast, the change in the log of the factor that is expected each week.
    """

    sd: float = 0.1
    every: int = WEEK
    momentum: float = 0.0
    pull: float = 0.0
    days: tuple[float, ...] = ()
    towards: str = field(default="one", metadata={"optional": True})
    pool: float = field(default=0.0, metadata={"optional": True})
    trend: float = field(default=0.0, metadata={"optional": True})

    kind = "drift"
    in_days = True

    def __post_init__(self) -> None:
        check_choice("goal of a drift's pull", self.towards, ("one", "trend", "mean"))
        kinds = {"sd": "factor", "momentum": "share", "pull": "share", "pool": "factor"}
        for name, kind in (kinds | {"trend": "number"}).items():
            number = Parameter(f"A drift's {name}", getattr(self, name), kind).default
            object.__setattr__(self, name, number)
        if not 0 < self.sd <= 2:
            raise InputError(f"A drift's sd must be over 0 and at most 2, not {self.sd:g}.")
        if isinstance(self.every, bool) or self.every not in range(1, _WIDEST_APART + 1):
            raise InputError(
                f"A drift has a knot every 1 to {_WIDEST_APART} whole days, not {self.every!r}."
            )
        if not isinstance(self.days, list | tuple):
            raise InputError("A drift's days are a list. Leave them out, and a fit lays them.")
        days = tuple(Parameter("A drift's day", day, "day").default for day in self.days)
        object.__setattr__(self, "every", int(self.every))
        object.__setattr__(self, "days", days)
        if any(earlier >= later for earlier, later in pairwise((0, *self.days))):
            raise InputError("A drift's days must be over 0, and must increase.")

    def parameters(self, target: Parameter) -> tuple[Parameter, ...]:
        if KINDS[target.kind].limits[0] < 0:
            raise InputError(
                f"{target.name} is a {target.kind}, which can be negative, and a drift multiplies. "
                "Let a rate, a duration, a share or a factor drift."
            )
        if not self.days:
            return ()
        name = "odds" if target.kind == "share" else "factor"
        labels = tuple(f"{day:.12g}" for day in self.days)
        description = "that day's against day 0's"
        return (Parameter(name, 1.0, "factor", fit=False, description=description, labels=labels),)

    def breaks(self, own: Values) -> list[Float[Array, " knots"]]:
        return [jnp.asarray((0, *self.days), factors.dtype) for factors in own.values()]

    def apply(self, base: Value, t: Scalar, piece: Index, own: Values) -> Value:
        if not self.days:
            return base
        ((name, factors),) = own.items()
        logs = jnp.concatenate([jnp.zeros(1, factors.dtype), jnp.log(factors)])
        days = jnp.asarray((0, *self.days), factors.dtype)
        before, after = jnp.maximum(piece - 1, 0), jnp.minimum(piece, len(self.days))
        along = ratio(t - days[before], days[after] - days[before])
        return moved(base, logs[before] + along * (logs[after] - logs[before]), name == "odds")


@dataclass(frozen=True)
class Segment(Schedule):
    """A drift from one knot to the next. With it one program serves any number of knots."""

    odds: bool

    kind = "segment"
    in_days = True

    def parameters(self, target: Parameter) -> tuple[Parameter, ...]:
        return tuple(Parameter(n, 0.0, "number", fit=False) for n in ("start", "level", "slope"))

    def apply(self, base: Value, t: Scalar, piece: Index, own: Values) -> Value:
        return moved(base, own["level"] + own["slope"] * (t - own["start"]) / WEEK, self.odds)


def moved(base: Value, log_factor: Scalar, odds: bool) -> Value:
    """Multiply a value, or its odds, by a factor."""
    scaled = base * jnp.exp(log_factor)
    return scaled / (1 - base + scaled) if odds else scaled


def drifts(model: Model) -> list[tuple[str, str, Drift]]:
    """Each drift of the model, after the parameter that it moves and its prefix."""
    return [(name, prefix, s) for name, prefix, s in model.variations if isinstance(s, Drift)]


def with_drift(model: Model, name: str, **settings: float) -> Model:
    """Let a parameter drift, or change the settings of the drift that it has."""
    for target, prefix, drift in drifts(model):
        if target == name:
            return _with_schedules(model, {prefix: replace(drift, **settings)})  # type: ignore[arg-type]
    return model.vary(name, Drift(**settings))  # type: ignore[arg-type]


def knot_days(last_day: float, every: int) -> tuple[float, ...]:
    """Lay knots back from the last day, so that the newest reports fill a whole interval."""
    return tuple(last_day - every * back for back in range(math.ceil(last_day / every)))[::-1]


def with_knots(model: Model, days: tuple[float, ...]) -> Model:
    laid = {prefix: replace(drift, days=days) for _, prefix, drift in drifts(model)}
    return _with_schedules(model, laid)


def in_segments(model: Model) -> Model:
    """The model with a `Segment` in the place of each drift."""
    segments = {
        prefix: Segment(model.parameter(name).kind == "share") for name, prefix, _ in drifts(model)
    }
    return _with_schedules(model, segments)


def segments(model: Model) -> list[str]:
    """The prefix of each `Segment`."""
    return [prefix for _, prefix, schedule in model.variations if isinstance(schedule, Segment)]


def on_segment(
    model: Model,
    values: Values,
    start: Scalar,
    levels: Float[Array, " drifts"],
    slopes: Float[Array, " drifts"],
) -> dict[str, Array]:
    """Set each segment's log factor at the time `start`, and its change a week."""
    values = dict(values)
    for index, prefix in enumerate(segments(model)):
        own = {"start": start, "level": levels[index], "slope": slopes[index]}
        values |= {f"{prefix}.{name}": value for name, value in own.items()}
    return values


def without_knots(model: Model, values: Values) -> dict[str, Array]:
    """Drop the values of the model's knots."""
    prefixes = tuple(f"{prefix}." for _, prefix, _ in drifts(model))
    return {name: value for name, value in values.items() if not name.startswith(prefixes)}


def _with_schedules(model: Model, by_prefix: Values) -> Model:
    variations = (Variation(n, p, by_prefix.get(p, old)) for n, p, old in model.variations)
    return replace(model, variations=tuple(variations))

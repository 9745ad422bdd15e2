"""A fitted drift as numbers, which a scenario can hold from a day or shift in time."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jaxtyping import Float

from seirjax.model.arrays import Array, Index, Scalar, Value, Values
from seirjax.model.model import Model, Variation, days_per_unit
from seirjax.model.parameter import Parameter
from seirjax.model.varying.drift import drifts, moved, with_knots
from seirjax.model.varying.schedules import Schedule

# A time that no run reaches.
NEVER = 1e9


@dataclass(frozen=True)
class Course(Schedule):
    """A drift whose log factor is given for each day, so that one program serves every draw.

    `unit` is the length of the model's time unit in days.
    """

    odds: bool
    unit: float

    kind = "drift"

    def parameters(self, target: Parameter) -> tuple[Parameter, ...]:
        return (
            Parameter("hold", NEVER, "day", fit=False, description="from when it stays as it is"),
            Parameter("shift", 0.0, "number", fit=False, description="how much later it comes"),
        )

    def apply(self, base: Value, t: Scalar, piece: Index, own: Values) -> Value:
        if "logs" not in own:
            return base
        logs, time = own["logs"], jnp.minimum(t, own["hold"]) - own["shift"]
        place = jnp.clip(self.unit * time - own["since"], 0, len(logs) - 1)
        before = jnp.minimum(jnp.floor(place).astype("int32"), len(logs) - 2)
        slope = logs[before + 1] - logs[before]
        return moved(base, logs[before] + (place - before.astype(place.dtype)) * slope, self.odds)


def with_courses(model: Model) -> Model:
    """Put a `Course` in the place of each drift."""
    model, unit = with_knots(model, ()), days_per_unit(model)
    own = {p: Course(model.parameter(name).kind == "share", unit) for name, p, _ in drifts(model)}
    variations = (Variation(name, p, own.get(p, old)) for name, p, old in model.variations)
    return replace(model, variations=tuple(variations))


def courses(model: Model) -> list[str]:
    """The prefix of each `Course`."""
    return [prefix for _, prefix, schedule in model.variations if isinstance(schedule, Course)]


def on_courses(
    model: Model, values: Values, since: Scalar, logs: Float[Array, "drifts days"]
) -> dict[str, Array]:
    """Add to `values` each course's log factors, on the days from the model's day `since`."""
    found = dict(values)
    for index, prefix in enumerate(courses(model)):
        found |= {f"{prefix}.since": since, f"{prefix}.logs": logs[index]}
    return found

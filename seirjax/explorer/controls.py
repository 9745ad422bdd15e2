"""What the explorer lets one change: a control for each number of a scenario."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from seirjax.model.parameter import KINDS, Parameter
from seirjax.model.scenarios.scenario import Scenario
from seirjax.model.values import checked, flatten, following
from seirjax.model.varying.schedules import Ramp, Step
from seirjax.plots.fit_panels import meaning

_SPAN = 4
_POSITIONS = 200


class Control(NamedTuple):
    """A slider from `low` to `high`. It sets `targets`, which are mostly just its own name."""

    name: str
    group: str
    meaning: str
    value: float
    low: float
    high: float
    step: float
    targets: tuple[str, ...]
    # In the fit that is explored, if there is one.
    status: str = ""


def with_controls(scenario: Scenario) -> tuple[Scenario, list[Control]]:
    """A scenario with no intervention gains one, which has no effect until it is moved."""
    model, own = scenario.model, list(_controls(scenario))
    has_one = any(isinstance(each.schedule, Step | Ramp) for each in model.variations)
    if has_one or not model.transmission:
        return scenario, own
    day = float(max(scenario.days // 4, 1))
    for name in model.transmission:
        model = model.vary(name, Step(day, 1.0))
    steps = model.variations[len(scenario.model.variations) :]
    at, factor = (
        tuple(f"{variation.prefix}.{number}" for variation in steps) for number in ("at", "factor")
    )
    effect = f"multiplies {', '.join(model.transmission)} from that day on"
    added = [
        Control("intervention.at", "Interventions", "its first day", day, 0, scenario.days, 1, at),
        Control("intervention.factor", "Interventions", effect, 1, 0, 2, 0.01, factor),
    ]
    return replace(scenario, model=model), [*added, *own]


def _controls(scenario: Scenario) -> Iterator[Control]:
    model = scenario.model
    # These would have no effect, or would stop an initial value following the other values.
    hidden = {each.target for each in model.variations if each.schedule.replaces}
    hidden |= set(following(model, {model.parameter(n).name for n in scenario.parameters}))
    for name, value in flatten(model, checked(model, scenario.parameters)).items():
        about = model.parameter(name)
        if not {name, about.name} & hidden:
            group = "Interventions" if "." in name and not about.labels else "Parameters"
            group = "Initial values" if name.startswith("initial.") else group
            yield control(name, group, about, float(value), scenario.days)


def control(name: str, group: str, about: Parameter, value: float, days: int) -> Control:
    least, most = KINDS[about.kind].limits
    usual = abs(value) or (100 if about.kind == "people" else 1 / _SPAN)
    high = min(_round_up(usual * _SPAN), most)
    if about.kind == "factor" and value <= 1 and group == "Interventions":
        high = 2.0
    low, step = (-high if least < 0 else 0.0), 10 ** math.floor(math.log10(high / _POSITIONS))
    if about.kind == "day":
        low, high, step = min(0, math.floor(value)), max(days, math.ceil(value)), 1
    elif least > 0 or name == "N":
        low = min(high / 100, value)
    return Control(name, group, meaning(about), value, low, high, step, (name,))


def _round_up(value: float) -> float:
    # A subnormal value would make the step zero.
    power = 10.0 ** math.floor(math.log10(max(value, 1e-300)))
    return next(power * digit for digit in (1, 2, 3, 5, 10, 20) if power * digit >= value)

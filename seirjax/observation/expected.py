"""From a model's curves to the reports that are expected of them.

The curve of a series is scaled, delayed and shared out over the weekdays, each once a parameter
for that is fixed or free. Its rises are then gathered from one report to the next. All that this
needs of the past is in a `Pending`, so it can be taken up again on any day.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from seirjax.model.arrays import Array, Values, ratio
from seirjax.model.parameter import Parameter
from seirjax.observation.observation import Observation

WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
# An Erlang delay of three stages has an sd of 0.58 of its mean. `_through_stages` takes three.
# The parameter that stretches an uncertain delay of the late reports.
REPORT_DELAY = "report_delay_scale"
USUAL_DELAY, LONGEST_DELAY = 5.0, 30  # In days: where a search starts, and its bound.


class Gathering(NamedTuple):
    """How each step of time counts towards the reports."""

    weekdays: Int[Array, " steps"]
    # The share of the step's rise that the next report holds, and whether that report is due.
    take: Float[Array, "rows steps"]
    closes: Bool[Array, "rows steps"]
    # What a running total started from, or what keeps a likelihood finite where nobody is expected.
    base: Float[Array, "rows steps"]
    # If the delay of late reports is uncertain, the elasticity of `take` in it.
    lateness: Float[Array, "rows steps"] | None = None


class Pending(NamedTuple):
    """The events that have happened and are not yet reported."""

    gathered: Float[Array, " rows"]
    # For each row with a delay, those in each of its Erlang stages.
    delayed: dict[str, Float[Array, " stages"]]


def effect_parameters(
    observation: Observation, largest: float, population: float
) -> Iterator[Parameter]:
    """Yield a series' reporting parameters. Only a measurement's scale is fitted by default."""
    if observation.series.kind == "measurement":
        # The model's curve may be anything from a share of the people to all of them.
        bounds = (largest / population / 10, largest * 1e6)
        yield Parameter("scale", 100 * largest / population, "factor", bounds=bounds)
    else:
        yield Parameter("reporting", 0.5, "share", bounds=(1e-3, 1), prior="beta(1, 2)", fit=False)
    yield Parameter("delay", USUAL_DELAY, "duration", bounds=(0.1, LONGEST_DELAY), fit=False)
    if observation.series.is_count:
        yield Parameter("weekday", 1.0, "factor", fit=False, labels=WEEKDAYS[1:])


def has_weekdays(observation: Observation, names: Collection[str]) -> bool:
    return observation.find("weekday", names, "_tue") is not None


def _scale(observation: Observation, values: Values) -> Float[Array, ""]:
    name = observation.find("reporting", values) or observation.find("scale", values)
    return values[name] if name else 1.0


def first_pending(
    observations: Sequence[Observation],
    values: Values,
    curves: Float[Array, "rows 2"],
    from_origin: Bool[Array, ""],
) -> Pending:
    """Work out what is pending at the start, from the curves on days 0 and 1.

    Before day 0 a curve is flat if the outbreak starts there, and otherwise keeps its first slope.
    """
    gathered, delayed = [], {}
    for each, curve in zip(observations, curves, strict=True):
        first, second = _scale(each, values) * curve
        gathered.append(jnp.where(from_origin & (each.counts == "total"), first, 0.0))
        if name := each.find("delay", values):
            stay = values[name] / each.delay_stages
            slope, stages = (
                jnp.where(from_origin, 0.0, second - first),
                1 + np.arange(each.delay_stages),
            )
            level = first - stages * stay * slope
            delayed[each.column] = stay * (level if each.counts == "level" else slope + 0 * level)
    return Pending(jnp.stack(gathered), delayed)


def _through_stages(
    waiting: Float[Array, " stages"], arriving: Float[Array, ""], stays: Float[Array, ""]
) -> Float[Array, " stages"]:
    """Advance the Erlang stages over a step of so many `stays`, with arrivals spread evenly."""
    steady = ratio(arriving, stays)
    excess = list(waiting - steady)
    # Those in a stage move on by a Poisson number of stages.
    left = [
        sum(stays**on / math.factorial(on) * excess[stage - on] for on in range(stage + 1))
        for stage in range(len(excess))
    ]
    return steady + jnp.exp(-stays) * jnp.stack(left)


def _delayed(
    amounts: Float[Array, " steps"],
    lengths: Float[Array, " steps"],
    waiting: Float[Array, " stages"],
    stay: Float[Array, ""],
) -> tuple[Float[Array, " stages"], tuple[Float[Array, " steps"], Float[Array, " steps"]]]:
    """Delay amounts, for the stages afterwards and each step's outflow and final rate of it."""

    def step(waiting: Array, this: Any) -> tuple[Array, tuple[Array, Array]]:
        amount, length = this
        after = _through_stages(waiting, amount, length / stay)
        return after, (amount + waiting.sum() - after.sum(), after[-1] / stay)

    return jax.lax.scan(step, waiting, (amounts, lengths))


def expected_reports(
    observations: Sequence[Observation],
    values: Values,
    times: Float[Array, " steps+1"],
    curves: Float[Array, "rows steps+1"],
    gathering: Gathering,
    pending: Pending,
) -> tuple[Pending, Float[Array, "rows steps"], Float[Array, "rows steps"]]:
    """Compute what is left pending, each step's expected report, and its rise or level."""
    lengths, rows, delayed = times[1:] - times[:-1], [], {}
    for each, curve in zip(observations, curves, strict=True):
        level, curve = each.counts == "level", _scale(each, values) * curve
        amounts = curve[1:] if level else curve[1:] - curve[:-1]
        if name := each.find("delay", values):
            arriving = (curve[1:] + curve[:-1]) / 2 * lengths if level else amounts
            stay, waiting = values[name] / each.delay_stages, pending.delayed[each.column]
            delayed[each.column], (rises, levels) = _delayed(arriving, lengths, waiting, stay)
            amounts = levels if level else rises
        if has_weekdays(each, values):
            # Factors against Monday, scaled to keep a week's total.
            others = (values[each.find("weekday", values, f"_{d}") or ""] for d in WEEKDAYS[1:])
            week = jnp.stack([jnp.ones_like(lengths[0]), *others])
            amounts *= (week / week.mean())[gathering.weekdays]
        rows.append(amounts)
    amounts = jnp.stack(rows)

    def gather(gathered: Array, this: Any) -> tuple[Array, Array]:
        amount, closes = this
        return jnp.where(closes, 0.0, gathered + amount), gathered + amount

    take = gathering.take
    if gathering.lateness is not None:
        take = take * values[REPORT_DELAY] ** gathering.lateness
    gathered, means = jax.lax.scan(
        gather, pending.gathered, ((take * amounts).T, gathering.closes.T)
    )
    return Pending(gathered, delayed), jnp.maximum(means.T, 0.0) + gathering.base, amounts

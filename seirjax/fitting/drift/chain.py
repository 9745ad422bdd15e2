"""A model with drifts as a chain, in which each link is the solve from one knot to the next.

All that the future owes to the past is in a `Point`. A link takes a point, and one standardized
change for each drift, to the next point and to the reports that are expected on the way.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from seirjax.fitting.drift.pooling import Pooled
from seirjax.fitting.problem import Inputs, Problem, model_values, named
from seirjax.model.arrays import Numeric, Values
from seirjax.model.drift import WEEK, Segment
from seirjax.model.dynamics import State, counted_flows, initial_state
from seirjax.model.formula import Formula
from seirjax.model.model import Model
from seirjax.solvers.march import march, read_along
from seirjax.solvers.methods import Method

# People are carried as logarithms down to this many. Growth is then linear in a point.
_FEWEST = 1e-6
# Keeps the likelihood of a count finite where the model expects nobody.
_BACKGROUND = 1e-3


class Point(NamedTuple):
    """The free constants, each drift's log factor and its change a week, and the people."""

    w: Numeric
    levels: Numeric
    slopes: Numeric
    state: State
    # For each channel, what has happened and is not yet reported.
    pending: Numeric


class Links(NamedTuple):
    """Every number of a fit. Arrays have room for more links than the `count` that are solved."""

    inputs: Inputs
    sd: Numeric
    momentum: Numeric
    count: Numeric
    # For each link, the day on which it starts and each of its days.
    times: Numeric
    reports: Pooled


def segments(model: Model) -> list[str]:
    return [prefix for _, prefix, schedule in model.variations if isinstance(schedule, Segment)]


def formulas_of(problem: Problem) -> list[Formula]:
    return [channel.formula for channel in problem.channels]


def _first(problem: Problem, inputs: Inputs, w: Numeric) -> Point:
    values, _ = model_values(problem, w, inputs)
    state = initial_state(problem.model, values, counted_flows(formulas_of(problem)))
    none = jnp.zeros(len(segments(problem.model)), w.dtype)
    return Point(w, none, none, state, jnp.zeros(len(problem.channels), w.dtype))


def _packed(point: Point) -> Numeric:
    people = ravel_pytree((point.state, point.pending))[0] / _FEWEST
    # This is arcsinh, in operations that a CPU can fuse.
    size = jnp.where(people < 0, -people, people)
    logs = jnp.where(people < 0, -1.0, 1.0) * jnp.log(size + jnp.sqrt(1 + size**2))
    return jnp.concatenate([point.w, point.levels, point.slopes, logs])


def unpacked(problem: Problem, inputs: Inputs, z: Numeric) -> Point:
    free, moving = len(problem.free), len(segments(problem.model))
    w, levels, slopes, logs = jnp.split(z, [free, free + moving, free + 2 * moving])
    like = _first(problem, inputs, w)
    people = _FEWEST * (jnp.exp(logs) - jnp.exp(-logs)) / 2
    return Point(w, levels, slopes, *ravel_pytree((like.state, like.pending))[1](people))


def first_point(problem: Problem, inputs: Inputs, w: Numeric) -> Numeric:
    """The point on day 0, as a vector that starts with `w`, the levels and the slopes."""
    return _packed(_first(problem, inputs, w))


def on_segment(
    model: Model, values: Values, start: Numeric, levels: Numeric, slopes: Numeric
) -> Values:
    values = dict(values)
    for index, prefix in enumerate(segments(model)):
        own = {"start": start, "level": levels[index], "slope": slopes[index]}
        values |= {f"{prefix}.{name}": value for name, value in own.items()}
    return values


def solve_from(
    model: Model,
    formulas: Sequence[Formula],
    values: Values,
    state: State,
    times: Numeric,
    method: Method,
) -> tuple[State, Numeric]:
    """The states at `times`, and the formulas' curves as an array of formulas by times."""
    states = march(model, values, times, method, first=state)
    return states, jnp.stack(read_along(model, formulas, times, states, values))


class Passage(NamedTuple):
    """One link, solved. `each_day` is each channel's rise on each day, or else its level."""

    after: Numeric
    means: Numeric
    each_day: Numeric
    states: State
    values: Values


def passage(problem: Problem, links: Links, index: Numeric, z: Numeric, u: Numeric) -> Passage:
    """Solve link `index` from the point `z`, with the standardized changes `u`."""
    model, inputs, times = problem.model, links.inputs, links.times[index]
    _, used, take, leave = (part[index] for part in links.reports)
    point, weeks = unpacked(problem, inputs, z), (times[-1] - times[0]) / WEEK
    slopes = links.momentum**weeks * point.slopes + links.sd * u / jnp.sqrt(weeks)
    values, _ = model_values(problem, point.w, inputs)
    values = on_segment(model, values, times[0], point.levels, slopes)
    states, curves = solve_from(
        model, formulas_of(problem), values, point.state, times, inputs.method
    )
    everything = named(problem, point.w, inputs)
    each_day = jnp.stack(
        [
            everything.get(f"reporting.{channel.series}", 1.0)
            * (curve[1:] if channel.counts == "level" else curve[1:] - curve[:-1])
            for channel, curve in zip(problem.channels, curves, strict=True)
        ]
    )
    means = jnp.maximum(point.pending + (take * each_day).sum(axis=1), 0.0) + _BACKGROUND
    pending = jnp.where(used, 0.0, point.pending) + (leave * each_day).sum(axis=1)
    last = jax.tree.map(lambda curve: curve[-1], states)
    after = Point(point.w, point.levels + weeks * slopes, slopes, last, pending)
    return Passage(_packed(after), means, each_day, states, values)

"""The one loop over time, which every deterministic solve runs."""

from collections.abc import Collection, Sequence

import jax
import jax.numpy as jnp

from seirjax.model.arrays import Curve, Scalar, Times, Values
from seirjax.model.dynamics import (
    State,
    counted_flows,
    initial_state,
    read,
    vector_field,
    weeks_near,
)
from seirjax.model.formulas.formula import Formula
from seirjax.model.model import Model
from seirjax.solvers.methods import Method
from seirjax.solvers.switching import across_switches
from seirjax.solvers.timeline import Interval, timeline


def cross(model: Model, values: Values, method: Method, state: State, interval: Interval) -> State:
    """Solve across one interval, for the state at its end."""

    def derivative(t: Scalar, y: State) -> State:
        return vector_field(model, t, y, values, interval.pieces)

    def advance(state: State, span: Interval) -> State:
        return method.advance(derivative, span.start, span.end, state)

    return across_switches(model, values, advance, state, interval)


def march(
    model: Model,
    values: Values,
    times: Times,
    method: Method,
    counted: Collection[str] = (),
    first: State | None = None,
    *,
    daily: bool = False,
) -> State:
    """Solve for the state at each of `times`, from the initial values or from `first`.

    If they are `daily` or closer, reverse mode costs about the same for any number of weeks.
    """

    def step(state: State, given: tuple[Interval, Values]) -> tuple[State, State]:
        interval, near = given
        state = cross(model, {**values, **near}, method, state, interval)
        return state, state

    first = first or initial_state(model, values, counted)
    intervals, outputs = timeline(model, values, times)
    reverse = daily and isinstance(getattr(method, "steps", None), int)
    near = jax.vmap(lambda t: weeks_near(model, t, values))(intervals.start) if reverse else {}
    _, later = jax.lax.scan(step, first, (intervals, near))
    states = jax.tree.map(lambda y0, ys: jnp.concatenate([y0[None], ys]), first, later)
    return states if outputs is None else jax.tree.map(lambda ys: ys[outputs], states)


def read_along(
    model: Model, formulas: Sequence[Formula], times: Times, states: State, values: Values
) -> list[Curve]:
    """Evaluate each formula's curve along solved states."""
    return jax.vmap(lambda t, state: read(model, formulas, t, state, values))(times, states)


def curves(
    model: Model, formulas: Sequence[Formula], values: Values, times: Times, method: Method
) -> list[Curve]:
    """Solve, and return only the curves of `formulas`."""
    states = march(model, values, times, method, counted_flows(formulas))
    return read_along(model, formulas, times, states, values)

"""Crossing an interval in which a measure may switch, by locating the event.

A trial solve to the interval's end shows whether a threshold is passed. The solve is then repeated
up to that moment, and goes on from there with the measure switched. The moment is a smooth function
of the parameters, so a threshold has a true gradient with any method, in either mode.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from seirjax.model.arrays import Array, Scalar, Values, ratio
from seirjax.model.dynamics import State, excesses, measure_starts, switched, vector_field
from seirjax.model.model import Model
from seirjax.solvers.timeline import Interval

Solved = TypeVar("Solved")
Measures: TypeAlias = Float[Array, " measures"]


def across_switches(
    model: Model,
    values: Values,
    advance: Callable[[Solved, Interval], Solved],
    solved: Solved,
    interval: Interval,
    state_of: Callable[[Solved], State] = lambda solved: solved,  # type: ignore[assignment,return-value]
) -> Solved:
    """Advance over an interval, stopping for as many switches as the model has measures.

    `solved` is a state, or a pytree of states of which `state_of` picks the one to watch.
    """
    if not model.measures:
        return advance(solved, interval)

    def stage(carry: tuple, is_trial: Bool[Array, ""]) -> tuple[tuple, None]:
        solved, start, stop, due = carry
        span = Interval(start, stop, interval.pieces)
        moved = advance(solved, span)
        moments = _moments(model, values, span, state_of(solved), state_of(moved))
        first = jnp.min(moments)
        tried = (
            solved,
            start,
            jnp.where(first <= stop, first, stop),
            (moments <= first) & (first <= stop),
        )
        moved = jax.tree.map(
            lambda part: switched(model, part, due) if _is_state(part) else part,
            moved,
            is_leaf=_is_state,
        )
        taken = moved, stop, interval.end, jnp.zeros_like(due)
        return jax.tree.map(lambda a, b: jnp.where(is_trial, a, b), tried, taken), None

    # One loop over the trials and the solves that are kept, so that `advance` compiles once.
    count = len(model.measures)
    carry = solved, interval.start, interval.end, jnp.zeros(count, bool)
    return jax.lax.scan(stage, carry, jnp.array([True, False] * count + [False]))[0][0]


def _is_state(part: Any) -> bool:
    return isinstance(part, dict)


def _moments(model: Model, values: Values, span: Interval, before: State, after: State) -> Measures:
    """When each measure first switches, which is past the span's end if it does not."""
    start, end, pieces = span
    length = end - start

    def with_slope(t: Scalar, state: State) -> tuple[Measures, Measures]:
        change = vector_field(model, t, state, values, pieces)
        tangents = length, {key: length * rate for key, rate in change.items()}
        found, slope = jax.jvp(
            lambda t, y: excesses(model, t, y, values, pieces), (t, state), tangents
        )
        return found, jnp.where(jnp.isfinite(slope), slope, 0.0)

    # Over the span the excess is taken as Hermite's cubic: a parabola, and a small correction.
    (first, slope), (last, final_slope) = with_slope(start, before), with_slope(end, after)
    bend = last - first - slope
    twist = final_slope - slope - 2 * bend

    def excess(share: Measures) -> Measures:
        return first + share * (slope + share * (bend + twist * (share - 1)))

    # The parabola's rising root, in the form that is stable, and then a step of Newton's method.
    discriminant = slope**2 - 4 * bend * first
    root = jnp.sqrt(jnp.where(discriminant > 0, discriminant, 1.0))
    rises = (first < 0) & (discriminant > 0) & (slope + root > 0)
    share = ratio(-2 * first, jnp.where(rises, slope + root, 0.0))
    miss, steepness = jax.jvp(excess, (share,), (jnp.ones_like(share),))
    share -= ratio(miss, jnp.where(rises & (steepness > abs(twist)), steepness, 0.0))
    share = jnp.where(first >= 0, 0.0, jnp.where(rises, share, 2.0))
    share = jnp.where((last >= 0) & (share > 1), 1.0, share)

    moment, allowed = start + share * length, measure_starts(model, values)
    # One that may not yet switch waits for its start, if it is due then.
    waits = (moment <= allowed) & (allowed < end) & (excess(ratio(allowed - start, length)) >= 0)
    return jnp.where(waits, allowed, jnp.where((share <= 1) & (moment > allowed), moment, end + 1))

"""The times that a solve lands on: every output time, and every jump or kink of a rate."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float, Int

from seirjax.model.arrays import Array, Times, Values
from seirjax.model.dynamics import Pieces, breaks
from seirjax.model.model import Model, goes_by_days


class Interval(NamedTuple):
    """A stretch of time over which every rate is smooth. Stacked, all of a solve's stretches."""

    start: Float[Array, "*intervals"]
    end: Float[Array, "*intervals"]
    pieces: Pieces


def timeline(
    model: Model, values: Values, times: Times
) -> tuple[Interval, Int[Array, " times"] | None]:
    """Merge the model's breaks into the increasing `times`.

    Returns the intervals, and where each of `times` stands among the merged points (None if there
    are no breaks). A break on an output time leaves an interval of no length, which is what
    carries the gradient of its timing.
    """
    intervals, outputs = _merged(breaks(model, values), times)
    if goes_by_days(model):
        last_day = jnp.maximum(jnp.floor(intervals.start), jnp.ceil(intervals.end) - 1)
        intervals = intervals._replace(pieces=[*intervals.pieces, last_day])
    return intervals, outputs


def _merged(
    by_schedule: list[Float[Array, " breaks"]], times: Times
) -> tuple[Interval, Int[Array, " times"] | None]:
    jumps = jnp.hstack([times[:0], *by_schedule])
    if not jumps.size:
        never = [jnp.zeros(times.size - 1, int) for _ in by_schedule]
        return Interval(times[:-1], times[1:], never), None

    jumps = jnp.where(jumps < times[0], times[0], jnp.where(jumps > times[-1], times[-1], jumps))
    # Ranks come from counting, since a sort would keep a CPU from running the solve as one kernel.
    index = jnp.arange(jumps.size)
    this, other = jumps[:, None], jumps[None, :]
    earlier = (other < this) | ((other == this) & (index[None, :] < index[:, None]))
    rank = jnp.sum(times[None, :] <= this, axis=1) + jnp.sum(earlier, axis=1)

    point = jnp.arange(times.size + jumps.size)
    here, passed = rank[None, :] == point[:, None], rank[None, :] <= point[:, None]
    points = jnp.where(
        here.any(axis=1),
        jumps[jnp.sum(jnp.where(here, index[None, :], 0), axis=1)],
        times[point - passed.sum(axis=1)],
    )
    pieces, first = [], 0
    for own in by_schedule:
        pieces.append(passed[:-1, first : first + own.size].sum(axis=1))
        first += own.size
    outputs = jnp.arange(times.size) + jnp.sum(other < times[:, None], axis=1)
    return Interval(points[:-1], points[1:], pieces), outputs

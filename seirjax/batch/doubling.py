"""One run of a batch: RK4 beside a twin with steps twice as long, which measures its error.

The twins never meet, so their gap is the error that has built up since day 0, with all that the
epidemic has amplified. The answer is extrapolated from the two, which gains an order.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp

from seirjax.batch.split_field import SplitField, split_field
from seirjax.batch.summaries import Summary
from seirjax.model.arrays import Numeric, Values
from seirjax.model.dynamics import State, counted_flows, initial_state, read, vector_field
from seirjax.model.formula import Formula
from seirjax.model.model import Model
from seirjax.solvers.rk4 import RK4
from seirjax.solvers.timeline import Interval, timeline

# The gaps that keep the relative error under 1e-3. With smooth rates the finer twin is off by a
# fifteenth of the gap. Across a jump that the solver is not told of, it can be off by twice it.
_SMOOTH_GAP = 8e-3
_ROUGH_GAP = 4e-4
# A term of time is rough if its fourth difference over a step is more than this share of it.
_ROUGHNESS = 1e-3
# Error is relative down to a thousandth of a person, or a millionth of a small population.
_FEWEST_PEOPLE = 1e-3
_SMALLEST_SHARE = 1e-6


class Run(NamedTuple):
    """`excess` is the error as a multiple of what is allowed: over 1 or NaN, solve again."""

    summaries: list[Numeric]
    curves: list[Numeric]
    excess: Numeric
    negative: Numeric


class _Twins(NamedTuple):
    fine: State
    coarse: State
    roughness: Numeric


def doubled_run(
    model: Model,
    days: int,
    summaries: Sequence[Summary],
    curves: Sequence[Formula],
    values: Values,
    steps: Numeric,
) -> Run:
    """Solve with `steps` and with twice `steps` a day, keeping only what is asked for."""
    formulas = list(dict.fromkeys([*(summary.formula for summary in summaries), *curves]))
    times = jnp.arange(days + 1, dtype=values["N"].dtype)
    intervals, places = timeline(model, values, times)
    start = initial_state(model, values, counted_flows(formulas))
    floor = _floor(sum(map(jnp.sum, start.values())))

    def readings(t: Numeric, state: State) -> dict[Formula, Numeric]:
        return dict(zip(formulas, read(model, formulas, t, state, values), strict=True))

    first = readings(times[0], start)
    tallied = list(dict.fromkeys(summary.tallied_as for summary in summaries))

    def advance(carry: tuple, interval: Interval) -> tuple[tuple, list[Numeric]]:
        twins, gap, least, tallies = carry
        twins = _cross(model, values, steps, twins, interval)
        for slot, fine in twins.fine.items():
            gap = _larger(gap, abs(fine - twins.coarse[slot]) / (abs(fine) + floor))
            least = jnp.where(fine < least, fine, least)
        t = interval.end
        now = readings(t, jax.tree.map(_extrapolated, twins.fine, twins.coarse))
        day = t if places is None else jnp.where(t == jnp.floor(t), t, jnp.nan)
        tallies = [
            summary.update(tally, day, now[summary.formula], first[summary.formula])
            for summary, tally in zip(tallied, tallies, strict=True)
        ]
        return (twins, gap, least, tallies), [now[formula] for formula in curves]

    tallies = [summary.start(first[summary.formula]) for summary in tallied]
    zero = jnp.zeros_like(start[model.compartments[0]])
    carry = (_Twins(start, start, times[0]), zero, zero, tallies)
    (twins, gap, least, tallies), later = jax.lax.scan(advance, carry, intervals)

    kept = [
        jnp.concatenate([first[formula][None], rest])[slice(None) if places is None else places]
        for formula, rest in zip(curves, later, strict=True)
    ]
    # A NaN or an infinity never leaves the state, so one look at the end finds any.
    spoiled = sum(jnp.sum(leaf - leaf) for leaf in jax.tree.leaves(twins[:2]))
    allowed = jnp.where(twins.roughness > 0, _ROUGH_GAP, _SMOOTH_GAP)
    finished = dict(zip(tallied, tallies, strict=True))
    results = [summary.result(finished[summary.tallied_as]) for summary in summaries]
    return Run(results, kept, jnp.max(gap) / allowed + spoiled, is_overdrawn(model, least, values))


def is_overdrawn(model: Model, people: Numeric, values: Values) -> Numeric:
    """Whether a flow has taken people out of an empty compartment."""
    rounding = _floor(values["N"]) + 1e-9 * values["N"]
    return (jnp.min(people) < -rounding) & bool(model.flows)


def _floor(population: Numeric) -> Numeric:
    return jnp.clip(_SMALLEST_SHARE * abs(population), 1e-30, _FEWEST_PEOPLE)


def _larger(old: Numeric, new: Numeric) -> Numeric:
    # One instruction, where `maximum` takes three to pass a NaN on.
    return jnp.where(new > old, new, old)


def _extrapolated(fine: Numeric, coarse: Numeric) -> Numeric:
    # Far under the floor the twins may differ wholly, and a correction could change the sign.
    return jnp.where(abs(fine - coarse) < abs(fine), fine + (fine - coarse) / 15, fine)


def _cross(model: Model, values: Values, steps: Numeric, twins: _Twins, span: Interval) -> _Twins:
    field = partial(vector_field, model, values=values, pieces=span.pieces)
    split = split_field(field, span.start, twins.fine)
    dtype = span.start.dtype
    # With no schedules an interval is a day. Saying so lets XLA lift more out of the loop.
    length = (span.end - span.start if model.variations else 1) / jnp.asarray(steps, dtype)
    # Rates are read just inside the interval, so a user's own switch on a whole day is exact.
    inside = float(jnp.finfo(dtype).eps) * span.end

    def pair(index: Numeric, twins: _Twins) -> _Twins:
        t = span.start + jnp.asarray(index, dtype) * length
        offsets = (inside, length / 4, length / 2, 3 * length / 4, length - inside)
        terms = split.terms([t + offset for offset in offsets], length / 4)
        halfway = _step(split, terms[:3], length / 2, twins.fine)
        return _Twins(
            _step(split, terms[2:], length / 2, halfway),
            _step(split, terms[::2], length, twins.coarse),
            reduce(_larger, map(partial(_roughness, dtype), *terms), twins.roughness),
        )

    twins = jax.lax.fori_loop(0, steps, pair, twins)
    return twins if split.rational else twins._replace(roughness=jnp.ones((), dtype))


def _roughness(dtype: Numeric, *samples: Numeric) -> Numeric:
    """Over 0 if five evenly spaced samples of a term do not lie on a smooth curve."""
    a, b, c, d, e = (jnp.asarray(sample, dtype) for sample in samples)
    return jnp.max(abs(a + e - 4 * (b + d) + 6 * c) - _ROUGHNESS * (abs(a) + abs(e)))


def _step(split: SplitField, terms: Sequence[list[Numeric]], length: Numeric, y: State) -> State:
    """One step, given the terms of time at its start, middle and end."""
    start, middle, end = terms
    stages = iter((start, middle, middle, end))
    term = diffrax.ODETerm(lambda t, y, _: split.change(next(stages), y))
    return RK4().step(term, jnp.zeros_like(length), length, y, None, None, False)[0]

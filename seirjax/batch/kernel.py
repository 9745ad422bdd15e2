"""The compiled programs of a batch. Each takes shared settings and a column for what varies.

A run is solved by RK4 with step doubling: once with a step, and once with steps twice as long. The
gap between the two is the error built up since day 0. Richardson extrapolation gains an order.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Bool, Float

from seirjax.batch.split_field import SplitField, split_field
from seirjax.model.arrays import Array, Index, PerStratum, Scalar, Value, Values
from seirjax.model.dynamics import State, counted_flows, initial_state, read, vector_field
from seirjax.model.formulas.formula import Formula
from seirjax.model.model import Model
from seirjax.model.values import resolve
from seirjax.projection.summaries import Summary
from seirjax.solvers.march import march, read_along
from seirjax.solvers.methods import AdaptiveSteps
from seirjax.solvers.rk4 import RK4
from seirjax.solvers.switching import across_switches
from seirjax.solvers.timeline import Interval, timeline


@dataclass(frozen=True)
class Kernel:
    """The static arguments of a batch's program: what to solve, and what to keep of each run."""

    model: Model
    days: int
    summaries: tuple[Summary, ...]
    curves: tuple[Formula, ...] = ()

    @property
    def formulas(self) -> list[Formula]:
        return list(dict.fromkeys([*(each.formula for each in self.summaries), *self.curves]))

    @property
    def bytes_a_run(self) -> int:
        """Roughly what one run holds in memory, on the device and in its results."""
        model = self.model
        state = len(model.columns) * max(model.stages.values(), default=1)
        daily = len(self.curves) + 4 * len(model.variations)
        return 8 * (16 * state + len(self.summaries) + daily * (self.days + 1))


class BlockResults(NamedTuple):
    """The results of one run, or of a block of runs along the last axis.

    `excess` is the last day's error as a multiple of what is allowed, and at least 2 if any day's
    was too large. A run whose excess is over 1 or NaN must be solved again.
    """

    summaries: Float[Array, "summaries runs"]
    curves: Float[Array, "curves days runs"]
    excess: Float[Array, " runs"]
    negative: Bool[Array, " runs"]


def row_values(model: Model, settings: Values, row: Values) -> dict[str, Value]:
    """Resolve every parameter's value in one run."""
    values = jax.tree.map(jnp.asarray, resolve(model, {**settings, **row}))
    # What remains of N may be negative by rounding.
    first = f"initial.{model.compartments[0]}"
    return values | {first: jnp.maximum(values[first], 0)}


def fixed_steps(
    kernel: Kernel,
    precision: str,
    settings: Values,
    columns: Values,
    steps: Index,
    blocks: Index,
) -> BlockResults:
    """Solve the first `blocks` rows of `columns`, each of which holds a block of runs.

    The runs of a block advance together in the vector units, and its state stays in the cache.
    """

    def run(settings: Values, row: Values, steps: Index) -> BlockResults:
        values = row_values(kernel.model, settings, row)
        values = jax.tree.map(lambda value: value.astype(precision), values)
        return _doubled_run(kernel, values, steps)

    # Traced once, since it is needed for its shapes and then in the loop.
    together = jax.jit(jax.vmap(run, in_axes=(None, 0, None), out_axes=-1))

    def block(index: Index) -> BlockResults:
        return together(settings, {name: rows[index] for name, rows in columns.items()}, steps)

    def add(index: Index, done: BlockResults) -> BlockResults:
        put = jax.lax.dynamic_update_index_in_dim
        return jax.tree.map(lambda old, new: put(old, new, index, 0), done, block(index))

    room = len(next(iter(columns.values())))
    shapes = jax.eval_shape(block, 0)
    empty = jax.tree.map(lambda leaf: jnp.zeros((room, *leaf.shape), leaf.dtype), shapes)
    found = jax.lax.fori_loop(0, blocks, add, empty)
    runs = room * shapes.excess.size
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], runs), found)


def adaptive_steps(kernel: Kernel, settings: Values, columns: Values) -> tuple[Array, ...]:
    """Solve each run by the implicit method, for its curves, its success, and any overdraft."""
    model, method = kernel.model, AdaptiveSteps(rtol=1e-7, atol=1e-10, stiff=True)

    def run(row: Values) -> tuple[Array, ...]:
        values, times = row_values(model, settings, row), jnp.arange(kernel.days + 1.0)
        states = march(model, values, times, method, counted_flows(kernel.formulas))
        found = read_along(model, kernel.formulas, times, states, values)
        people = jnp.array(list(states.values()))
        return jnp.array(found), jnp.isfinite(people).all(), is_overdrawn(model, people, values)

    return jax.vmap(run)(columns)


# The gaps that keep the relative error under 1e-3. With smooth rates the finer solve is off by a
# fifteenth of the gap. Across a jump that the solver is not told of, it can be off by twice it.
_SMOOTH_GAP = 8e-3
_ROUGH_GAP = 4e-4
# A term of time is rough if its fourth difference over a step is more than this share of it.
_ROUGHNESS = 1e-3
# Error is relative down to a thousandth of a person, or a millionth of a small population.
_FEWEST_PEOPLE = 1e-3
_SMALLEST_SHARE = 1e-6


class _StepPair(NamedTuple):
    fine: State
    coarse: State
    roughness: Scalar


def _doubled_run(kernel: Kernel, values: Values, steps: Index) -> BlockResults:
    """Solve with `steps` and with twice `steps` a day, keeping only what is asked for."""
    model, formulas, summaries = kernel.model, kernel.formulas, kernel.summaries
    times = jnp.arange(kernel.days + 1, dtype=values["N"].dtype)
    intervals, places = timeline(model, values, times)
    start = initial_state(model, values, counted_flows(formulas))
    floor = _floor(sum(map(jnp.sum, start.values())))

    def readings(t: Scalar, state: State) -> dict[Formula, Scalar]:
        return dict(zip(formulas, read(model, formulas, t, state, values), strict=True))

    first = readings(times[0], start)
    tallied = list(dict.fromkeys(summary.tallied_as for summary in summaries))

    def advance(carry: tuple, interval: Interval) -> tuple[tuple, list[Scalar]]:
        solves, over, least, tallies = carry
        solve = partial(_solve_interval, model, values, steps)
        solves = across_switches(model, values, solve, solves, interval, lambda pair: pair.fine)
        inverse_tolerance = _inverse_tolerance(solves)
        for slot, fine in solves.fine.items():
            # A relative gap would take a division a day for each slot, and a sixth of the time.
            over = _larger(over, abs(fine - solves.coarse[slot]) * inverse_tolerance - abs(fine))
            least = jnp.where(fine < least, fine, least)
        t = interval.end
        now = readings(t, jax.tree.map(_extrapolated, solves.fine, solves.coarse))
        on_a_day = partial(_on_whole_day, t) if places is not None else lambda x: x
        tallies = [
            summary.update(tally, on_a_day(t), on_a_day(now[summary.formula]))
            for summary, tally in zip(tallied, tallies, strict=True)
        ]
        return (solves, over, least, tallies), [now[formula] for formula in kernel.curves]

    tallies = [summary.start(first[summary.formula]) for summary in tallied]
    zero = jnp.zeros_like(start[model.compartments[0]])
    carry = (_StepPair(start, start, times[0]), zero, zero, tallies)
    (solves, over, least, tallies), later = jax.lax.scan(advance, carry, intervals)

    kept = [
        jnp.concatenate([first[formula][None], rest])[slice(None) if places is None else places]
        for formula, rest in zip(kernel.curves, later, strict=True)
    ]
    # A NaN or an infinity never leaves the state, so one look at the end finds any.
    spoiled = sum(jnp.sum(leaf - leaf) for leaf in jax.tree.leaves(solves[:2]))
    gaps = jax.tree.map(lambda a, b: jnp.max(abs(a - b) / (abs(a) + floor)), *solves[:2])
    at_the_end = reduce(jnp.maximum, gaps.values()) * _inverse_tolerance(solves)
    excess = jnp.maximum(at_the_end, jnp.where(jnp.max(over) > floor, 2, 0)) + spoiled
    finished = dict(zip(tallied, tallies, strict=True))
    results = [each.result(finished[each.tallied_as], first[each.formula]) for each in summaries]
    negative = is_overdrawn(model, least, values)
    curves = jnp.array(kept, times.dtype).reshape(-1, kernel.days + 1)
    return BlockResults(jnp.array(results, times.dtype), curves, excess, negative)


def _on_whole_day(t: Scalar, value: Scalar) -> Scalar:
    return jnp.where(t == jnp.floor(t), value, jnp.nan)


def _inverse_tolerance(solves: _StepPair) -> Scalar:
    """One over the relative gap that is allowed between the fine and the coarse solve."""
    return jnp.where(solves.roughness > 0, 1 / _ROUGH_GAP, 1 / _SMOOTH_GAP)


def is_overdrawn(
    model: Model, people: Float[Array, "slots ..."], values: Values
) -> Bool[Array, ""]:
    """Whether a flow has taken people out of an empty compartment."""
    rounding = _floor(values["N"]) + 1e-9 * values["N"]
    return (jnp.min(people) < -rounding) & bool(model.flows)


def _floor(population: Scalar) -> Scalar:
    return jnp.clip(_SMALLEST_SHARE * abs(population), 1e-30, _FEWEST_PEOPLE)


def _larger(old: PerStratum, new: PerStratum) -> PerStratum:
    # One instruction, where `maximum` takes three to pass a NaN on.
    return jnp.where(new > old, new, old)


def _extrapolated(fine: PerStratum, coarse: PerStratum) -> PerStratum:
    # Far under the floor the two solves may differ wholly, and a correction could change the sign.
    return jnp.where(abs(fine - coarse) < abs(fine), fine + (fine - coarse) * (1 / 15), fine)


def _solve_interval(
    model: Model, values: Values, steps: Index, solves: _StepPair, span: Interval
) -> _StepPair:
    field = partial(vector_field, model, values=values, pieces=span.pieces)
    split = split_field(field, span.start, solves.fine)
    dtype = span.start.dtype
    # With no schedules an interval is a day. Saying so lets XLA lift more out of the loop.
    whole = span.end - span.start if model.variations or model.measures else 1
    length = whole / jnp.asarray(steps, dtype)
    # Rates are read just inside the interval, so a user's own switch on a whole day is exact.
    inside = float(jnp.finfo(dtype).eps) * span.end

    def pair(index: Index, solves: _StepPair) -> _StepPair:
        t = span.start + jnp.asarray(index, dtype) * length
        offsets = (inside, length / 4, length / 2, 3 * length / 4, length - inside)
        terms = split.terms([t + offset for offset in offsets], length / 4)
        halfway = _step(split, terms[:3], length / 2, solves.fine)
        return _StepPair(
            _step(split, terms[2:], length / 2, halfway),
            _step(split, terms[::2], length, solves.coarse),
            reduce(_larger, map(partial(_roughness, dtype), *terms), solves.roughness),
        )

    solves = jax.lax.fori_loop(0, steps, pair, solves)
    return solves if split.rational else solves._replace(roughness=jnp.ones((), dtype))


def _roughness(dtype: DTypeLike, *samples: Float[Array, "..."]) -> Scalar:
    """Measure a term's fourth difference, which is over 0 if its five samples are not smooth."""
    a, b, c, d, e = (jnp.asarray(sample, dtype) for sample in samples)
    return jnp.max(abs(a + e - 4 * (b + d) + 6 * c) - _ROUGHNESS * (abs(a) + abs(e)))


def _step(
    split: SplitField, terms: Sequence[list[Float[Array, "..."]]], length: Scalar, y: State
) -> State:
    """Take one RK4 step, given the terms of time at its start, middle and end."""
    start, middle, end = terms
    stages = iter((start, middle, middle, end))
    term = diffrax.ODETerm(lambda t, y, _: split.change(next(stages), y))
    return RK4().step(term, jnp.zeros_like(length), length, y, None, None, False)[0]

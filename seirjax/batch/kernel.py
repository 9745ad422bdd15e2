"""The compiled programs of a batch. Each takes shared settings and a column for what varies.

A run is solved by Dormand and Prince's method of order 5 in equal steps. Its embedded method of
order 4 estimates each step's error, and those are added up along the run.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add, itemgetter, mul
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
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

    `error` bounds a run's relative error, and is infinite where the estimate cannot be trusted.
    `witness` is the geometric mean of its last state, by which two solves can be compared.
    """

    summaries: Float[Array, "summaries runs"]
    curves: Float[Array, "curves days runs"]
    error: Float[Array, " runs"]
    witness: Float[Array, " runs"]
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

    def run(settings: Values, row: Values) -> BlockResults:
        values = row_values(kernel.model, settings, row)
        values = jax.tree.map(lambda value: value.astype(precision), values)
        return _run(kernel, values, steps)

    # Traced once, since it is needed for its shapes and then in the loop.
    together = jax.jit(jax.vmap(run, in_axes=(None, 0), out_axes=-1))

    def block(index: Index) -> BlockResults:
        return together(settings, {name: rows[index] for name, rows in columns.items()})

    def add(index: Index, done: BlockResults) -> BlockResults:
        put = jax.lax.dynamic_update_index_in_dim
        return jax.tree.map(lambda old, new: put(old, new, index, 0), done, block(index))

    room = len(next(iter(columns.values())))
    shapes = jax.eval_shape(block, 0)
    empty = jax.tree.map(lambda leaf: jnp.zeros((room, *leaf.shape), leaf.dtype), shapes)
    found = jax.lax.fori_loop(0, blocks, add, empty)
    runs = room * shapes.error.size
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], runs), found)


def static_steps(
    kernel: Kernel, precision: str, steps: int, settings: Values, columns: Values
) -> BlockResults:
    """Solve every block in loops whose lengths XLA knows, so a GPU never waits for the host."""
    blocks = len(next(iter(columns.values())))
    return fixed_steps(kernel, precision, settings, columns, steps, blocks)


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


# Initial values lie off the epidemic's course and leave compartments empty, so the first intervals
# take more steps.
_OPENING = 4
_OPENING_FACTOR = 3
# The next three turn the sum of the errors into a bound, which test_hard_cases.py puts to SciPy.
# The embedded error is that of order 4, and the solution's own is under this share of it.
_TRUE_SHARE = 0.4
# That fails from about so many e-folds down in one step, as when a fast epidemic uses up S.
_STEEP_FALL = 0.55
# The e-folds up in one wave. Each later wave may multiply an error by e, as seasonal chaos does.
_ONE_WAVE = 15
# Every stage falls on a whole number of ninetieths of a step.
_TICKS = 90
# The ticks at which a term of time is sampled, and the share of it by which it may miss a cubic.
_PROBES = (0, 27, 50, 72, 90)
_ROUGHNESS = 2e-4
# Error is relative down to a thousandth of a person, or a millionth of a small population.
_FEWEST_PEOPLE = 1e-3
_SMALLEST_SHARE = 1e-6


class _Stepped(NamedTuple):
    """A state, with the errors of each leaf since the interval began.

    `roughness` is over 0 once a rate may have jumped or kinked within a step.
    """

    state: State
    errors: list[PerStratum]
    roughness: Scalar


class _Checks(NamedTuple):
    """What a run has met so far.

    `sums` adds up each leaf's relative errors however few people it holds, since they may rebound.
    `error` is the largest sum of a leaf that held enough to matter. `growth` adds up each day's
    steepest rise, and `fall` is the steepest fall, both as shares of what a leaf came to.
    """

    sums: list[PerStratum]
    error: PerStratum
    growth: Scalar
    fall: PerStratum
    least: PerStratum
    roughness: Scalar

    def after(self, before: State, step: _Stepped, floor: Scalar, least_size: Scalar) -> "_Checks":
        sums, worst, fall, least = [], self.error, self.fall, self.least
        rise = jnp.zeros_like(fall)
        leaves = map(jax.tree.leaves, (before, step.state, step.errors, self.sums))
        for old, new, error, earlier in zip(*leaves, strict=True):
            inverse = 1 / _larger(abs(new), least_size)
            sums.append(earlier + abs(error) * inverse)
            worst = _larger(worst, jnp.where(abs(new) > floor / 10, sums[-1], 0))
            change = (new - old) * inverse
            rise, fall, least = _larger(rise, change), _smaller(fall, change), _smaller(least, new)
        return _Checks(sums, worst, self.growth + jnp.max(rise), fall, least, step.roughness)

    def bound(self, steps: Index) -> Scalar:
        """Estimate the run's relative error from above."""
        fall_a_step = jnp.log1p(-jnp.min(self.fall)) / jnp.asarray(steps, self.growth.dtype)
        share = _TRUE_SHARE + (fall_a_step / _STEEP_FALL) ** 8
        grown = jnp.exp(jnp.maximum(self.growth / _ONE_WAVE - 1, 0))
        return jnp.where(self.roughness > 0, jnp.inf, jnp.max(self.error) * share * grown)


def _run(kernel: Kernel, values: Values, steps: Index) -> BlockResults:
    """Solve with `steps` a day, keeping only what is asked for."""
    model, formulas, summaries = kernel.model, kernel.formulas, kernel.summaries
    dtype = values["N"].dtype
    times = jnp.arange(kernel.days + 1, dtype=dtype)
    intervals, places = timeline(model, values, times)
    start = initial_state(model, values, counted_flows(formulas))
    floor = _floor(sum(map(jnp.sum, start.values())))
    zeros = list(map(jnp.zeros_like, jax.tree.leaves(start)))

    def readings(t: Scalar, state: State) -> dict[Formula, Scalar]:
        return dict(zip(formulas, read(model, formulas, t, state, values), strict=True))

    first = readings(times[0], start)
    tallied = list(dict.fromkeys(summary.tallied_as for summary in summaries))

    # With no breaks an interval is a day. Saying so lets more be lifted out of the loop.
    daily = places is None and not model.measures

    def advance(steps: Index, least_size: Scalar, carry: tuple, interval: Interval) -> tuple:
        before, checks, tallies = carry
        solve = partial(_cross, model, values, daily, steps)
        step = _Stepped(before, zeros, checks.roughness)
        step = across_switches(model, values, solve, step, interval, lambda step: step.state)
        checks = checks.after(before, step, floor, least_size)
        t = interval.end
        now = readings(t, step.state)
        on_a_day = partial(_on_whole_day, t) if places is not None else lambda x: x
        tallies = [
            summary.update(tally, on_a_day(t), on_a_day(now[summary.formula]))
            for summary, tally in zip(tallied, tallies, strict=True)
        ]
        return (step.state, checks, tallies), [now[formula] for formula in kernel.curves]

    tallies = [summary.start(first[summary.formula]) for summary in tallied]
    carry = start, _Checks(zeros, zeros[0], times[0], zeros[0], zeros[0], times[0]), tallies
    # Traced once for both loops, unless `steps` must stay a plain integer.
    shared = advance if isinstance(steps, int) else jax.jit(advance)
    tiny = jnp.asarray(jnp.finfo(dtype).tiny * 1e6, dtype)
    kept = [first[formula][None] for formula in kernel.curves]
    for part, factor, size in (
        (np.s_[:_OPENING], _OPENING_FACTOR, floor),
        (np.s_[_OPENING:], 1, tiny),
    ):
        some = jax.tree.map(itemgetter(part), intervals)
        carry, later = jax.lax.scan(partial(shared, factor * steps, size), carry, some)
        kept = [jnp.concatenate(pair) for pair in zip(kept, later, strict=True)]

    last, checks, tallies = carry
    kept = kept if places is None else [curve[places] for curve in kept]
    finished = dict(zip(tallied, tallies, strict=True))
    results = [each.result(finished[each.tallied_as], first[each.formula]) for each in summaries]
    # A NaN or an infinity never leaves the state, so one look at the end finds any.
    witness = jnp.exp(sum(jnp.mean(jnp.log(abs(x) + floor)) for x in last.values()) / len(last))
    return BlockResults(
        jnp.array(results, dtype),
        jnp.array(kept, dtype).reshape(-1, kernel.days + 1),
        jnp.where(jnp.isfinite(witness), checks.bound(steps), jnp.inf),
        witness,
        is_overdrawn(model, checks.least, values),
    )


def _on_whole_day(t: Scalar, value: Scalar) -> Scalar:
    return jnp.where(t == jnp.floor(t), value, jnp.nan)


def is_overdrawn(
    model: Model, people: Float[Array, "slots ..."], values: Values
) -> Bool[Array, ""]:
    """Whether a flow has taken people out of an empty compartment."""
    rounding = _floor(values["N"]) + 1e-9 * values["N"]
    return (jnp.min(people) < -rounding) & bool(model.flows)


def formula_floors(
    kernel: Kernel, settings: Values, columns: Values
) -> Float[Array, "runs formulas"]:
    """Find the size under which each formula's error is absolute: what the fewest people add."""
    model, formulas = kernel.model, kernel.formulas

    def one(row: Values) -> Float[Array, " formulas"]:
        values = row_values(model, settings, row)
        start = initial_state(model, values, counted_flows(formulas))
        floor = _floor(sum(map(jnp.sum, start.values())))
        before, after = (
            jnp.array(read(model, formulas, jnp.zeros(()), state, values))
            for state in (start, {slot: leaf + floor for slot, leaf in start.items()})
        )
        change = abs(after - before)
        return jnp.where(change > 0, jnp.minimum(change, floor), floor / values["N"])

    return jax.vmap(one)(columns)


def _floor(population: Scalar) -> Scalar:
    return jnp.clip(_SMALLEST_SHARE * abs(population), 1e-30, _FEWEST_PEOPLE)


def _larger(old: PerStratum, new: PerStratum) -> PerStratum:
    # One instruction, where `maximum` takes three to pass a NaN on.
    return jnp.where(new > old, new, old)


def _smaller(old: PerStratum, new: PerStratum) -> PerStratum:
    return jnp.where(new < old, new, old)


def _cross(
    model: Model, values: Values, daily: bool, steps: Index, first: _Stepped, span: Interval
) -> _Stepped:
    """Cross a span in equal steps."""
    import diffrax

    tableau = diffrax.Dopri5.tableau
    field = partial(vector_field, model, values=values, pieces=span.pieces)
    split = split_field(field, span.start, first.state)
    dtype = span.start.dtype
    length = (1 if daily else span.end - span.start) / jnp.asarray(steps, dtype)
    nodes = [0, *(round(_TICKS * share) for share in tableau.c)]
    ticks = sorted({*nodes, *_PROBES})
    # Rates are read just inside the interval, so a user's own switch on a whole day is exact.
    inside = float(jnp.finfo(dtype).eps) * span.end

    def step(index: Index, before: _Stepped) -> _Stepped:
        t = span.start + jnp.asarray(index, dtype) * length
        times = [t + inside, *(t + n / _TICKS * length for n in ticks[1:-1]), t + length - inside]
        terms = dict(zip(ticks, split.terms(times, length / _TICKS, ticks), strict=True))
        stages = [terms[node] for node in nodes]
        state, errors = _step(tableau, split, stages, length, before.state, before.errors)
        rough = map(partial(_roughness, dtype), *(terms[tick] for tick in _PROBES))
        return _Stepped(state, errors, reduce(_larger, rough, before.roughness))

    once = isinstance(steps, int) and steps == 1
    last = step(0, first) if once else jax.lax.fori_loop(0, steps, step, first)
    return last if split.rational else last._replace(roughness=jnp.ones((), dtype))


def _roughness(dtype: Any, *samples: Float[Array, "..."]) -> Scalar:
    """Measure a term's fourth divided difference, which is over 0 if it is not smooth."""
    weights = np.array([1 / math.prod(a - b for b in _PROBES if b != a) for a in _PROBES])
    # Scaled so that a jump anywhere shows at its full size or more.
    weights /= abs(np.cumsum(weights)[:-1]).min()
    terms = [jnp.asarray(sample, dtype) for sample in samples]
    difference = reduce(add, map(mul, weights.tolist(), terms))
    return jnp.max(abs(difference) - _ROUGHNESS * (abs(terms[0]) + abs(terms[-1])))


def _step(
    tableau: Any,
    split: SplitField,
    stages: Sequence[list[Float[Array, "..."]]],
    length: Scalar,
    y: State,
    errors: list[PerStratum],
) -> tuple[State, list[PerStratum]]:
    """Take one step, given each stage's terms of time, and add its embedded error to `errors`.

    The stages are written out. diffrax's own loop over a tableau stores them in a buffer, which
    costs more than the arithmetic of a small model.
    """
    start, structure = jax.tree.flatten(y)
    slopes: list[list[PerStratum]] = []

    def plus(totals: list[PerStratum], weights: np.ndarray) -> list[PerStratum]:
        used = [(length * w, k) for w, k in zip(weights.tolist(), slopes, strict=True) if w]
        return [sum((w * k[leaf] for w, k in used), total) for leaf, total in enumerate(totals)]

    # The last stage is at the step's end.
    for terms, weights in zip(stages, (np.empty(0), *tableau.a_lower), strict=True):
        y = jax.tree.unflatten(structure, plus(start, weights))
        slopes.append(jax.tree.leaves(split.change(terms, y)))
    return y, plus(errors, tableau.b_error)

"""The compiled programs of a batch. Each takes shared settings and a column for what varies."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from seirjax.batch.doubling import doubled_run, is_overdrawn
from seirjax.batch.summaries import Summary
from seirjax.model.arrays import Numeric, Values
from seirjax.model.dynamics import counted_flows
from seirjax.model.formula import Formula
from seirjax.model.model import Model
from seirjax.model.values import resolve
from seirjax.runtime.kernel import one_kernel
from seirjax.solvers.march import march, read_along
from seirjax.solvers.methods import AdaptiveSteps


@dataclass(frozen=True)
class Plan:
    """What to solve and what to keep of each run: all that a program depends on but numbers."""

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


class Block(NamedTuple):
    """Results with the runs along the last axis."""

    summaries: Numeric
    curves: Numeric
    excess: Numeric
    negative: Numeric


def row_values(model: Model, settings: Values, row: Values) -> dict[str, Numeric]:
    """Every parameter's value in one run."""
    values = jax.tree.map(jnp.asarray, resolve(model, {**settings, **row}))
    # What remains of N may be negative by rounding.
    first = f"initial.{model.compartments[0]}"
    return values | {first: jnp.maximum(values[first], 0)}


def fixed_steps(
    plan: Plan,
    precision: str,
    on_cpu: bool,
    settings: Values,
    columns: Values,
    steps: Numeric,
    blocks: Numeric,
) -> Block:
    """Solve the first `blocks` rows of `columns`, each of which holds a block of runs.

    The runs of a block advance together in the vector units, and its state stays in the cache.
    """

    def run(settings: Values, row: Values, steps: Numeric) -> Block:
        values = row_values(plan.model, settings, row)
        values = jax.tree.map(lambda value: value.astype(precision), values)
        found = doubled_run(plan.model, plan.days, plan.summaries, plan.curves, values, steps)
        return Block(
            jnp.array(found.summaries, precision),
            jnp.array(found.curves, precision).reshape(-1, plan.days + 1),
            found.excess,
            found.negative,
        )

    def solve(settings: Values, columns: Values, steps: Numeric, blocks: Numeric) -> Block:
        # Traced once, since it is needed for its shapes and then in the loop.
        together = jax.jit(jax.vmap(run, in_axes=(None, 0, None), out_axes=-1))

        def block(index: Numeric) -> Block:
            return together(settings, {name: rows[index] for name, rows in columns.items()}, steps)

        def add(index: Numeric, done: Block) -> Block:
            put = jax.lax.dynamic_update_index_in_dim
            return jax.tree.map(lambda old, new: put(old, new, index, 0), done, block(index))

        room = len(next(iter(columns.values())))
        shapes = jax.eval_shape(block, 0)
        empty = jax.tree.map(lambda leaf: jnp.zeros((room, *leaf.shape), leaf.dtype), shapes)
        return jax.lax.fori_loop(0, blocks, add, empty)

    return (one_kernel(solve) if on_cpu else solve)(settings, columns, steps, blocks)


def adaptive_steps(plan: Plan, settings: Values, columns: Values) -> tuple[Numeric, ...]:
    """By the implicit method: the curves of `plan.formulas`, whether solved, whether negative."""
    model, method = plan.model, AdaptiveSteps(rtol=1e-7, atol=1e-10, stiff=True)

    def run(row: Values) -> tuple[Numeric, ...]:
        values, times = row_values(model, settings, row), jnp.arange(plan.days + 1.0)
        states = march(model, values, times, method, counted_flows(plan.formulas))
        found = read_along(model, plan.formulas, times, states, values)
        people = jnp.array(list(states.values()))
        return jnp.array(found), jnp.isfinite(people).all(), is_overdrawn(model, people, values)

    return jax.vmap(run)(columns)

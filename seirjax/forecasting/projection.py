"""Solving a fitted model on from its last report, while its rates go on drifting."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from seirjax.model.analysis.reproduction import effective_r_of
from seirjax.model.arrays import Array
from seirjax.model.model import Model
from seirjax.model.varying.drift import WEEK, on_segment
from seirjax.problems.final_state import from_names
from seirjax.problems.problem import Problem, State
from seirjax.solvers.derivatives import with_jacobian

Changes = Float[Array, "draws weeks drifts"]
Days = Float[Array, "*draws targets days"]


class Projection(NamedTuple):
    """Each target's rise, or level, on each day after the last report."""

    draws: Days
    # With no changes, and the derivatives of that in the final state.
    central: Days
    jacobian: Float[Array, "targets days names"]


class Pull(NamedTuple):
    """Each week a drift takes back this `share` of how far log R lies above its `goal`.

    It also moves by its `trend`.
    """

    share: Float[Array, " drifts"]
    goal: Float[Array, " drifts"]
    trend: Float[Array, " drifts"]


def _ahead(
    problem: Problem, fitted: Model | None, known: dict[str, Array], pull: Pull, changes: Changes
) -> Days:
    fixed = {name: known.get(name, value) for name, value in problem.space.fixed.items()}
    problem = replace(problem, space=replace(problem.space, fixed=fixed))
    first, week, drifts = from_names(problem, known), problem.segment(0), problem.drifts
    log_r: Array = 0.0
    if fitted:
        # R is taken before any scaling, which the pull would otherwise undo.
        now = problem.times(first.w, week.days[0])
        values = on_segment(fitted, problem.model_values(first.w), now, first.levels, first.slopes)
        log_r = jnp.log(jnp.maximum(effective_r_of(fitted, now, first.people, values), 1e-3))

    def step(carry: tuple[State, Array], change: Array) -> tuple[tuple[State, Array], Array]:
        state, days = carry
        slopes = drifts.momentum * state.slopes + drifts.sd * change
        excess = log_r - pull.goal + state.levels - first.levels
        pulled = slopes + pull.trend - pull.share * excess
        solved = problem.solve_segment(state, week._replace(days=days), pulled)
        # The first step has no length, and gives the level that the week starts from.
        rows = [
            jnp.diff(row) if each.counts == "level" and each.series.accumulates else row[1:]
            for each, row in zip(problem.observations, solved.amounts, strict=True)
        ]
        return (solved.state._replace(slopes=slopes), days + WEEK), jnp.stack(rows)

    return jax.vmap(lambda weeks: jnp.hstack(jax.lax.scan(step, (first, week.days), weeks)[1]))(
        changes
    )


def project(
    problem: Problem,
    fitted: Model | None,
    names: tuple[str, ...],
    estimates: Float[Array, " names"],
    pull: Pull,
    changes: Changes,
) -> Projection:
    """
    Args:
        problem: The future's. Its one segment is the first week, and it has no free constants.
        fitted: The model whose R the drifts are pulled by, if they are.
        names: Those of the final state, of which `estimates` are the values.
    """

    def ahead(values: Array, changes: Changes) -> Days:
        return _ahead(problem, fitted, dict(zip(names, values, strict=True)), pull, changes)

    central, jacobian = with_jacobian(ahead)(estimates, jnp.zeros_like(changes[:1]))
    return Projection(ahead(estimates, changes), central[0], jacobian[0])

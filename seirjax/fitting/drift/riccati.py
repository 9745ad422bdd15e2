"""Gauss-Newton along a chain, in time linear in its length, as an optax transformation.

A backward Riccati recursion over the links' Jacobians solves the normal equations. It yields each
change as a rule: a step, plus a gain on how far the point has strayed. Solving forward under that
rule corrects the epidemic as it goes, where a plain step on an early knot would throw all later
waves off. This is an iterated Kalman smoother, known in control as iLQR (Li and Todorov 2004).
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from seirjax.fitting.problem import Local
from seirjax.model.arrays import Numeric
from seirjax.solvers.derivatives import with_jacobian

# Given a link's index, its first point and its changes: the next point and the expected reports.
Link: TypeAlias = Callable[[Numeric, Numeric, Numeric], tuple[Numeric, Numeric]]
_SHORTEST_STEP = 1e-4


class Path(NamedTuple):
    """The constants, each link's changes, and the points and expected reports that follow."""

    w: Numeric
    changes: Numeric
    points: Numeric
    means: Numeric


class Costs(NamedTuple):
    """The slopes and curvatures of the objective in each expected report and each change."""

    mean_slopes: Numeric
    mean_bends: Numeric
    change_slopes: Numeric
    change_bends: Numeric


class Rule(NamedTuple):
    """For each link, the best changes given its first point, and how sure they are."""

    steps: Numeric
    gains: Numeric
    covariances: Numeric
    # Of the next point and then the expected reports, in the point and the changes.
    jacobians: Numeric


def _put(rows: Numeric, index: Numeric, row: Numeric) -> Numeric:
    return jax.lax.dynamic_update_index_in_dim(rows, row, index, 0)


def _dot(left: Numeric, right: Numeric) -> Numeric:
    """A matrix product as a loop of outer products, since XLA cannot put its own in one kernel."""
    if right.ndim == 1:
        left, right = right, left.T
    shape = (*left.shape[:-1], right.shape[1])

    def add(index: Numeric, total: Numeric) -> Numeric:
        column = jax.lax.dynamic_index_in_dim(left, index, left.ndim - 1)
        return total + column * right[index]

    return jax.lax.fori_loop(0, len(right), add, jnp.zeros(shape, left.dtype))


def _inverse(matrix: Numeric) -> Numeric:
    """Gauss-Jordan on a tiny definite matrix. A call to LAPACK would split the loop's kernel."""
    size = len(matrix)
    rows = list(jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)]))
    for pivot in range(size):
        scaled = rows[pivot] / rows[pivot][pivot]
        rows = [scaled if i == pivot else row - row[pivot] * scaled for i, row in enumerate(rows)]
    return jnp.stack(rows)[:, size:]


def no_rule(path: Path) -> Rule:
    (room, moving), size = path.changes.shape, path.points.shape[1]
    shapes = (moving,), (moving, size), (moving,) * 2, (size + path.means.shape[1], size + moving)
    return Rule(*(jnp.zeros((room, *shape), path.w.dtype) for shape in shapes))


def backward(link: Link, count: Numeric, path: Path, costs: Costs) -> tuple[Rule, Local]:
    """The rule, and the objective under it as a quadratic in the first point."""
    size = path.points.shape[1]

    def step(back: Numeric, carry: tuple[Rule, Local]) -> tuple[Rule, Local]:
        (rule, later), index = carry, count - 1 - back
        here = jax.tree.map(lambda rows: rows[index], costs)
        _, jacobian = with_jacobian(lambda v: jnp.concatenate(link(index, v[:size], v[size:])))(
            jnp.concatenate([path.points[index], path.changes[index]])
        )
        onward, seen = jacobian[:size], jacobian[size:]
        slope = _dot(later.gradient, onward) + _dot(here.mean_slopes, seen)
        weighed = jnp.vstack([_dot(later.curvature, onward), here.mean_bends[:, None] * seen])
        bend = _dot(jacobian.T, weighed)
        own = jnp.eye(len(here.change_bends), dtype=bend.dtype) * here.change_bends
        covariance = _inverse(bend[size:, size:] + own)
        pushed, across = slope[size:] + here.change_slopes, bend[size:, :size]
        move, gain = -_dot(covariance, pushed), -_dot(covariance, across)
        curvature = bend[:size, :size] + _dot(across.T, gain)
        earlier = Local(
            later.value + (pushed * move).sum() / 2,
            slope[:size] + _dot(move, across),
            (curvature + curvature.T) / 2,
        )
        found = move, gain, covariance, jacobian
        return Rule(*(_put(a, index, b) for a, b in zip(rule, found, strict=True))), earlier

    nothing = Local(*(jnp.zeros((size,) * rank, path.w.dtype) for rank in range(3)))
    return jax.lax.fori_loop(0, count, step, (no_rule(path), nothing))


def forward(
    link: Link, count: Numeric, path: Path, rule: Rule, first: Numeric, length: Numeric
) -> Path:
    """Solve from the point `first`, taking this `length` of the rule's steps."""

    def step(index: Numeric, carry: tuple[Path, Numeric]) -> tuple[Path, Numeric]:
        new, z = carry
        strayed = z - path.points[index]
        u = (
            path.changes[index]
            + length * rule.steps[index]
            + (rule.gains[index] * strayed).sum(axis=1)
        )
        z, means = link(index, z, u)
        rows = _put(new.changes, index, u), _put(new.points, index + 1, z)
        return Path(new.w, *rows, _put(new.means, index, means)), z

    start = path._replace(w=first[: path.w.size], points=_put(path.points, 0, first))
    return jax.lax.fori_loop(0, count, step, (start, first))[0]


class Direction(NamedTuple):
    """A Gauss-Newton step: the rule, the constants' step, and what a whole step should gain."""

    rule: Rule
    step: Numeric
    promised: Numeric


class SearchState(NamedTuple):
    """The objective after the last update, and the length of its step, which is 0 if it failed."""

    value: Numeric
    length: Numeric


def along_the_rule() -> optax.GradientTransformationExtraArgs:
    """Turn a `Direction` into an update of a `Path`, halving the step until the objective falls.

    `update` takes `follow(path, direction, length)`, which gives a new path and its objective.
    """

    def init(params: Any) -> SearchState:
        return SearchState(jnp.full((), jnp.inf, params.w.dtype), jnp.ones((), params.w.dtype))

    def update(
        updates: Any, state: SearchState, params: Any = None, *, follow: Any, **_: Any
    ) -> tuple[Any, SearchState]:
        def good(value: Numeric, length: Numeric) -> Numeric:
            return value < state.value - 0.2 * length * updates.promised

        def shorter(trial: tuple[Path, Numeric, Numeric]) -> tuple[Path, Numeric, Numeric]:
            return *follow(params, updates, trial[2] / 2), trial[2] / 2

        path, value, length = jax.lax.while_loop(
            lambda trial: ~good(*trial[1:]) & (trial[2] > _SHORTEST_STEP),
            shorter,
            (params, jnp.full_like(state.value, jnp.inf), 2 * jnp.minimum(4 * state.length, 1)),
        )
        found = good(value, length)
        change = jax.tree.map(lambda new, old: jnp.where(found, new - old, 0.0), path, params)
        return change, SearchState(jnp.where(found, value, state.value), length * found)

    return optax.GradientTransformationExtraArgs(init, update)

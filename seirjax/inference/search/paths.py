"""A problem whose rates drift, as a chain for the Riccati solver.

Gauss-Newton descends along the solver's rule. Other optimizers and the sampler work on one vector,
the constants and then each change's distance from a `Guide`, in which the posterior is nearly a
standard normal.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from seirjax.inference.search import riccati
from seirjax.inference.search.optimizers import Bounds, active_bounds
from seirjax.inference.search.riccati import Chain, Costs, Path, Rule, Sweep
from seirjax.model.arrays import Array
from seirjax.observation.noise import MOST_PARAMETERS
from seirjax.problems.objective import QuadraticModel, change_loss, dense_model, prior_model, score
from seirjax.problems.problem import Free, Index, Prediction, Problem, State
from seirjax.solvers.derivatives import with_jacobian

# People are carried as logarithms down to this many. Growth is then linear in a state.
_MIN_PEOPLE = 1e-6
# Keeps a constant within reach of its linearization, and one that nothing tells where it is.
_MAX_STEP, _RIDGE = 1.0, 1e-3
_MIN_LENGTH = 1e-4
# How far a change may go from its guide, in standard deviations.
_MAX_DISTANCE = 30.0


def packed(state: State) -> Float[Array, " state"]:
    """Flatten a state to a vector that starts with the constants, the levels and the slopes."""
    people = ravel_pytree((state.people, state.pending))[0] / _MIN_PEOPLE
    # This is arcsinh, in operations that a CPU can fuse.
    size = jnp.where(people < 0, -people, people)
    logs = jnp.where(people < 0, -1.0, 1.0) * jnp.log(size + jnp.sqrt(1 + size**2))
    return jnp.concatenate([state.w, state.levels, state.slopes, logs])


def unpacked(problem: Problem, vector: Float[Array, " state"]) -> State:
    free, moving = len(problem.space.names), len(problem.drifts.sd)
    w, levels, slopes, logs = jnp.split(vector, [free, free + moving, free + 2 * moving])
    like = jax.eval_shape(Problem.init, problem, w)
    like = jax.tree.map(lambda leaf: np.zeros(leaf.shape), (like.people, like.pending))
    people = _MIN_PEOPLE * (jnp.exp(logs) - jnp.exp(-logs)) / 2
    return State(w, levels, slopes, *ravel_pytree(like)[1](people))


def _chain(problem: Problem) -> Chain:
    def step(index: Index, vector: Array, changes: Array) -> tuple[Array, Array]:
        solved = problem.step(unpacked(problem, vector), problem.segment(index), changes)
        prediction = Prediction(solved.means, problem.log_noise(solved.state.w))
        return packed(solved.state), ravel_pytree(prediction)[0]

    def costs(index: Index, predicted: Array, changes: Array) -> Costs:
        loss = score(problem, as_prediction(problem, predicted), index)
        of_changes, *derivatives = change_loss(problem, changes, index)
        gradient, curvature = (ravel_pytree(part)[0] for part in loss[1:3])
        return Costs(loss.value + of_changes, gradient, curvature, *derivatives, loss.deviances)  # type: ignore[call-arg]

    return Chain(step, costs, problem.count)


def as_prediction(problem: Problem, predicted: Float[Array, "*segments predicted"]) -> Prediction:
    shape, noises = (
        (*predicted.shape[:-1], len(problem.observations), -1),
        len(problem.observations) * MOST_PARAMETERS,
    )
    return Prediction(
        predicted[..., :-noises].reshape(shape), predicted[..., -noises:].reshape(shape)
    )


def _first(problem: Problem) -> Callable[[Free], Float[Array, " state"]]:
    return lambda w: packed(problem.init(w))


class Descent(NamedTuple):
    """The state of a Gauss-Newton descent: its path, and the linearization there."""

    path: Path
    sweep: Sweep
    # Of the constants, with the changes integrated out; and the first state's Jacobian in them.
    gradient: Free
    precision: Float[Array, "free free"]
    opening: Float[Array, "state free"]
    value: Float[Array, ""]
    # What a whole step would gain, and the constants' part of that step.
    predicted_decrease: Float[Array, ""]
    move: Free
    # The length of the last step, which is 0 if none went down.
    length: Float[Array, ""]
    iterations: Index

    @property
    def w(self) -> Free:
        return self.path.states[0, : len(self.move)]


def descend_path(
    problem: Problem,
    path: Path,
    gains: Array,
    start: Free,
    bounds: Bounds,
    max_iterations: Index,
    tolerance: Array,
) -> Descent:
    """Descend by Gauss-Newton from `path`, first solved again from `start` under `gains`."""
    low, high = bounds

    def trial(last: Descent, length: Array) -> tuple[Path, Array, Array]:
        w = jnp.clip(last.w + length * last.move, low, high)
        rule = last.sweep.rule._replace(steps=length * last.sweep.rule.steps)
        path, value = riccati.forward(_chain(problem), last.path, rule, _first(problem)(w))
        return path, value + prior_model(problem, w).value, length

    def step(last: Descent) -> Descent:
        def good(value: Array, length: Array) -> Array:
            return value < last.value - 0.2 * length * last.predicted_decrease

        # A backtracking line search, which starts from four times the last length.
        path, value, length = jax.lax.while_loop(
            lambda tried: ~good(*tried[1:]) & (tried[2] > _MIN_LENGTH),
            lambda tried: trial(last, tried[2] / 2),
            (last.path, jnp.full_like(last.value, jnp.inf), 2 * jnp.minimum(4 * last.length, 1)),
        )
        found = good(value, length)
        path, value = jax.tree.map(
            lambda new, old: jnp.where(found, new, old), (path, value), (last.path, last.value)
        )
        w = path.states[0, : low.size]
        sweep, ahead = riccati.backward(_chain(problem), path, last.sweep)
        opening, prior = with_jacobian(_first(problem))(w)[1], prior_model(problem, w)
        whole = ahead.gradient @ opening + prior.gradient
        precision = opening.T @ ahead.curvature @ opening + prior.curvature
        held = active_bounds(w, whole, bounds, 1e-9)
        gradient = jnp.where(held, 0.0, whole)
        matrix = jnp.where(held[:, None] | held[None, :], 0.0, precision)
        move = -jnp.linalg.solve(matrix + _RIDGE * jnp.eye(w.size), gradient)
        move *= jnp.minimum(1, _MAX_STEP / jnp.abs(move).max(initial=1e-300))
        decrease = -ahead.value - move @ (gradient + matrix @ move / 2)
        progress = decrease, move, length * found, last.iterations + 1
        return Descent(path, sweep, whole, precision, opening, value, *progress)

    def unfinished(last: Descent) -> Array:
        going = (last.predicted_decrease > tolerance) & (last.length > 0)
        return (last.iterations < 0) | (going & (last.iterations < max_iterations))

    # The first step goes nowhere. It only solves the path, so that the solve is compiled once.
    sweep = riccati.empty_sweep(path, problem.segments.reports.used.shape[1:])
    sweep = sweep._replace(rule=sweep.rule._replace(gains=gains))
    matrices = jnp.zeros((low.size,) * 2), jnp.zeros((path.states.shape[1], low.size))
    zero = jnp.zeros((), low.dtype)
    move = start - path.states[0, : low.size]
    nothing = Descent(path, sweep, 0 * move, *matrices, zero + jnp.inf, zero, move, zero + 1, -1)
    return jax.lax.while_loop(unfinished, step, nothing)


class Guide(NamedTuple):
    """Coordinates v about a path, in which the posterior of the changes is nearly standard normal.

    A change is the path's own, plus a gain on the state's departure, plus a root times v.
    That map is triangular with a constant diagonal, so it needs no term in the density.
    """

    path: Path
    gains: Float[Array, "segments drifts state"]
    roots: Float[Array, "segments drifts drifts"]
    precision: Float[Array, "free free"]

    @classmethod
    def of(cls, descent: Descent, count: int) -> "Guide":
        roots = np.zeros_like(descent.sweep.covariances)
        roots[:count] = np.linalg.cholesky(descent.sweep.covariances[:count])
        return cls(descent.path, descent.sweep.rule.gains, roots, descent.precision)


def with_changes(problem: Problem, w: Free, change: float = 0.0) -> Float[Array, " size"]:
    """Append to these constants the same distance from the guide for every change."""
    return np.append(w, np.full(int(problem.count) * len(problem.drifts.sd), change))


def whole_bounds(problem: Problem, bounds: Bounds | None = None) -> Bounds:
    low, high = bounds or (problem.space.low, problem.space.high)
    return with_changes(problem, low, -_MAX_DISTANCE), with_changes(problem, high, _MAX_DISTANCE)


def guided_path(problem: Problem, guide: Guide, x: Float[Array, " size"]) -> tuple[Path, Array]:
    w, v = jnp.split(x, [len(problem.space.names)])
    v = jnp.pad(v, (0, guide.path.changes.size - v.size)).reshape(guide.path.changes.shape)
    rule = Rule((guide.roots * v[:, None]).sum(axis=2), guide.gains)
    return riccati.forward(_chain(problem), guide.path, rule, _first(problem)(w))


def quadratic_model(
    problem: Problem, guide: Guide | None, x: Float[Array, " size"]
) -> QuadraticModel:
    """The objective of any problem as a function of one vector. With no drift it needs no guide."""
    if guide is None:
        return dense_model(problem, x)
    free = len(problem.space.names)
    path, value = guided_path(problem, guide, x)
    of_steps, of_first = riccati.gradient_under(_chain(problem), path, guide.gains)
    opening, prior = with_jacobian(_first(problem))(x[:free])[1], prior_model(problem, x[:free])
    of_changes = (guide.roots * of_steps[:, :, None]).sum(axis=1).ravel()[: x.size - free]
    return QuadraticModel(
        value + prior.value,
        jnp.concatenate([of_first @ opening + prior.gradient, of_changes]),
        jax.scipy.linalg.block_diag(guide.precision, jnp.eye(x.size - free)),
    )


def jacobians_along(
    descent: Descent, guide: Guide, count: int
) -> Float[Array, "count state+drifts size"]:
    """The Jacobians of each segment's first state and changes, in the guide's coordinates."""
    (size, free), moving = descent.opening.shape, guide.roots.shape[1]
    found = np.zeros((count, size + moving, free + count * moving))
    found[0, :size, :free] = descent.opening
    for index, joint in enumerate(found):
        known = free + (index + 1) * moving
        joint[size:, :known] = guide.gains[index] @ joint[:size, :known]
        joint[size:, known - moving : known] = guide.roots[index]
        if index + 1 < count:
            found[index + 1, :size, :known] = (
                descent.sweep.jacobians[index, :size] @ joint[:, :known]
            )
    return found


def covariances_along(descent: Descent, constants: Float[Array, "free free"], count: int) -> Array:
    """The covariance of each segment's first state and changes, which are a Markov chain."""
    sweep, size = descent.sweep, len(descent.opening)
    state = descent.opening @ constants @ descent.opening.T
    found = np.empty((count, *sweep.jacobians.shape[2:] * 2))
    parts = sweep.rule.gains, sweep.covariances, sweep.jacobians
    for joint, gain, own, jacobian in zip(found, *parts, strict=False):
        joint[:size, :size], joint[size:, :size] = state, gain @ state
        joint[:size, size:] = joint[size:, :size].T
        joint[size:, size:] = joint[size:, :size] @ gain.T + own
        state = jacobian[:size] @ joint @ jacobian[:size].T
        # No gain acts on the lopsided part that rounding leaves, so it would grow with each wave.
        state = (state + state.T) / 2
    return found

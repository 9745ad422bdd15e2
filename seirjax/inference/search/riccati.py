"""The linear solver for rates that drift: Gauss-Newton's step in time linear in the knots.

A backward Riccati recursion over the segments' Jacobians solves the normal equations. It yields
each change as a rule: a step, plus a gain on the state's departure. Solving forward under
that rule corrects the epidemic as it goes, where a plain step on an early knot would throw all
later waves off. This is an iterated Kalman smoother, known in control as iLQR (Li and Todorov
2004). It knows nothing of epidemics: a `Chain` gives it the steps and their costs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from seirjax.model.analysis.linearization import eliminate
from seirjax.model.arrays import Array
from seirjax.problems.objective import QuadraticModel
from seirjax.solvers.derivatives import with_jacobian

Index = Int[Array, ""]


class Costs(NamedTuple):
    """One segment's cost, with a gradient and diagonal curvature in predictions and changes."""

    value: Float[Array, ""]
    gradient: Float[Array, " predicted"]
    curvature: Float[Array, " predicted"]
    change_gradient: Float[Array, " drifts"]
    change_curvature: Float[Array, " drifts"]
    deviances: Float[Array, "rows steps"]


class Chain(NamedTuple):
    """A sequence of segments, each with a step and a cost."""

    # Given a segment's index, its first state and its changes: the next state and the predictions.
    step: Callable[[Index, Array, Array], tuple[Array, Array]]
    # Given its index, its predictions and its changes.
    costs: Callable[[Index, Array, Array], Costs]
    count: Index


class Path(NamedTuple):
    """Each segment's changes, and the states and predictions that follow."""

    changes: Float[Array, "segments drifts"]
    states: Float[Array, "segments+1 state"]
    predicted: Float[Array, "segments predicted"]


class Rule(NamedTuple):
    """For each segment, the best changes given its first state."""

    steps: Float[Array, "segments drifts"]
    gains: Float[Array, "segments drifts state"]


class Sweep(NamedTuple):
    """What the backward recursion finds."""

    rule: Rule
    # Of the changes given the state.
    covariances: Float[Array, "segments drifts drifts"]
    # Of the next state and then the predictions, in the state and the changes.
    jacobians: Float[Array, "segments state+predicted state+drifts"]
    costs: Costs


def _put(rows: Any, index: Index, row: Any) -> Any:
    return jax.tree.map(lambda a, b: jax.lax.dynamic_update_index_in_dim(a, b, index, 0), rows, row)


def _linearized(chain: Chain, path: Path, index: Index) -> tuple[Array, Costs]:
    size = path.states.shape[1]
    _, jacobian = with_jacobian(lambda v: jnp.concatenate(chain.step(index, v[:size], v[size:])))(
        jnp.concatenate([path.states[index], path.changes[index]])
    )
    return jacobian, chain.costs(index, path.predicted[index], path.changes[index])


def empty_sweep(path: Path, deviances: tuple[int, ...]) -> Sweep:
    (room, moving), size, seen = path.changes.shape, path.states.shape[1], path.predicted.shape[1]

    def zeros(*shape: int) -> Array:
        return jnp.zeros((room, *shape), path.states.dtype)

    costs = Costs(
        zeros(), zeros(seen), zeros(seen), zeros(moving), zeros(moving), zeros(*deviances)
    )
    rule = Rule(zeros(moving), zeros(moving, size))
    return Sweep(rule, zeros(moving, moving), zeros(size + seen, size + moving), costs)


def backward(chain: Chain, path: Path, sweep: Sweep) -> tuple[Sweep, QuadraticModel]:
    """Fill in `sweep`, and model the objective's change under its rule given the first state."""
    size, unit = path.states.shape[1], jnp.eye(path.changes.shape[1], dtype=path.states.dtype)

    def step(back: Index, carry: tuple[Sweep, QuadraticModel]) -> tuple[Sweep, QuadraticModel]:
        (sweep, later), index = carry, chain.count - 1 - back
        jacobian, costs = _linearized(chain, path, index)
        onward, seen = jacobian[:size], jacobian[size:]
        gradient = jnp.concatenate([later.gradient, costs.gradient]) @ jacobian
        weighed = jnp.vstack([later.curvature @ onward, costs.curvature[:, None] * seen])
        hessian = jacobian.T @ weighed
        covariance = eliminate(hessian[size:, size:] + unit * costs.change_curvature, unit)
        pushed, across = gradient[size:] + costs.change_gradient, hessian[size:, :size]
        move, gain = -covariance @ pushed, -covariance @ across
        curvature = hessian[:size, :size] + across.T @ gain
        earlier = QuadraticModel(
            later.value + (pushed * move).sum() / 2,
            gradient[:size] + move @ across,
            (curvature + curvature.T) / 2,
        )
        return _put(sweep, index, Sweep(Rule(move, gain), covariance, jacobian, costs)), earlier

    nothing = QuadraticModel(*(jnp.zeros((size,) * rank, unit.dtype) for rank in range(3)))
    return jax.lax.fori_loop(0, chain.count, step, (sweep, nothing))


def forward(
    chain: Chain, path: Path, rule: Rule, first: Float[Array, " state"]
) -> tuple[Path, Float[Array, ""]]:
    """The path from the state `first` under the rule, and the sum of its costs."""

    def step(index: Index, carry: tuple[Path, Array, Array]) -> tuple[Path, Array, Array]:
        new, state, value = carry
        departure = state - path.states[index]
        changes = (
            path.changes[index] + rule.steps[index] + (rule.gains[index] * departure).sum(axis=1)
        )
        state, predicted = chain.step(index, state, changes)
        new = Path(
            _put(new.changes, index, changes),
            _put(new.states, index + 1, state),
            _put(new.predicted, index, predicted),
        )
        return new, state, value + chain.costs(index, predicted, changes).value

    start = path._replace(states=_put(path.states, 0, first))
    return jax.lax.fori_loop(0, chain.count, step, (start, first, 0 * first[0]))[::2]


def gradient_under(
    chain: Chain, path: Path, gains: Float[Array, "segments drifts state"]
) -> tuple[Float[Array, "segments drifts"], Float[Array, " state"]]:
    """The gradient of `forward`'s sum in the rule's steps and the first state, by adjoints."""
    size = path.states.shape[1]

    def step(back: Index, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (of_steps, later), index = carry, chain.count - 1 - back
        jacobian, costs = _linearized(chain, path, index)
        gradient = jnp.concatenate([later, costs.gradient]) @ jacobian
        pushed = gradient[size:] + costs.change_gradient
        return _put(of_steps, index, pushed), gradient[:size] + pushed @ gains[index]

    return jax.lax.fori_loop(0, chain.count, step, (0 * path.changes, 0 * path.states[0]))
